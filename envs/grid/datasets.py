"""The public IEEE and EPRI feeders and profiles: from ``FEEDERGYM_DATA``, or downloaded on first use.

They come from one commit of dss-extensions/electricdss-tst, and each file must have the SHA-256 that
``datasets.txt`` lists, though git may have converted its line ends. ``FEEDERGYM_DATA_URL`` names a mirror of
that commit to download from instead.
"""

import hashlib
import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.parsing.reader import parse_commands, read_script
from feedergym.envs.grid.script import Script

COMMIT = "3b208397160213cae4a9e2d0a7d1aa3528ce26e1"
_REPOSITORY = "dss-extensions/electricdss-tst"
_PREFIX = "Version8/Distrib"
_TIMEOUT_S = 20
_RETRY_PAUSES_S = (0.5, 1, 2, 4, 8)
_LONGEST_PAUSE_S = 60


class PublicFeeder(NamedTuple):
    """A feeder's title, its master file and, if that does not load them, the bus coordinates beside it."""

    title: str
    master: str
    coordinates: str | None = None


FEEDERS = {
    "ieee13": PublicFeeder("IEEE 13-node", "IEEETestCases/13Bus/IEEE13Nodeckt.dss"),
    "ieee34": PublicFeeder("IEEE 34-node", "IEEETestCases/34Bus/ieee34Mod1.dss", "IEEE34_BusXY.csv"),
    "ieee37": PublicFeeder("IEEE 37-node, delta", "IEEETestCases/37Bus/ieee37.dss"),
    "ieee123": PublicFeeder("IEEE 123-node", "IEEETestCases/123Bus/IEEE123Master.dss", "BusCoords.dat"),
    "ieee8500": PublicFeeder("IEEE 8500-node", "IEEETestCases/8500-Node/Master.dss"),
    "eulv": PublicFeeder("IEEE European low-voltage, 50 Hz", "IEEETestCases/LVTestCase/Master.dss"),
    "ckt5": PublicFeeder("EPRI Ckt5", "EPRITestCircuits/ckt5/Master_ckt5.dss"),
    "ckt24": PublicFeeder("EPRI Ckt24", "EPRITestCircuits/ckt24/master_ckt24.dss"),
}

PROFILES = {
    "solar-1s-a": ("Examples/Loadshapes/1-day-1 s-Solar-1.csv",),
    "solar-1s-b": ("Examples/Loadshapes/1-day-1-s-Solar-2.csv",),
    "solar-1s-day": ("Examples/ExpControl/pcloud.csv",),
    "cloud-1s": ("IEEETestCases/8500-Node/Normalized-1s-2900-pts.CSV",),
    "households-1min": tuple(
        f"IEEETestCases/LVTestCase/Daily_1min_100profiles/load_profile_{n}.txt" for n in range(1, 101)
    ),
    "week-15min": ("Examples/Loadshapes/1wk-15min-loadshape.csv",),
}


# "run-scripts" are the feeders' variants and study scripts, which the tests compare with OpenDSS.
_EVERYTHING = (*FEEDERS, *PROFILES, "run-scripts")


def feeder_script(name: str) -> Script:
    """A public feeder with its bus coordinates, read once in each process."""
    _check_name(name, FEEDERS, "feeder")
    return _feeder_script(name, _folder())


def profile_paths(name: str) -> list[Path]:
    """The files of a public profile."""
    _check_name(name, PROFILES, "profile")
    folder = fetch([name])
    return [folder / _PREFIX / path for path in PROFILES[name]]


def is_available(name: str) -> bool:
    """Whether a feeder's or profile's files are all here and intact, so that using it downloads nothing."""
    folder = _folder()
    return all(_is_intact(folder / path, checksum) for path, checksum in _needed([name]).items())


def fetch(names: Iterable[str] | None = None, progress: Callable[[int, int], None] | None = None) -> Path:
    """Make sure that these feeders and profiles are here; by default, all of them.

    Args:
        progress: Called after each file with the number of files done and their total.

    Returns:
        Their folder, in the upstream layout, which can serve as ``FEEDERGYM_DATA`` on another machine.
    """
    folder = _folder()
    needed = _needed(_EVERYTHING if names is None else names)
    for done, (path, checksum) in enumerate(needed.items(), 1):
        if not _is_intact(folder / path, checksum):
            if os.environ.get("FEEDERGYM_DATA"):
                raise FeederError(_complaint(folder, path))
            _download(folder, path, checksum)
        if progress:
            progress(done, len(needed))
    return folder


