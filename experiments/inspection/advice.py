"""When one episode says little about control, and which command says more."""

from feedergym.envs.scenarios.world import World
from feedergym.envs.shell import command_line
from feedergym.experiments.inspection.operating_points import Point


def hosting_advice(world: World, sunny: Point | None, scenario: str) -> str | None:
    """Points to a hosting study if the feeder violates without PV, or if its PV breaks no limit.

    Args:
        sunny: The feeder with PV at its peak, or None where that is known to break a limit.
        scenario: As the user named it.
    """
    if len(world.base_violations):
        reason = "This feeder violates its limits even without PV, which hides what control does."
    elif sunny is not None and _within_limits(world, sunny):
        reason = "There is nothing to control: at this load, PV at its peak breaks no limit."
    else:
        return None
    command = command_line("feedergym", "hosting", scenario)
    return f"{reason} To find how much PV it can take, with and without control: {command}"


def _within_limits(world: World, point: Point) -> bool:
    limits, voltage_pu = world.scenario.limits, point.voltage_pu[world.monitored]
    if world.equipment and point.loading is not None and (point.loading[world.equipment.enforced] > 1).any():
        return False
    return bool(limits.v_min_pu <= voltage_pu.min() and voltage_pu.max() <= limits.v_max_pu)
