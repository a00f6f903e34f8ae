"""Commands that we print for the user to paste into their shell."""

import re
import shlex
import sys
from importlib import metadata


def command_line(*words: object) -> str:
    """The words, quoted for a POSIX shell, or on Windows for cmd.exe."""
    quote = _quote_for_windows if sys.platform == "win32" else shlex.quote
    return " ".join(quote(str(word)) for word in words)


def install_command(extra: str) -> str:
    """A command that adds an extra's packages to this Python, however feedergym itself was installed."""
    try:
        declared = [line.partition(";") for line in metadata.requires("feedergym") or ()]
    except metadata.PackageNotFoundError:
        declared = []
    packages = [package.strip() for package, _, marker in declared if f'extra == "{extra}"' in marker]
    return command_line(sys.executable, "-m", "pip", "install", *(packages or ["-e", f".[{extra}]"]))


def _quote_for_windows(word: str) -> str:
    if re.fullmatch(r"[\w+=:,./\\-]+", word):
        return word
    # A backslash escapes only where a quote follows it. A doubled quote keeps cmd.exe inside the quotes.
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'
