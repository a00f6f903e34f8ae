"""A site's typical year: the output of a tilted array with and without its clouds, and the temperature."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.profiles.clock import TYPICAL_YEAR

INTERVAL_S = 600.0

# File, latitude, longitude, altitude in metres, and hours from UTC.
_SITES = {
    "miami": ("12839.tm2", 25.8, -80.267, 2.0, -5),
    "greensboro": ("723170TYA.CSV", 36.1, -79.95, 273.0, -5),
    "sand-point": ("703165TY.csv", 55.317, -160.517, 7.0, -9),
}


class Year(NamedTuple):
    """A value every `INTERVAL_S` from 1 January 00:00 local standard time.

    Attributes:
        cloudless: Ineichen's clear sky on an array that faces south at a tilt equal to the latitude, per unit
            of 1000 W/m².
        clearness: The weather file's global irradiance over the clear sky's, hour by hour, and at most 1.
        beam: The same for direct irradiance.
    """

    cloudless: Floats
    clearness: Floats
    beam: Floats
    temperature_c: Floats


@cache
def typical_year(site: str) -> Year:
    """The year of one of the weather files that pvlib ships."""
    import pandas as pd
    import pvlib

    file, latitude, longitude, altitude_m, utc_h = _SITES[site]
    per_hour = round(3600 / INTERVAL_S)
    hours = np.arange(8760 * per_hour) / per_hour
    day = hours // 24 + 1

    position = pvlib.solarposition
    declination = position.declination_spencer71(day)
    solar_h = hours % 24 - utc_h + longitude / 15 + position.equation_of_time_spencer71(day) / 60
    angle = np.radians((15 * solar_h) % 360 - 180)
    zenith = position.solar_zenith_analytical(np.radians(latitude), angle, declination)
    azimuth = position.solar_azimuth_analytical(np.radians(latitude), angle, declination, zenith)
    zenith, azimuth = np.degrees(zenith), np.degrees(azimuth)

    dates = pd.date_range(f"{TYPICAL_YEAR}-01-01", periods=12, freq="MS", tz="UTC")
    monthly = pvlib.clearsky.lookup_linke_turbidity(dates, latitude, longitude, interp_turbidity=False)
    air_mass = pvlib.atmosphere.get_absolute_airmass(
        pvlib.atmosphere.get_relative_airmass(zenith), pvlib.atmosphere.alt2pres(altitude_m)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        sky = pvlib.clearsky.ineichen(
            zenith,
            air_mass,
            np.interp(hours, (np.arange(12) + 0.5) * 730, monthly.to_numpy(), period=8760),
            altitude_m,
            pvlib.irradiance.get_extra_radiation(day),
        )
    array = pvlib.irradiance.get_total_irradiance(
        latitude, 180, zenith, azimuth, sky["dni"], sky["ghi"], sky["dhi"], albedo=0.2
    )
    cloudless = np.clip(np.nan_to_num(array["poa_global"]) / 1000, 0, 1)

    ghi, dni, temperature_c = _hourly(Path(pvlib.__file__).parent / "data" / file)
    clear_ghi, clear_dni = (
        ((sky[name] + np.roll(sky[name], -1)) / 2).reshape(-1, per_hour).mean(axis=1)
        for name in ("ghi", "dni")
    )
    lit = np.flatnonzero(clear_ghi > 50)
    return Year(
        cloudless,
        np.interp(hours, lit + 0.5, np.clip(ghi[lit] / clear_ghi[lit], 0.02, 1)),
        np.interp(hours, lit + 0.5, np.clip(dni[lit] / clear_dni[lit], 0, 1)),
        np.interp(hours, np.arange(8760) + 1, temperature_c),
    )


def _hourly(path: Path) -> Floats:
    """(3, hours) Global and direct irradiance in W/m², and the temperature in °C.

    pvlib's readers convert every column, which takes far longer than these three.
    """
    lines = path.read_text(encoding="latin-1").splitlines()
    if path.suffix == ".tm2":
        return np.array([(row[17:21], row[23:27], row[67:71]) for row in lines[1:]], float).T / [
            [1],
            [1],
            [10],
        ]
    return np.loadtxt(lines[2:], delimiter=",", usecols=(4, 7, 31), unpack=True)
