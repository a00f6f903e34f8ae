"""The files that solar data services give out: how each is known, its clock, and pvlib's reader for it."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles.reading.local_time import Clock
from feedergym.envs.scenarios.profiles.reading.source import Stamps

_GHI = r"ghi( \(.*)?|global horizontal irradiance.*"
_AVERAGING: dict[str, Stamps] = {"end": "end", "start": "start", "beginning": "start"}
_MOST_TITLES = 40
_EPW_HEADER_LINES, _EPW_FIELDS, _EPW_MISSING = 8, 35, 9999
_DATA_LINE = re.compile(r"^(\d{4},\d+,\d+,|\d\d?/\d\d?/\d{4}|\d{8}:)", re.MULTILINE)


@dataclass(frozen=True)
class Export:
    """A known format.

    Attributes:
        columns: Patterns for the heading of the sun's column, the best first.
        reader: pvlib's, from the file's path and text.
        tabular: Whether it can also be read as any other table.
    """

    name: str
    clock: Clock
    columns: tuple[str, ...]
    reader: Callable[[Path, str], pd.DataFrame] | None = None
    tabular: bool = True

    def frame(self, path: Path, text: str) -> tuple[pd.DataFrame, int] | None:
        """pvlib's table, by the file's own times and in its own order of columns, and its first line.

        pvlib takes a file only as it was downloaded. One that a spreadsheet has saved since gives None.
        """
        if self.reader is None:
            return None
        text = re.sub(r"\r+\n?", "\n", text)
        try:
            frame = self.reader(path, text)
            frame.index = frame.index.tz_localize(None)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            if self.tabular:
                return None
            raise InputError(f"{path} is no valid {self.name} file ({error}): download it again") from None
        if not self.tabular:
            return frame, _EPW_HEADER_LINES + 1 if text.startswith("LOCATION") else 1
        starts = [match.start() for match in _DATA_LINE.finditer(text)]
        # pvlib stops at a blank line in some formats, and moves a real 29 February onto 1 March in TMY3.
        whole = len(frame) == len(starts) > 1 and frame.index.is_unique
        return (frame, text.count("\n", 0, starts[0]) + 1) if whole else None


def recognise(head: str) -> Export | None:
    """The format of a file that begins with this text, if it is a known one. Titles may stand above it."""
    lines = [line.lower() for line in head.splitlines() if line.strip(",;\t ")]
    text = "\n".join(lines)
    late_h = _stated(r'irradiance[ _]time[ _]offset(?: \(h\))?"?:', text)
    for number in range(min(len(lines) - 2, _MOST_TITLES)):
        if export := _by_first_lines(lines[number : number + 3], late_h):
            return export
    if re.search(r'(^"?|"time(\(utc\))?": ?")\d{8}:\d{4}\b', text, re.MULTILINE):
        longitude = _stated(r'longitude(?: \(decimal degrees\))?"?:', text)
        clock = Clock(utc=True, longitude=longitude, late_h=late_h or 0)
        return Export("PVGIS", clock, ("P", r"G\(i\)", r"G\(h\)"), _read_pvgis, not head.startswith("{"))
    if re.search(r"^\W*renewables\.ninja", text, re.MULTILINE):
        clock = Clock(utc=True, longitude=_stated(r'"lon"+:', text))
        return Export("Renewables.ninja", clock, ("electricity", "national", "irradiance_surface"))
    return None


def _by_first_lines(lines: list[str], late_h: float | None) -> Export | None:
    first, second, third = map(_cells, lines)
    if first[0] == "location" and len(first) >= 10 and second[0].startswith("design condition"):
        site_h, longitude = _number(first[8]), _number(first[7])
        if first[4].startswith("ecmwf/era") or late_h is not None:
            # PVGIS states the site's zone, but leaves its rows in UTC. Its offset is from the hour's end.
            clock = Clock(utc=True, site_h=site_h, late_h=(late_h or 0) % 1)
            return Export("PVGIS EPW", clock, (_GHI,), _read_epw, False)
        return Export("EPW", _zoned(site_h, longitude, "start"), (_GHI,), _read_epw, False)
    if "time zone" in first and "latitude" in first and "year" in third:
        site = {name: _number(cell) for name, cell in zip(first, second, strict=False)}
        zone_h, site_h = site.get("time zone"), site.get("local time zone")
        clock = _zoned(zone_h, site.get("longitude"), None if "minute" in third else "start")
        if zone_h == 0 and site_h:
            clock = Clock(clock.stamps, utc=True, site_h=site_h)
        return Export("NSRDB", clock, (_GHI,), _read_nsrdb)
    if len(first) >= 7 and _number(first[3]) is not None:
        method = re.search(r"averaging method: (\w+)", lines[0])
        clock = _zoned(_number(first[3]), _number(first[5]), _AVERAGING.get(method[1] if method else "end"))
        if second[0] == "date (mm/dd/yyyy)":
            return Export("TMY3", clock, (_GHI,), _read_tmy3)
        if second[0].startswith("observationtime"):
            if "gmt" in second[0]:
                clock = replace(clock, utc=True, site_h=_number(first[3]) or None)
            return Export("SolarAnywhere", clock, (_GHI,), _read_solaranywhere)
    if re.match(r"pvwatts:? hourly", first[0]) or (first[0] == "month" and "ac system output (w)" in first):
        return Export("PVWatts", Clock("start", standard=True), (r"AC System Output.*",))
    return None


def _cells(line: str) -> list[str]:
    delimiter = max(",;\t", key=line.count)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(r"[+-]?\d{1,3}([.,]\d*)?", text) else None


def _stated(label: str, text: str) -> float | None:
    match = re.search(label + r'[\s",;]*(-?\d+(?:[.,]\d+)?)', text)
    return _number(match[1]) if match else None


def _zoned(zone_h: float | None, longitude: float | None, stamps: Stamps | None = None) -> Clock:
    """Local standard time, unless the file has zone 0 at a site far from Greenwich."""
    return Clock(stamps, zone_h == 0 and abs(longitude or 0) > 30, True, longitude=longitude)


def _read_nsrdb(_: Path, text: str) -> pd.DataFrame:
    from pvlib.iotools import read_nsrdb_psm4

    return read_nsrdb_psm4(io.StringIO(text), map_variables=False)[0]  # PSM3 has the same layout.


def _read_tmy3(path: Path, _: str) -> pd.DataFrame:
    from pvlib.iotools import read_tmy3

    return read_tmy3(path, map_variables=False, encoding="latin-1")[0]


def _read_solaranywhere(path: Path, _: str) -> pd.DataFrame:
    from pvlib.iotools import read_solaranywhere

    return read_solaranywhere(path, map_variables=False)[0]


def _read_epw(_: Path, text: str) -> pd.DataFrame:
    from pvlib.iotools import read_epw

    # pvlib needs every field of a row, which older files lack, and no comma in the site's name.
    site, *lines = text.strip().split("\n")
    site = ",".join(cell.replace(",", " ") for cell in next(csv.reader([site])))
    rows = [",".join((line + "," * _EPW_FIELDS).split(",")[:_EPW_FIELDS]) for line in lines if line.strip()]
    frame = read_epw(io.StringIO("\n".join([site, *rows])))[0]
    for name in "ghi", "dni", "dhi":
        frame[name] = frame[name].mask(frame[name] >= _EPW_MISSING)
    # pvlib gives every row the start of its hour, even where an hour has several.
    hours = frame.groupby(level=0, sort=False)["ghi"]
    frame.index += pd.to_timedelta(np.round(3600 * hours.cumcount() / hours.transform("size")).array, "s")
    return frame


def _read_pvgis(_: Path, text: str) -> pd.DataFrame:
    from pvlib.iotools import read_pvgis_hourly, read_pvgis_tmy

    kind = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:
        frame = read_pvgis_tmy(io.BytesIO(text.encode()), kind, map_variables=False)[0]
    else:
        frame = read_pvgis_hourly(io.StringIO(text), kind, map_variables=False)[0]
    frame.insert(0, "time", frame.index)
    if "Gb(i)" in frame:  # A download of the beam, diffuse and reflected parts lacks their sum.
        frame["G(i)"] = frame[["Gb(i)", "Gd(i)", "Gr(i)"]].sum(axis=1)
    return frame
