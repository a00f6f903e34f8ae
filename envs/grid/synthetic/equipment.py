"""The conductors and transformers from which feeders are generated (North American practice, 60 Hz)."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes, Floats


class Conductor(NamedTuple):
    """A phase conductor. A cable has concentric-neutral `strands`; an overhead wire has none."""

    name: str
    ohm_per_km: float
    gmr_mm: float
    ampacity_a: float
    strands: int = 0


# Smallest first. The smallest serves single-phase laterals only.
OVERHEAD = (
    Conductor("acsr_2", 1.050, 1.274, 180),
    Conductor("acsr_1_0", 0.696, 1.359, 230),
    Conductor("acsr_4_0", 0.368, 2.481, 340),
    Conductor("acsr_336", 0.190, 7.437, 530),
    Conductor("acsr_556", 0.116, 9.540, 730),
    Conductor("acsr_795", 0.080, 11.43, 900),
)
UNDERGROUND = (
    Conductor("cable_2", 0.957, 2.691, 135, 10),
    Conductor("cable_1_0", 0.603, 3.383, 175, 10),
    Conductor("cable_250", 0.255, 5.212, 260, 13),
    Conductor("cable_500", 0.128, 7.925, 385, 25),
    Conductor("cable_1000", 0.065, 11.22, 550, 50),
)

SPLIT_PHASE_KVA = (10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333)
THREE_PHASE_KVA = (45, 75, 112.5, 150, 225, 300, 500, 750, 1000, 1500, 2000, 2500)
SUBSTATION_KVA = (500, 1000, 1500, 2500, 3750, 5000, 7500, 10000, 12000, 15000, 20000, 25000, 30000, 50000)
SUBSTATION_REACTANCE_PU = 0.08

TRIPLEX = (
    "New LineCode.triplex nphases=2 units=km rmatrix=[0.830|0.280 0.830] xmatrix=[0.440|0.320 0.440] "
    "cmatrix=[0|0 0] normamps=200"
)

_CROSSARM_M = (0.0 + 8.53j, 0.76 + 8.53j, 2.13 + 8.53j)
_NEUTRAL_M = 1.22 + 7.32j
_CABLE_SPACING_M = 0.152
_STRAND_OHM_PER_KM, _STRAND_GMR_M, _STRAND_CIRCLE_M = 9.24, 0.634e-3, 0.0156


def phase_impedance(conductor: Conductor, phases: int) -> Complexes:
    """Series impedance matrix in ohm/km, with the grounded neutrals eliminated.

    By the modified Carson equations over 100 ohm-m earth, ``z_ij = r_i [i = j] + 0.0592 + j 0.0754
    ln(850.6 / d_ij)``, where ``d_ij`` is the spacing in metres and ``d_ii`` the geometric mean radius.
    """
    if count := conductor.strands:
        places = [complex(_CABLE_SPACING_M * phase) for phase in range(phases)]
        neutrals = [place + 1j * _STRAND_CIRCLE_M for place in places]
        neutral_ohm = _STRAND_OHM_PER_KM / count
        neutral_gmr_m = (_STRAND_GMR_M * count * _STRAND_CIRCLE_M ** (count - 1)) ** (1 / count)
    else:
        places, neutrals = list(_CROSSARM_M[:phases]), [_NEUTRAL_M]
        neutral = max(conductor, OVERHEAD[2], key=lambda wire: wire.ohm_per_km)
        neutral_ohm, neutral_gmr_m = neutral.ohm_per_km, neutral.gmr_mm / 1e3
    at = np.array(places + neutrals)
    spacing_m = np.abs(at[:, None] - at)
    np.fill_diagonal(spacing_m, [conductor.gmr_mm / 1e3] * phases + [neutral_gmr_m] * len(neutrals))
    resistance = np.diag([conductor.ohm_per_km] * phases + [neutral_ohm] * len(neutrals))
    z = resistance + 0.0592 + 0.0754j * np.log(850.6 / spacing_m)
    p, n = slice(phases), slice(phases, None)
    return np.round(z[p, p] - z[p, n] @ np.linalg.solve(z[n, n], z[n, p]), 4)


def _triangle(matrix: Floats) -> str:
    return "|".join(" ".join(f"{value:.4f}" for value in row[: i + 1]) for i, row in enumerate(matrix))


@cache
def line_code(conductor: Conductor, phases: int) -> str:
    """The command that defines ``LineCode.<conductor>_<phases>ph``, with a typical capacitance."""
    z = phase_impedance(conductor, phases)
    nanofarad = 200.0 * np.eye(phases) if conductor.strands else 11.0 * np.eye(phases) - 2.0
    return (
        f"New LineCode.{conductor.name}_{phases}ph nphases={phases} units=km rmatrix=[{_triangle(z.real)}] "
        f"xmatrix=[{_triangle(z.imag)}] cmatrix=[{_triangle(nanofarad)}] normamps={conductor.ampacity_a}"
    )


def rating_kva(load_kva: float, ratings: tuple[float, ...]) -> float:
    """The smallest rating that the load fills to 85% at most; beyond the list, several of the largest."""
    needed = load_kva / 0.85
    return next((kva for kva in ratings if kva >= needed), math.ceil(needed / ratings[-1]) * ratings[-1])
