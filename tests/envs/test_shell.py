import shlex
import sys

import pytest

from feedergym.envs.shell import command_line, install_command


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"runs\first", r"runs\first"),
        ("none,mine.py:droop", "none,mine.py:droop"),
        (r"C:\My Feeders\a.toml", r'"C:\My Feeders\a.toml"'),
        ("R&D(2)", '"R&D(2)"'),
        ("it's", '"it\'s"'),
        ("my runs\\", '"my runs\\\\"'),
        ('name="a&b"', '"name=""a&b"""'),
        ("", '""'),
    ],
)
def test_each_shell_gets_quotes_that_it_knows(word, quoted, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert shlex.split(command_line("feedergym", word)) == ["feedergym", word]
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line("feedergym", word) == f"feedergym {quoted}"


def test_an_install_command_names_this_python_and_the_extras_own_packages():
    *command, package = shlex.split(install_command("dask"))
    assert command == [sys.executable, "-m", "pip", "install"]
    assert package.startswith("dask[distributed]>=")
