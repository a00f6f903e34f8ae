"""A site's typical year, as the output of a tilted array with and without its clouds."""

from functools import cache
from pathlib import Path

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


@cache
def typical_year(site: str) -> tuple[Floats, Floats]:
    """Cloudless output and clearness, every `INTERVAL_S` from 1 January 00:00 local standard time.

    Cloudless output is Ineichen's clear sky on an array that faces south at a tilt equal to the latitude,
    per unit of 1000 W/m². Clearness is the weather file's global irradiance over the clear sky's, hour by
    hour, and at most 1.
    """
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

    clear_w_m2 = ((sky["ghi"] + np.roll(sky["ghi"], -1)) / 2).reshape(-1, per_hour).mean(axis=1)
    lit = np.flatnonzero(clear_w_m2 > 50)
    ratio = _global_irradiance(Path(pvlib.__file__).parent / "data" / file)[lit] / clear_w_m2[lit]
    return cloudless, np.interp(hours, lit + 0.5, np.clip(ratio, 0.02, 1))


def _global_irradiance(path: Path) -> Floats:
    """Hourly means in W/m². pvlib's readers convert every column, which takes far longer than this one."""
    lines = path.read_text(encoding="latin-1").splitlines()
    if path.suffix == ".tm2":
        return np.array([line[17:21] for line in lines[1:]], dtype=np.float64)
    return np.array([line.split(",", 5)[4] for line in lines[2:]], dtype=np.float64)
