"""Feeders on which a controller could do harm: weak ones, badly set ones, and ones that need no control."""

from typing import Any

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.generator import generate
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.scenario import Scenario, validate
from feedergym.envs.scenarios.variants import VARIANTS

_HOURS = (10, 14), (10, 14), (6, 19), (0, 24)


def generated(seed: int) -> Scenario:
    """A feeder, its PV and its load, drawn from the seed. Every eighth runs for a whole day.

    A third have line-drop compensation. Some are outside the limits without PV, and half are excused for it.
    """
    rng = np.random.default_rng(seed)
    compensation = f"BatchEdit RegControl..* ctprim=200 r={rng.uniform(1, 4):.1f} x={rng.uniform(2, 8):.1f}"
    values: dict[str, Any] = {
        "name": f"generated-{seed}",
        "feeder": {
            "design": _design(rng),
            "commands": [compensation] * (rng.random() < 1 / 3),
            "controls": "live" if rng.random() < 2 / 3 else "frozen",
        },
        "solar": {
            "penetration": rng.uniform(0.2, 2.0),
            "count": 4 if rng.random() < 0.3 else None,
            "seed": seed,
        },
        "sun": {"hours": _HOURS[rng.integers(len(_HOURS))], "min_clearness": 0},
        "demand": {"scale": rng.uniform(0.3, 1.2)},
        "limits": {"excuse_base_case": bool(rng.random() < 0.5)},
    }
    scenario = validate(values, values["name"])
    return load_scenario(scenario, **VARIANTS["day"].changes(scenario)) if seed % 8 == 7 else scenario


def _design(rng: np.random.Generator) -> FeederDesign:
    """One that can be built."""
    primary_kv = float(rng.choice([4.16, 12.47, 24.9]))
    design = FeederDesign(
        seed=int(rng.integers(2**31)),
        customers=int(rng.integers(60, 200)),
        commercial_customers=int(rng.integers(0, 4)),
        commercial_kw=min(25 * primary_kv, 350.0),
        primary_kv=primary_kv,
        trunk_km=max(3.0, primary_kv * rng.uniform(0.3, 1.5)),
        span_m=max(300.0, 60 * primary_kv),
        branch_km=primary_kv * rng.uniform(0.3, 0.6),
        town_share=rng.uniform(0, 0.7),
        power_factor=rng.uniform(0.88, 0.99),
        underground=bool(rng.random() < 0.2),
        max_drop_pu=rng.uniform(0.04, 0.1),
        regulator_position=float(rng.choice([0, 0.3, 0.6])),
        substation_pu=rng.uniform(1.0, 1.045),
        regulator_pu=rng.uniform(1.0, 1.04),
    )
    try:
        generate(design)
    except InputError:
        return _design(rng)
    return design
