"""Circuits drawn at random: primary feeders, and low-voltage networks with a neutral wire."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from feedergym.envs.grid.synthetic.design import FeederDesign

_LV_KV = 0.4
_NO_REGULATORS = "BatchEdit RegControl..* enabled=no"


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def primary_feeder(rng: Generator) -> dict[str, Any]:
    """The ``[feeder]`` of a feeder of 4 to 35 kV, from short and stiff to long and weak.

    It has no regulator, one or two in series. Half of those that have any compensate for the line's drop.
    """
    primary_kv = float(rng.choice([4.16, 12.47, 24.9, 34.5], p=[0.3, 0.45, 0.2, 0.05]))
    trunk_km = primary_kv * log_uniform(rng, 0.3, 2.5)
    customers = round(log_uniform(rng, 50, 220 if primary_kv < 5 else 700))
    span_m = min(1e3 * trunk_km / rng.integers(6, 16), 2000)
    design = FeederDesign(
        seed=int(rng.integers(2**31)),
        customers=customers,
        customers_per_transformer=max(rng.uniform(3, 12), customers / 70),
        customers_per_bus=float(rng.choice([2, 5, 20])),
        commercial_customers=int(rng.integers(0, 6)),
        commercial_kw=min(40 * primary_kv, 400) * rng.uniform(0.4, 1),
        power_factor=rng.uniform(0.88, 0.99),
        primary_kv=primary_kv,
        trunk_km=trunk_km,
        branches=int(rng.integers(1, 5)),
        branch_km=min(trunk_km * rng.uniform(0.3, 1.0), 50),
        branch_ratio=rng.uniform(0.2, 0.8),
        town_share=rng.uniform(0, 0.7),
        span_m=span_m,
        lateral_span_m=min(span_m, log_uniform(rng, 60, 500)),
        lateral_share=rng.uniform(0.5, 0.95),
        underground=bool(rng.random() < 0.2),
        max_drop_pu=rng.uniform(0.035, 0.1),
        capacitors=int(rng.integers(0, 4)),
        regulator_position=rng.uniform(0.15, 0.7) * (rng.random() < 0.55),
        source_mva=log_uniform(rng, 40, 1000),
        min_substation_kva=float(rng.choice([2500, 5000, 10000])),
        substation_pu=rng.uniform(1.0, 1.04),
        regulator_pu=rng.uniform(1.0, 1.04),
    )
    commands = [f"BatchEdit RegControl..* band={rng.choice([1, 2, 2])} delay={rng.choice([15, 30, 45])}"]
    if (kind := rng.random()) < 0.2:
        commands = [_NO_REGULATORS, f"Edit Vsource.Source pu={rng.uniform(1.01, 1.05):.4f}"]
    elif kind < 0.6:
        peak_a = (customers * design.customer_kw + design.commercial_customers * design.commercial_kw) / (
            math.sqrt(3) * primary_kv
        )
        r_v = rng.uniform(0.3, 2.5)
        commands.append(
            f"BatchEdit RegControl..* ctprim={peak_a:.1f} r={r_v:.2f} x={r_v * rng.uniform(0.5, 3):.2f} "
            f"vreg={rng.uniform(120, 123.5):.2f}"
        )
    return {"design": design, "commands": commands}


def low_voltage_network(rng: Generator) -> dict[str, Any]:
    """The ``[feeder]`` of a 400 V network of single-phase homes, in place of a generated primary.

    In half of them the neutral is a fourth wire that is earthed only at the transformer, so a home's power
    moves the other phases the opposite way. In the others it is earthed all along.
    """
    design = FeederDesign(
        customers=1, commercial_customers=0, trunk_km=1.0, branches=0, town_share=0, lateral_share=0,
        capacitors=0, regulator_position=0,
    )  # fmt: skip
    homes, spans = round(log_uniform(rng, 8, 90)), int(rng.integers(6, 24))
    wires, overhead, home_kw = int(rng.choice([3, 4])), rng.random() < 0.35, rng.uniform(0.8, 3)
    kva = max(100, homes * home_kw * rng.uniform(3, 10))
    commands = [
        _NO_REGULATORS,
        *(f"BatchEdit {primary} enabled=no" for primary in ("Line..*", "Load..*", "Transformer..*_x")),
        f"Edit Vsource.Source pu={rng.uniform(1.0, 1.04):.4f}",
        f"New Transformer.lv phases=3 windings=2 buses=[sub lv0] conns=[delta wye] "
        f"kvs=[{design.primary_kv} {_LV_KV}] kvas=[{kva:.0f} {kva:.0f}] xhl=4 %loadloss=1",
    ]
    ohm_per_km = log_uniform(rng, 0.12, 0.6)
    for code, share in ("main", 1), ("spur", 2):
        commands.append(_line_code(code, wires, share * ohm_per_km, 0.3 if overhead else 0.075))
    length_km, nodes = log_uniform(rng, 0.15, 0.9) / spans, ".1.2.3.4" if wires == 4 else ""
    for span in range(1, spans + 1):
        parent = span - 1 if rng.random() < 0.75 else rng.integers(span)
        start = "lv0" + nodes.replace("4", "0") if parent == 0 else f"lv{parent}{nodes}"
        commands.append(
            f"New Line.lv{span} phases={wires} bus1={start} bus2=lv{span}{nodes} "
            f"linecode={'main' if span <= spans / 2 else 'spur'} length={length_km:.4f} units=km"
        )
    for home, phase in enumerate(rng.choice([1, 2, 3], homes, p=rng.dirichlet([12, 12, 12]))):
        commands.append(
            f"New Load.home{home} phases=1 bus1=lv{rng.integers(1, spans + 1)}.{phase}{'.4' * (wires == 4)} "
            f"kv={_LV_KV / math.sqrt(3):.4f} kw={home_kw * rng.uniform(0.7, 1.3):.2f} pf=0.95 vminpu=0.85 "
            "vmaxpu=1.15"
        )
    commands += [f"Set VoltageBases=[69 {design.primary_kv} {_LV_KV} 0.207846]", "CalcVoltageBases"]
    return {"design": design, "commands": commands}


def _line_code(name: str, wires: int, r_ohm_km: float, x_ohm_km: float) -> str:
    """Equal conductors. With three, the earthed neutral's share is in the matrix."""
    shared = complex(0.05, 0.6) if wires == 4 else complex(r_ohm_km / 2, x_ohm_km / 2)
    z = shared + complex(r_ohm_km, x_ohm_km) * np.eye(wires)
    r, x = (
        "|".join(" ".join(f"{value:.4f}" for value in row[: k + 1]) for k, row in enumerate(part))
        for part in (z.real, z.imag)
    )
    return (
        f"New LineCode.{name} nphases={wires} units=km rmatrix=[{r}] xmatrix=[{x}] "
        f"normamps={140 / math.sqrt(r_ohm_km):.0f}"
    )
