import os
import re
import socket
import stat
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pooch
import pytest

from feedergym.envs.errors import FeederError
from feedergym.envs.grid import datasets
from feedergym.envs.grid.opendss import context

NODES = {
    "ieee13": 41,
    "ieee34": 95,
    "ieee37": 117,
    "ieee123": 278,
    "ieee8500": 8531,
    "eulv": 2721,
    "ckt5": 3437,
    "ckt24": 7522,
}


class QuietHandler(SimpleHTTPRequestHandler):
    def do_GET(self):
        if not self.server.refusals:
            return super().do_GET()
        status, wait = self.server.refusals.pop(0)
        self.send_response(status)
        self.send_header("Retry-After", wait)
        return self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty user cache, and downloads aimed at a loopback port that refuses them."""
    monkeypatch.delenv("FEEDERGYM_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("FEEDERGYM_DATA_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield tmp_path / "cache"


@pytest.fixture
def serve(cache, monkeypatch):
    servers = []

    def serve(folder, refusals=()):
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder))
        server.refusals = list(refusals)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        monkeypatch.setenv("FEEDERGYM_DATA_URL", f"http://127.0.0.1:{server.server_port}")

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("name", datasets.FEEDERS)
def test_feeders_build_from_exactly_the_registered_files(public_data, name):
    script = datasets.feeder_script(name)
    assert script is datasets.feeder_script(name)
    assert sorted(script.checksums.values()) == sorted(datasets._needed([name]).values())
    dss = context.acquire()
    context.run(dss, script)
    assert dss.Circuit.NumNodes() == NODES[name]
    assert len(script.coordinates.keys() & set(dss.Circuit.AllBusNames())) > dss.Circuit.NumBuses() / 5
    context.release(dss)


def test_profiles(public_data):
    for name in datasets.PROFILES:
        paths = datasets.profile_paths(name)
        assert len(paths) == len(datasets._needed([name])) == (100 if name == "households-1min" else 1)
        assert all(path.is_file() for path in paths)


def test_a_download_serves_as_a_local_copy(public_data, cache, serve, monkeypatch):
    serve(public_data)
    assert not datasets.is_available("ieee13")
    calls = []
    folder = datasets.fetch(["ieee13", "solar-1s-a"], lambda *call: calls.append(call))
    assert calls == [(done, 5) for done in range(1, 6)]
    assert len(files_in(cache)) == 5

    datasets.profile_paths("solar-1s-a")[0].write_text("damaged")
    assert not datasets.is_available("solar-1s-a")
    assert datasets.profile_paths("solar-1s-a")[0].stat().st_size > 1000

    monkeypatch.setenv("FEEDERGYM_DATA", str(folder))
    assert datasets.feeder_script("ieee13").coordinates
    assert not datasets.is_available("ieee34")


def test_a_corrupt_or_absent_download_is_not_kept(cache, serve, tmp_path):
    file = tmp_path / "server/Version8/Distrib/Examples/ExpControl/pcloud.csv"
    file.parent.mkdir(parents=True)
    file.write_text("1\n2\n")
    serve(tmp_path / "server")
    with pytest.raises(FeederError, match="wrong checksum"):
        datasets.fetch(["solar-1s-day"])
    with pytest.raises(FeederError, match="404"):
        datasets.fetch(["ieee13"])
    assert not files_in(cache)


def test_a_busy_server_is_asked_again_but_not_for_ever(public_data, cache, serve, monkeypatch):
    pauses = []
    monkeypatch.setattr(datasets.time, "sleep", pauses.append)
    serve(public_data, [(429, "7"), (503, ""), (500, "86400")])
    datasets.fetch(["solar-1s-a"])
    assert pauses == [7, 1, 60]
    for refusals, status in ([(502, "")] * 6, "502"), ([(403, "")], "403"):
        serve(public_data, refusals)
        with pytest.raises(FeederError, match=f"answered {status}"):
            datasets.fetch(["solar-1s-b"])


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o002, 0o664), (0o077, 0o600)])
def test_a_download_has_the_permissions_of_any_new_file(public_data, serve, umask, mode):
    serve(public_data)
    before = os.umask(umask)
    try:
        assert stat.S_IMODE(datasets.profile_paths("solar-1s-a")[0].stat().st_mode) == mode
    finally:
        os.umask(before)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_a_checkout_may_have_either_line_end(public_data, tmp_path, monkeypatch, line_end):
    published = datasets.feeder_script("ieee13")
    for path in datasets._needed(["ieee13"]):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_bytes(re.sub(b"\r?\n", line_end, (public_data / path).read_bytes()))
    monkeypatch.setenv("FEEDERGYM_DATA", str(tmp_path))
    converted = datasets.feeder_script("ieee13")
    assert (converted.commands, converted.checksums) == (published.commands, published.checksums)


def test_offline_the_error_says_how_to_supply_the_files(cache):
    with pytest.raises(FeederError, match=r"cannot be reached.*feedergym fetch.*FEEDERGYM_DATA"):
        datasets.feeder_script("ieee13")


def test_a_local_copy_is_checked_and_never_written(cache, tmp_path, monkeypatch):
    file = tmp_path / "copy/Version8/Distrib/Examples/ExpControl/pcloud.csv"
    file.parent.mkdir(parents=True)
    file.write_text("edited")
    monkeypatch.setenv("FEEDERGYM_DATA", str(tmp_path / "copy"))
    with pytest.raises(FeederError, match=r"pcloud\.csv .*wrong checksum"):
        datasets.profile_paths("solar-1s-day")
    with pytest.raises(FeederError, match=r"has no .*13Bus"):
        datasets.feeder_script("ieee13")
    assert files_in(tmp_path) == [file]
    assert file.read_text() == "edited"


def test_a_misspelt_name_gets_a_suggestion(cache):
    with pytest.raises(FeederError, match="Did you mean 'ieee123'"):
        datasets.feeder_script("IEEE-123")
