from feedergym import envs
from feedergym.experiments.records.episode_record import source_digest


def test_the_source_checksum_heeds_the_code_and_not_its_line_ends(tmp_path, monkeypatch):
    (tmp_path / "envs").mkdir()
    monkeypatch.setattr(envs, "__file__", str(file := tmp_path / "envs" / "__init__.py"))

    def digest(source):
        file.write_bytes(source)
        return source_digest.__wrapped__()

    assert digest(b"a = 1\nb = 2\n") == digest(b"a = 1\r\nb = 2\r\n") != digest(b"a = 1\nb = 3\n")
