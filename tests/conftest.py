import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public feeders. Tests never download: without it they skip, except in CI."""
    folder = os.environ.get("FEEDERGYM_DATA")
    if folder and (Path(folder) / "Version8").is_dir():
        return Path(folder)
    reason = "needs the public feeders: run `feedergym fetch` and set FEEDERGYM_DATA to the folder it prints"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def training_extra():
    """Skips without Stable-Baselines3, except in CI."""
    if not os.environ.get("CI"):
        pytest.importorskip("stable_baselines3", reason='needs the train extra: pip install -e ".[train]"')
