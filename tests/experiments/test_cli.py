import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("command", "status"),
    [("inspect Łódź.dss --out seen", 0), ("run Łódź.dss --steps 2 --out Łódź", 0), ("rerun Łódź", 1)],
)
@pytest.mark.slow
def test_commands_work_with_the_encodings_of_windows(project, command, status):
    model = (project / "lane.dss").read_text().replace("=b ", "=Łódź ").replace("=b.", "=Łódź.")
    (project / "Łódź.dss").write_text(model, encoding="utf-8")
    strict = ["-X", "warn_default_encoding", "-W", "always::EncodingWarning"]
    result = subprocess.run(
        [sys.executable, *strict, "-m", "feedergym.experiments", *command.split()],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    printed = result.stdout + result.stderr
    assert result.returncode == status, printed
    assert r"ód\u017a" in printed
    warned = [line for line in printed.splitlines() if "EncodingWarning" in line]
    assert [line for line in warned if "site-packages" not in line] == []
