"""Bus positions from OpenDSS's coordinate files."""

import math
from collections.abc import Iterable

from feedergym.envs.grid.parsing.inline_properties import cells

Positions = dict[str, tuple[float, float]]

_EARTH_RADIUS_M = 6_371_000.0


def parse_positions(lines: Iterable[str]) -> Positions:
    """The rows ``bus, x, y``, by lower-case bus name. Titles, comments and incomplete rows are skipped."""
    positions = {}
    for line in lines:
        row = cells(line.replace(",", ".").replace(";", ",") if line.count(";") > 1 else line)
        try:
            x, y = float(row[1]), float(row[2])
        except (IndexError, ValueError):
            continue
        if math.isfinite(x + y):
            positions[row[0].lower()] = (x, y)
    return positions


def to_metres(degrees: Positions) -> Positions:
    """Metres east and north of the median bus, from latitude and longitude (equirectangular projection)."""
    if not degrees:
        return {}
    latitude, longitude = (sorted(axis)[len(axis) // 2] for axis in zip(*degrees.values(), strict=True))
    north_m = math.radians(_EARTH_RADIUS_M)
    east_m = north_m * math.cos(math.radians(latitude))
    return {
        bus: ((lon - longitude) * east_m, (lat - latitude) * north_m) for bus, (lat, lon) in degrees.items()
    }
