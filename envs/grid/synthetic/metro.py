"""A city's twelve feeders in one circuit, of the size of the paper's 100k-node system."""

import math
from typing import NamedTuple

from feedergym.envs.errors import InputError
from feedergym.envs.grid.script import Script
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.generator import FeederParts, assemble

_LOAD_KW = 124_000.0
_POWER_FACTOR = math.cos(math.atan(47.3 / 124))
_SOURCE_MVA = 20_000.0
_COMMERCIAL_KW = 150.0
_SMALLEST_SCALE = 0.005


class _District(NamedTuple):
    """A feeder at full scale. `poles` counts the three-phase ones; `demand` is relative, for a home."""

    name: str
    customers: int
    demand: float
    commercial: int
    primary_kv: float
    underground: bool
    poles: int
    span_m: float
    trunk_km: float
    branches: int
    regulator_position: float
    substation_pu: float
    regulator_pu: float = 1.022


# Smaller circuits keep the first few, so unlike districts come first.
_DISTRICTS = (
    _District("elm", 3700, 1.05, 7, 12.47, False, 690, 50, 7.0, 24, 0.40, 1.024),
    _District("centre", 5200, 0.85, 20, 24.9, True, 900, 35, 4.5, 24, 0.0, 1.020),
    _District("ridge", 3100, 1.15, 4, 12.47, False, 620, 60, 8.0, 22, 0.35, 1.024),
    _District("harbour", 4400, 0.90, 16, 24.9, True, 780, 40, 5.0, 22, 0.0, 1.018),
    _District("oldtown", 520, 0.75, 0, 4.16, True, 125, 40, 3.8, 6, 0.35, 1.024, 1.028),
    _District("meadow", 3400, 1.10, 5, 12.47, False, 650, 55, 7.0, 20, 0.35, 1.024),
    _District("market", 4100, 0.90, 12, 12.47, False, 720, 40, 4.2, 20, 0.0, 1.024),
    _District("lake", 3300, 1.15, 4, 12.47, False, 630, 55, 7.0, 26, 0.30, 1.022),
    _District("college", 3900, 0.95, 10, 12.47, False, 690, 45, 4.4, 18, 0.0, 1.026),
    _District("orchard", 3000, 1.20, 3, 12.47, False, 600, 60, 8.0, 24, 0.35, 1.022),
    _District("mill", 3700, 1.00, 11, 12.47, False, 660, 45, 5.5, 22, 0.50, 1.024),
    _District("heath", 4500, 1.05, 8, 24.9, False, 790, 55, 9.0, 28, 0.0, 1.026),
)


def generate_metro(seed: int = 0, scale: float = 1.0) -> Script:
    """Urban and suburban feeders, each behind its own substation transformer on one stiff 69 kV bus.

    At full scale there are twelve, with about 109,000 nodes, 53,000 buses and 43,000 customers, and a peak
    load of 124 MW + 47.3 Mvar. A bus's name starts with its district's, as in ``elm_t4``. The district
    ``oldtown`` is the weak one: small 4.16 kV cables, mostly resistive, on which reactive power does little,
    behind a regulator that is set high.

    Args:
        seed: Draws the streets and the customers.
        scale: Share of the full system's nodes and load, from 0.005 to 1. A smaller circuit has both fewer
            and shorter feeders.
    """
    if isinstance(seed, bool) or not isinstance(seed, int) or not 0 <= seed < 2**32:
        raise InputError(f"seed is {seed!r}: give a whole number from 0 to {2**32 - 1}.")
    if not _SMALLEST_SCALE <= scale <= 1:
        raise InputError(f"scale is {scale!r}: give a number from {_SMALLEST_SCALE} to 1.")
    feeders = [FeederParts(design, f"{name}_") for name, design in _designs(seed, scale).items()]
    _fan_out(feeders)
    return assemble("metro", feeders, _SOURCE_MVA)


def _designs(seed: int, scale: float) -> dict[str, FeederDesign]:
    districts = _DISTRICTS[: round(len(_DISTRICTS) * math.sqrt(scale))]
    size = scale * sum(d.customers for d in _DISTRICTS) / sum(d.customers for d in districts)
    homes_kw = scale * _LOAD_KW - _COMMERCIAL_KW * sum(round(size * d.commercial) for d in districts)
    unit_kw = homes_kw / math.fsum(round(size * d.customers) * d.demand for d in districts)
    designs = {}
    for number, district in enumerate(districts):
        streets_km = size * district.poles * district.span_m / 1e3
        trunk_km = min(district.trunk_km * math.sqrt(size), 0.8 * streets_km)
        branches = round(district.branches * math.sqrt(size))
        designs[district.name] = FeederDesign(
            seed=len(_DISTRICTS) * seed + number,
            customers=round(size * district.customers),
            customer_kw=unit_kw * district.demand,
            customers_per_transformer=5.0,
            customers_per_bus=1.365,
            lump_customers=False,
            commercial_customers=round(size * district.commercial),
            commercial_kw=_COMMERCIAL_KW,
            power_factor=_POWER_FACTOR,
            primary_kv=district.primary_kv,
            trunk_km=trunk_km,
            branches=branches,
            branch_km=(streets_km - trunk_km) / branches,
            branch_ratio=1.0,
            town_share=0.0,
            span_m=district.span_m,
            lateral_span_m=district.span_m,
            lateral_share=0.6,
            underground=district.underground,
            max_drop_pu=0.042,
            capacitors=max(1, branches // 2),
            regulator_position=district.regulator_position,
            source_mva=_SOURCE_MVA,
            min_substation_kva=5000 * size,
            substation_pu=district.substation_pu,
            regulator_pu=district.regulator_pu,
        )
    return designs


def _fan_out(feeders: list[FeederParts]) -> None:
    """Turn each feeder into its own sector round the source, as near to it as the sector's width allows."""
    widths_m = [max(abs(y) for _, y in feeder.coordinates.values()) for feeder in feeders]
    start = 0.0
    for feeder, width_m in zip(feeders, widths_m, strict=True):
        half_angle = math.pi * width_m / sum(widths_m)
        slope = math.tan(min(half_angle, math.pi / 3))
        out_m = 200 + max(abs(y) / slope - x for x, y in feeder.coordinates.values())
        cos, sin = math.cos(start + half_angle), math.sin(start + half_angle)
        feeder.coordinates = {
            bus: (round((x + out_m) * cos - y * sin, 1), round((x + out_m) * sin + y * cos, 1))
            for bus, (x, y) in feeder.coordinates.items()
        }
        start += 2 * half_angle
