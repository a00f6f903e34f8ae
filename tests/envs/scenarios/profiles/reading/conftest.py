import pytest

from feedergym.envs.scenarios.profiles import Sun


@pytest.fixture
def read(tmp_path):
    def read(content, section=Sun, **options):
        (tmp_path / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return section(source="file", file="p.csv", **options).embedded(tmp_path)

    return read
