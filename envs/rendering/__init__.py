"""Pictures of a feeder: the map and the voltage profile, and the same as text."""

from typing import Any
from weakref import WeakKeyDictionary

from feedergym.envs.rendering.pictures import draw_map
from feedergym.envs.rendering.profile import draw_profile
from feedergym.envs.rendering.screen import Screen
from feedergym.envs.rendering.text import text_map, text_profile
from feedergym.envs.simulation import FAILURE, Simulation

__all__ = ["draw_map", "draw_profile"]

_screens: WeakKeyDictionary[Simulation, Screen] = WeakKeyDictionary()
"""Kept here, so that a figure lives as long as its simulation but is not copied or pickled with it."""


def render(simulation: Simulation, episode: int, mode: str) -> Any:
    """One episode's present state, as an RGB array or as text."""
    world, voltage_pu = simulation.world, simulation.voltage_pu[episode]
    loading = simulation.devices["loading"].branches[episode] if "loading" in simulation.devices else None
    title = _title(simulation, episode)
    if mode == "ansi":
        lines = title, *text_map(world, voltage_pu, loading), *text_profile(world, voltage_pu)
        return "\n".join(lines) + "\n"
    if simulation not in _screens:
        _screens[simulation] = Screen(world)
    return _screens[simulation].frame(title, voltage_pu, loading)


def clock_text(clock_s: float) -> str:
    """Seconds since some midnight, as ``HH:MM``."""
    return "{:02}:{:02}".format(*divmod(round(clock_s) // 60 % 1440, 60))


def _title(simulation: Simulation, e: int) -> str:
    world, fleet = simulation.world, simulation.fleet
    if simulation.failed[e]:
        return f"{world.scenario.name}: {FAILURE}; these are the voltages of the step before"
    watched, time_s = simulation.voltage_pu[e, world.monitored], simulation.steps[e] * world.scenario.step_s
    title = (
        f"{world.scenario.name}, t = {time_s:g} s: {watched.min():.3f} to {watched.max():.3f} pu, "
        f"{fleet.p_kw[e, world.inverters.of_kind('pv')].sum():,.0f} of "
        f"{fleet.available_kw[e].sum():,.0f} kW, {fleet.q_kvar[e].sum():,.0f} kvar"
    )
    if "loading" not in simulation.devices:
        return title
    info = dict(zip(simulation.info_names, simulation.summary[e], strict=True))
    title += f"\n{clock_text(simulation.conditions.start_clock_s[e] + time_s)}, "
    title += f"worst loading {info['max_loading']:.0%}"
    if capacity_kwh := simulation.devices["battery"].capacity_kwh.sum():
        title += f", batteries {info['stored_kwh'] / capacity_kwh:.0%} charged"
    return title
