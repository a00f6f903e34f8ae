"""A year of a feeder's load, which follows the temperature."""

import numpy as np

from feedergym.envs.scenarios.profiles import weather
from feedergym.envs.scenarios.profiles.clock import DAY_S, HOUR_S
from feedergym.envs.scenarios.profiles.series import Series, moving_mean

# The load at each full hour from midnight, for a mostly residential feeder. 1 is a typical midday.
_COLD_DAY = (
    0.82, 0.75, 0.72, 0.72, 0.75, 0.87, 1.12, 1.34, 1.30, 1.17, 1.08, 1.03,
    1.00, 0.97, 0.96, 1.00, 1.13, 1.38, 1.57, 1.60, 1.51, 1.36, 1.16, 0.96,
)  # fmt: skip
_MILD_DAY = (
    0.66, 0.58, 0.54, 0.52, 0.53, 0.61, 0.80, 0.97, 0.96, 0.91, 0.88, 0.87,
    0.87, 0.86, 0.86, 0.89, 0.97, 1.11, 1.27, 1.37, 1.35, 1.21, 1.00, 0.80,
)  # fmt: skip
_HOT_DAY = (
    0.85, 0.74, 0.67, 0.63, 0.62, 0.65, 0.75, 0.86, 0.92, 0.98, 1.05, 1.12,
    1.19, 1.26, 1.32, 1.39, 1.47, 1.56, 1.60, 1.57, 1.50, 1.39, 1.20, 1.01,
)  # fmt: skip
_COLD_C, _MILD_C, _HOT_C = 0.0, (13.0, 18.0), 28.0


def seasonal_load(site: str) -> Series:
    """The mild day's shape, blended into the cold or the hot one by the mean temperature over 24 hours."""
    per_day = DAY_S / weather.INTERVAL_S
    mean_c = moving_mean(weather.typical_year(site).temperature_c, per_day + 1, "wrap")
    hours = np.arange(len(mean_c)) * weather.INTERVAL_S / HOUR_S
    cold, mild, hot = (
        np.interp(hours, np.arange(24), day, period=24) for day in (_COLD_DAY, _MILD_DAY, _HOT_DAY)
    )
    heating = np.interp(mean_c, (_COLD_C, _MILD_C[0]), (1, 0))
    cooling = np.interp(mean_c, (_MILD_C[1], _HOT_C), (0, 1))
    load = mild + heating * (cold - mild) + cooling * (hot - mild)
    return Series(f"the seasonal load at {site}", load, weather.INTERVAL_S, 0.0)
