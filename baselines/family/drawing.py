"""A scenario drawn at random: its circuit, PV, weather, load and communication."""

from typing import Any

import numpy as np
from numpy.random import Generator

from feedergym.baselines.family.circuits import log_uniform, low_voltage_network, primary_feeder
from feedergym.baselines.family.gradient import carried
from feedergym.envs.grid.network import Network
from feedergym.envs.scenarios.profiles.windows import Split
from feedergym.envs.scenarios.scenario import Scenario, validate
from feedergym.envs.scenarios.world import World, build_world

_LOW_VOLTAGE_SHARE = 0.2
_CURTAILING_SHARE = 0.65  # Of feeders with more PV than reactive power alone could make room for.
_SQUEEZED_SHARE = 0.6
_MOST_PENETRATION, _MOST_RISE_PU = 8.0, 0.3


def draw(rng: Generator, name: str, environment_version: int, split: Split) -> World:
    """One candidate for the family.

    Raises:
        InputError: If it cannot be built, as when no conductor could carry its load.
    """
    low_voltage = rng.random() < _LOW_VOLTAGE_SHARE
    feeder = low_voltage_network(rng) if low_voltage else primary_feeder(rng)
    values = (_days if environment_version else _minutes)(rng)
    values |= {"name": name, "split": split, "environment_version": environment_version}
    live = environment_version or rng.random() < 0.15
    values["feeder"] = feeder | {"controls": "live" if live else "frozen"}
    bare = validate(values, name)
    network = build_world(bare).network
    scenario = bare.updated(solar=_solar(rng, network, low_voltage), communication=_links(rng, network))
    if not environment_version and rng.random() < _SQUEEZED_SHARE:
        scenario = _squeezed(scenario, rng.uniform(0.005, 0.015))
    absorbed = (0.25 if environment_version else 0.5) * (rng.random() < _CURTAILING_SHARE)
    scenario = _sized(scenario, log_uniform(rng, 0.015, 0.08), absorbed)
    if environment_version:
        scenario = _reinforced(scenario, rng.uniform(0.55, 1.15))
    if environment_version and not low_voltage and rng.random() < 0.15:
        scenario = scenario.updated(switching={})
    if environment_version and rng.random() < 0.2:
        scenario = scenario.updated(storage={})
    return build_world(scenario)


def _solar(rng: Generator, network: Network, low_voltage: bool) -> dict[str, Any]:
    """Five systems or more, in proportion to each other. `_sized` gives them their size."""
    homes = len(network.loads)
    sites = [] if low_voltage else _plants(rng, network)
    crowded = low_voltage or rng.random() < 0.25
    count = round(homes * rng.uniform(0.5, 1) if crowded else log_uniform(rng, 2, 60))
    count = min(max(count, 5 - len(sites)), homes - 1)
    roofs = rng.uniform(0.2, 1.5) * min(1.5 * count / homes, 1)
    return {
        "placement": "random",
        "count": count,
        "sites": sites,
        "penetration": roofs + sum(site["peak_kw"] for site in sites) / network.loads.kw.sum(),
        "oversize": float(rng.choice([1.0, 1.1, 1.1, 1.1, 1.25])),
        "seed": int(rng.integers(2**31)),
    }


def _plants(rng: Generator, network: Network) -> list[dict[str, Any]]:
    """Large systems on the primary, mostly far out: on three phases, or on one, which unbalances it."""
    buses, load_kw = network.buses, network.loads.kw.sum()
    primary = np.flatnonzero(~buses.substation & ~buses.secondary & (buses.phases > 0))
    weights = buses.distance_km[primary] ** rng.uniform(0, 3) * np.where(buses.phases[primary] == 3, 4, 1)
    single_share, sites = rng.choice([0, 0.3, 0.8]), []
    for bus in rng.choice(primary, rng.integers(0, 9), p=weights / weights.sum()):
        name, size = buses.names[bus], 1.0 if buses.phases[bus] == 3 else 0.15
        if size == 1 and rng.random() < single_share:
            name, size = f"{name}.{rng.integers(1, 4)}", 0.3
        sites.append({"bus": name, "peak_kw": size * load_kw * rng.uniform(0.15, 0.5)})
    return sites


def _squeezed(scenario: Scenario, room_pu: float) -> Scenario:
    """With the lower limit so near the lowest voltage that absorbing for a high one soon breaks it.

    The limit is rounded down to a hundredth, since only feeders with the same limits train side by side.
    """
    world = build_world(scenario)
    limit_pu = np.floor(100 * (world.base_voltage_pu[world.monitored].min() - room_pu)) / 100
    return scenario.updated(limits={"v_min_pu": float(np.clip(limit_pu, 0.95, 1.0))})


