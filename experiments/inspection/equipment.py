"""Version 1's equipment in words: batteries, ratings, loading, regulators and banks."""

import numpy as np

from feedergym.envs.scenarios.world import World
from feedergym.experiments.inspection.operating_points import Point
from feedergym.experiments.inspection.wording import counted, some


def other_agents(world: World) -> list[str]:
    """The agents that are not PV systems."""
    agents, lines = world.inverters, []
    if (cells := world.cells) is not None:
        batteries = agents.of_kind("battery")
        places = zip(agents.names[batteries], agents.ports.bus[batteries], strict=True)
        lines.append(
            f"{counted(len(cells.power_kw), 'battery', 'batteries')}, with {cells.power_kw.sum():,.0f} kW "
            f"and {cells.capacity_kwh.sum():,.0f} kWh in all: "
            f"{some(f'{name} at {world.network.buses.names[bus]}' for name, bus in places)}."
        )
    for kind, noun in ("regulator", "regulator"), ("capacitor", "capacitor bank"):
        if names := agents.names[agents.of_kind(kind)]:
            lines.append(f"{counted(len(names), noun)}: {some(names)}.")
    return lines


def ratings(world: World) -> list[str]:
    """Which are enforced."""
    if (equipment := world.equipment) is None:
        return []
    names, rating_a = np.array(equipment.ratings.elements, dtype=str), equipment.ratings.rating_a
    is_line, lines = np.char.startswith(np.char.lower(names), "line."), []
    for title, chosen in ("Enforced", equipment.enforced), ("Not enforced", ~equipment.enforced):
        counts = {"line": (chosen & is_line).sum(), "transformer": (chosen & ~is_line).sum()}
        kinds = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
        lines.append(f"{title}: {kinds or 'none'}.")
    if len(free := np.flatnonzero(~equipment.enforced)):
        lines.append(
            f"Overloading these costs nothing: {some(f'{names[k]} ({rating_a[k]:.4g} A)' for k in free)}. "
            "Their ratings are only OpenDSS's defaults."
        )
    return lines


def loading(world: World, point: Point) -> list[str]:
    """The worst loading at an operating point, and every overload."""
    if world.equipment is None or point.loading is None:
        return []
    names, enforced, lines = world.equipment.ratings.elements, world.equipment.enforced, []
    order = np.argsort(-point.loading, kind="stable")
    for chosen, which in (enforced, "enforced"), (~enforced, "not enforced"):
        if len(ranked := order[chosen[order]]):
            over = ranked[point.loading[ranked] > 1]
            listed = some(f"{names[k]} ({point.loading[k]:.0%})" for k in (over if len(over) else ranked[:1]))
            verdict = f"{counted(len(over), 'branch', 'branches')} overloaded:"
            lines.append(
                f"Ratings that are {which}: {verdict if len(over) else 'the worst loading is at'} {listed}."
            )
    return lines


def base_overload(world: World, base: Point) -> list[str]:
    """What to do if an enforced rating is exceeded without PV."""
    if (
        world.equipment is None
        or base.loading is None
        or not (base.loading[world.equipment.enforced] > 1).any()
    ):
        return []
    return [
        "The reward and the metrics count overloads that load alone causes. To clear them, lower "
        "demand.scale, or correct the rating: in ratings.ampacities for a line, or in feeder.commands."
    ]


def switchgear(world: World, base: Point, sunny: Point | None) -> list[str]:
    """Where the regulators and banks with live controls settle."""
    if world.equipment is None or not len(gear := world.equipment.switchgear):
        return []
    lowest, highest = gear.positions(gear.lowest), gear.positions(gear.highest)

    def described(k: int) -> str:
        moved = "" if sunny is None else f", then {sunny.positions[k]}"
        name = gear.elements[k].partition(".")[2]
        return f"{name} ({base.positions[k]}{moved}; range {lowest[k]} to {highest[k]})"

    groups = (
        ("regulator", "tap", range(gear.regulators)),
        ("capacitor bank", "steps in service", range(gear.regulators, len(gear))),
    )
    when = "without PV" if sunny is None else "without PV and then with PV at its peak"
    return [
        *(
            f"{counted(len(devices), noun)}, with the {position} {when}: {some(map(described, devices))}."
            for noun, position, devices in groups
            if devices
        ),
        "They are agents, and follow their own controls until an action takes over."
        if world.scenario.switching
        else "They follow their own controls. With [switching], or the variant +switching, they are agents.",
    ]
