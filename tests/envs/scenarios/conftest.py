from pathlib import Path

import pytest


@pytest.fixture
def trunk(tmp_path):
    """Writes a model: three loads along 7 km of line, then these commands."""

    def write(*commands):
        path = tmp_path / "model.dss"
        path.write_text((Path(__file__).parent / "models/trunk.dss").read_text() + "\n".join(commands))
        return path

    return write