def _sized(scenario: Scenario, excess_pu: float, absorbed: float) -> Scenario:
    """With its PV scaled so that in full sun, by the linear model, a limit is passed by so much.

    Args:
        absorbed: That is so even if all inverters absorb the best share of their rating, up to this.
    """
    world, solar, limits = build_world(scenario), scenario.solar, scenario.limits
    inverters, base_pu = world.inverters, world.base_voltage_pu[world.monitored]
    change, idle = world.sensitivity.voltage_change, 0 * inverters.peak_kw
    by_kw = change(inverters.ports, inverters.peak_kw, idle)[world.monitored]
    by_kvar = change(inverters.ports, idle, inverters.rating_kva)[world.monitored]
    rises = by_kw - np.linspace(0, absorbed, 12)[:, None] * by_kvar
    room_pu = np.where(rises > 0, limits.v_max_pu - base_pu, base_pu - limits.v_min_pu) + excess_pu
    factor = float((room_pu / np.maximum(np.abs(rises), 1e-9)).min(axis=1).max())
    factor = min(factor, _MOST_PENETRATION / solar.penetration, _MOST_RISE_PU / by_kw.max())
    sites = [{"bus": site.bus, "peak_kw": factor * site.peak_kw} for site in solar.sites]
    return scenario.updated(solar={"sites": sites, "penetration": factor * solar.penetration})


def _reinforced(scenario: Scenario, loading: float) -> Scenario:
    """With ratings raised wherever the PV beyond a branch, spread over its phases, would load it more."""
    world, commands = build_world(scenario), list(scenario.feeder.commands)
    assert world.equipment is not None
    ratings, rating_kva = world.equipment.ratings, world.equipment.rating_kva
    beyond_kw = carried(world, world.inverters.ports).sum(axis=1) @ world.inverters.peak_kw
    factors = beyond_kw / (loading * rating_kva)
    for branch in np.flatnonzero(factors > 1):
        element = ratings.elements[branch]
        key, now = ("normamps", ratings.rating_a) if element.startswith("Line.") else ("normhkva", rating_kva)
        commands.append(f"Edit {element} {key}={factors[branch] * now[branch]:.4g}")
    return scenario.updated(feeder={"commands": commands})


def _minutes(rng: Generator) -> dict[str, Any]:
    """Version 0's episodes: bright minutes in short steps. In a few, the sun comes up at once."""
    slowness = 1.0 if rng.random() < 0.45 else log_uniform(rng, 1.5, 12)
    sun: dict[str, Any] = {"site": str(rng.choice(["miami", "greensboro"]))}
    if rng.random() < 0.12:
        sun = {"source": "constant", "start_s": rng.uniform(1, 10), "ramp_s": rng.uniform(1, 10)}
    return {
        "steps": 300,
        "sun": sun,
        "demand": {"scale": rng.uniform(0.3, 0.85)},
        "communication": {"node_delay_s": 0.1 * slowness, "cluster_delay_s": 0.8 * slowness},
        "sensing": _sensing(rng) | {"meter_period_s": float(rng.choice([120, 900, 900]))},
    }


def _days(rng: Generator) -> dict[str, Any]:
    """Version 1's: two hours of daylight in any season, in steps of 30 s."""
    slowness = 1.0 if rng.random() < 0.85 else log_uniform(rng, 2, 15)
    return {
        "step_s": 30.0,
        "steps": 240,
        "sun": {"source": "sky", "site": str(rng.choice(["miami", "greensboro"])), "hours": (7.0, 15.5)},
        "demand": {"source": "seasonal", "scale": rng.uniform(0.25, 0.55)},
        "communication": {"node_delay_s": 0.1 * slowness, "cluster_delay_s": 0.8 * slowness},
        "sensing": _sensing(rng),
    }


def _links(rng: Generator, network: Network) -> dict[str, Any]:
    buses = network.buses
    most = (~buses.substation & ~buses.secondary & (buses.phases > 0)).sum() // 2
    clusters = None if rng.random() < 0.4 else int(min(round(log_uniform(rng, 2, 40)), most))
    return {"clusters": clusters, "packet_loss": rng.uniform(0, 0.5) * (rng.random() < 0.25)}


def _sensing(rng: Generator) -> dict[str, Any]:
    noise_pu = log_uniform(rng, 0.0003, 0.002) * (rng.random() < 0.1)
    return {"sensors_per_cluster": int(rng.choice([1, 2, 2, 3])), "noise_pu": noise_pu}
