from types import SimpleNamespace

import numpy as np
import pytest

from feedergym.envs.scenarios.profiles import Conditions, Demand, Profiles, Sun


def build(
    sun=None,
    demand=None,
    *,
    seeds=range(8),
    duration_s=300.0,
    step_s=1.0,
    split="train",
    xy_m=((0, 0), (30, 0), (900, 400), (-1200, 1500)),
    peak_kw=10.0,
    kw=(2, 3, 4, 4, 8, 40, 40, 200),
    shape=None,
    shapes=(),
):
    """Conditions for these seeds, on as much of a network as profiles look at."""
    xy_m, kw = np.array(xy_m, float), np.array(kw, float)
    loads = SimpleNamespace(kw=kw, shape=np.array(shape or [-1] * len(kw)), shapes=shapes)
    network = SimpleNamespace(buses=SimpleNamespace(xy_m=xy_m), loads=loads)
    ports = SimpleNamespace(bus=np.arange(len(xy_m)))
    inverters = SimpleNamespace(ports=ports, peak_kw=np.ones(len(xy_m)) * peak_kw)
    profiles = Profiles(sun or Sun(), demand or Demand(), network, inverters, duration_s, step_s, split)
    conditions = Conditions(profiles, len(seeds))
    for episode, seed in enumerate(seeds):
        conditions.reset(episode, seed)

    def trace(times_s):
        """(times, episodes, loads) and (times, episodes, inverters)."""
        everyone = np.ones(len(seeds), bool)
        rows = [
            [a.copy() for a in conditions.sample(np.full(len(seeds), float(t)), everyone)] for t in times_s
        ]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    facts = [conditions.describe(episode) for episode in range(len(seeds))]
    return SimpleNamespace(
        conditions=conditions, profiles=profiles, trace=trace, facts=facts, share=kw / kw.sum()
    )


@pytest.fixture
def episodes():
    return build
