"""A frozen field of clouds: a Gaussian random surface, cloudy wherever it exceeds a threshold."""

from functools import cache
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats, Floats32

CELLS = 512
CELL_M = 50.0
_PLANT_M2_PER_KW = 20.0
_SHADED_OUTPUT = 0.3
_OVERCAST_BEAM, _CLEAR_BEAM = 0.1, 0.8


class Texture(NamedTuple):
    """The largest and the smallest wavelength of a cloud field, and the width of a cloud's edge."""

    largest_m: float
    smallest_m: float
    edge_m: float


TEXTURES = {"weather": Texture(2000.0, 350.0, 250.0), "sky": Texture(4000.0, 250.0, 100.0)}
"""Of each sun source that has clouds. That of ``sky`` is fitted to the ramps of the public 1 s series."""


@cache
def cloud_field(stream: int, texture: Texture) -> Floats32:
    """(CELLS + 1, CELLS + 1) A periodic surface of unit variance; the last row and column repeat the first.

    Along a line, its spectrum falls as ``k^(-5/3)`` between the largest and the smallest wavelength.
    """
    noise = np.random.default_rng([0xC10D, stream]).standard_normal((CELLS, CELLS))
    k = np.hypot(np.fft.fftfreq(CELLS, CELL_M)[:, None], np.fft.rfftfreq(CELLS, CELL_M))
    amplitude = (1 + (k * texture.largest_m) ** 2) ** (-2 / 3) * np.exp(-((k * texture.smallest_m) ** 2))
    field = np.fft.irfft2(np.fft.rfft2(noise) * amplitude)
    return np.pad((field - field.mean()) / field.std(), (0, 1), mode="wrap").astype(np.float32)


def cloud_cover(clearness: Floats) -> tuple[Floats, Floats]:
    """The field's threshold and the share of output lost in shade, such that the mean is `clearness`.

    ``clearness = 1 - cover * depth``, and the threshold is the normal quantile of ``1 - cover``.
    """
    from scipy.special import ndtri

    depth = 1 - np.minimum(_SHADED_OUTPUT, 0.8 * clearness)
    return ndtri(1 - np.maximum((1 - clearness) / depth, 1e-9)), depth


def sky_cover(clearness: Floats, beam: Floats) -> tuple[Floats, Floats, Floats]:
    """The share of cloudless output between clouds, the field's threshold, and the share lost in shade.

    The direct beam says how much of the sky is covered, so that a hazy hour has no clouds and an overcast one
    no gaps. ``clearness = sunny * (1 - cover * depth)``.
    """
    from scipy.special import ndtri

    cover = np.interp(beam, (_OVERCAST_BEAM, _CLEAR_BEAM), (1 - 1e-9, 1e-9))
    sunny = np.minimum(clearness / (1 - cover * (1 - _SHADED_OUTPUT)), 1)
    return sunny, ndtri(1 - cover), np.clip((1 - clearness / sunny) / cover, 0, 1)


def edge_gains(field: Floats32, edge_m: float, peak_kw: Floats, travel_m: float) -> tuple[Floats, Floats]:
    """Gains (a, b) for each plant, whose shade is ``smoothstep(1/2 + a * field - b * threshold)``.

    A cloud's edge is blurred by its own width, by the side of the plant, and by the distance it travels in
    a step. Blurring acts like noise of variance ``width² / 20`` on the field, which b makes up for, so that
    plants of all sizes have the same mean.
    """
    slope_per_m = float(np.diff(field).std()) / CELL_M
    blur_m = np.sqrt(edge_m**2 + _PLANT_M2_PER_KW * np.maximum(peak_kw, 0) + travel_m**2)
    width = np.minimum(slope_per_m * blur_m, 3.0)
    return 1 / width, np.sqrt(1 + width**2 / 20) / width
