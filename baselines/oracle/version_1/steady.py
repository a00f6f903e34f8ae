"""The optimum of one operating point, once the inverters have had time to respond."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from feedergym.baselines.oracle.result import Optimum
from feedergym.baselines.oracle.version_1.goal import Goal
from feedergym.baselines.oracle.version_1.inverters import Inverters
from feedergym.baselines.oracle.version_1.model import Model
from feedergym.baselines.oracle.version_1.search import Search, Step
from feedergym.envs.arrays import Floats
from feedergym.envs.scenarios.world import World
from feedergym.envs.simulation import Simulation

_SEARCHES = 5
"""Each goes on from the last one's answer, with fresh slopes."""


def optimum(world: World, load_scale: Floats, array_kw: Floats, equal: bool) -> Optimum:
    """With the switchgear where it was settled, and the batteries neither charging nor discharging."""
    at_once = world.scenario.updated(inverters={"reactive_response_s": 0, "real_response_s": 0})
    peak_kw, stores = world.inverters.peak_kw, world.inverters.of_kind("battery")
    step = Step(load_scale, array_kw / np.where(peak_kw > 0, peak_kw, np.inf), np.zeros(len(peak_kw), bool))
    with closing(Simulation(replace(world, scenario=at_once))) as simulation, closing(Model(world)) as model:
        for device in simulation.devices.values():
            device.reset(step.sun_pu[None], np.ones(1, bool))
        inverters, setpoints = Inverters(simulation), simulation.fleet.setpoints[0]
        reach, gear = inverters.steady(step.sun_pu), simulation.engine.switchgear
        reach.p_low[stores] = reach.p_high[stores] = 0
        goal, search = (
            Goal.of(world, equal)._replace(rest_pu=reach.p_high),
            Search(model, inverters, setpoints),
        )
        choices = []
        for _ in range(_SEARCHES):
            model.forget()
            start = search.start(step, reach, gear.positions(gear.settled).astype(float))
            choices.append(search.run(start, step, reach, goal))
            setpoints[:] = choices[-1].action
        best = min(choices, key=lambda choice: goal.cost(choice.point))
        return search.report(step, world.scenario.limits, best)