def published_checksum(content: bytes) -> str:
    """The SHA-256 of a public file as it was published, whatever its line ends are here."""
    unix = content.replace(b"\r\n", b"\n")
    forms = [hashlib.sha256(form).hexdigest() for form in (content, unix, unix.replace(b"\n", b"\r\n"))]
    return next((sha for sha, _, _ in _registry() if sha in forms), forms[0])


@cache
def _feeder_script(name: str, folder: Path) -> Script:
    fetch([name])
    feeder = FEEDERS[name]
    master = folder / _PREFIX / feeder.master
    script = replace(read_script(master), name=name)
    if feeder.coordinates is not None:
        extra = parse_commands([f"BusCoords {feeder.coordinates}"], name, master.parent)
        script = replace(script, coordinates=extra.coordinates, checksums=script.checksums | extra.checksums)
    contents = [(folder / path).read_bytes() for path in _needed([name])]
    published = {hashlib.sha256(content).hexdigest(): published_checksum(content) for content in contents}
    return replace(
        script, checksums={file: published.get(sha, sha) for file, sha in script.checksums.items()}
    )


def _folder() -> Path:
    if given := os.environ.get("FEEDERGYM_DATA"):
        return Path(given).expanduser().absolute()
    import pooch

    return Path(pooch.os_cache("feedergym")) / COMMIT[:12]


@cache
def _registry() -> list[list[str]]:
    """Rows of checksum, the names that need the file, and its path."""
    text = files(__package__).joinpath("datasets.txt").read_text(encoding="utf-8")
    return [line.split(" ", 2) for line in text.splitlines() if not line.startswith("#")]


def _needed(names: Iterable[str]) -> dict[str, str]:
    """The checksum of each file that these feeders and profiles need, by path."""
    wanted = set(names)
    for name in sorted(wanted):
        _check_name(name, _EVERYTHING, "feeder or profile")
    return {f"{_PREFIX}/{path}": sha for sha, users, path in _registry() if wanted & set(users.split(","))}


def _check_name(name: str, known: Iterable[str], what: str) -> None:
    names = list(known)
    if name not in names:
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name.lower(), names, n=1))
        raise FeederError(f"There is no public {what} {name!r}.{guess} Choose from: {', '.join(names)}.")


def _is_intact(path: Path, checksum: str) -> bool:
    try:
        return published_checksum(path.read_bytes()) == checksum
    except OSError:
        return False


def _complaint(folder: Path, path: str) -> str:
    if os.path.isfile(folder / path):  # noqa: PTH113 (Path.is_file raises where it may not look)
        fault = f"whose {path} is unreadable or has the wrong checksum (was it edited?)"
    else:
        fault = f"which has no {path}"
    return (
        f"FEEDERGYM_DATA is {folder}, {fault}. Point it at the folder that `feedergym fetch` prints or at "
        f"an exact copy of github.com/{_REPOSITORY} at commit {COMMIT}, or unset it to download the files."
    )


def _download(folder: Path, path: str, checksum: str) -> None:
    import pooch
    import requests

    base = os.environ.get("FEEDERGYM_DATA_URL") or f"https://raw.githubusercontent.com/{_REPOSITORY}/{COMMIT}"
    url, target = f"{base.rstrip('/')}/{quote(path)}", folder / path
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(url, f"sha256:{checksum}", target.name, target.parent, downloader=_transfer)
        return
    except requests.HTTPError as error:
        cause = f"the server answered {getattr(error.response, 'status_code', error)}"
    except requests.RequestException:
        cause = "the server cannot be reached"
    except OSError as error:
        cause = f"{target.parent} cannot be written ({error.strerror})"
    except ValueError:
        cause = "what arrived has the wrong checksum, and was discarded"
    finally:
        logger.setLevel(level)
    raise FeederError(
        f"Cannot download {url}: {cause}. Try again, or run `feedergym fetch` on a machine that is online, "
        "copy the folder that it prints to this one, and set FEEDERGYM_DATA to the copy. A copy of "
        f"github.com/{_REPOSITORY} at commit {COMMIT} serves too."
    )


def _transfer(url: str, file: str, _: Any) -> None:
    """A downloader for pooch that waits for a busy server, and leaves a file as readable as its folder."""
    import pooch
    import requests

    for pause_s in (*_RETRY_PAUSES_S, None):
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_S)(url, file, None)
            break
        except requests.HTTPError as error:
            answer: Any = error.response
            if pause_s is None or not (answer.status_code == 429 or answer.status_code >= 500):
                raise
            asked = answer.headers.get("Retry-After", "")
            time.sleep(min(int(asked), _LONGEST_PAUSE_S) if asked.isdecimal() else pause_s)
    with suppress(OSError):  # Some shared file systems have no permissions to set.
        Path(file).chmod(Path(file).parent.stat().st_mode & 0o666)
