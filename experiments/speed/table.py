"""The speed benchmark's cases, and its table."""

from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from typing import NamedTuple

from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.shell import install_command
from feedergym.experiments.speed import environments, memory, rival
from feedergym.experiments.speed.timing import rates, side_by_side

HEADINGS = "Case", "Per second", "Compared with", "Ratio"
GROUPS = 4
"""How many sets of cases take turns."""
_DAYLIGHT_STEPS = 240
_SMALL_METRO = {"feeder": {"metro_scale": 0.02}, "solar": {"count": 800}, "communication": {"clusters": 24}}


class Row(NamedTuple):
    """One case's steps or solves a second, beside those of another in the same run."""

    case: str
    rate: float
    other: str
    other_rate: float
    target: float | None = None  # Release 0.1.0 took one. It is not shown.

    def cells(self) -> list[str]:
        ratio = self.rate / self.other_rate
        return [self.case, f"{self.rate:,.0f}", f"{self.other}: {self.other_rate:,.0f}", f"{ratio:.2f}"]


def measure(steps: int | None, repeats: int, tick: Callable[[], None]) -> tuple[list[Row], list[str]]:
    """The rows, and remarks on them.

    Args:
        steps: The length of episodes, in place of the scenarios'. The metro system is then a small one.
        tick: Called after each of ``GROUPS * repeats`` rounds.
    """
    changes = {} if steps is None else {"steps": steps}
    with ExitStack() as stack:
        world = build_world(load_scenario("ieee123", **changes))
        cases = {
            "async": environments.vector(world, 2, stack, vectorization_mode="async"),
            "bare": environments.yardstick(world, 4 * world.scenario.steps, stack),
            "single": environments.single(world, stack),
            "batch": environments.vector(world, 256, stack),
            "day": environments.daylight("ieee123+day", 256, steps or _DAYLIGHT_STEPS, stack),
            "v1": environments.daylight("ieee123+day", 256, steps or _DAYLIGHT_STEPS, stack, 1),
        }
        if find_spec("torchrl"):
            cases["torchrl"] = environments.torchrl_rollout(world, 256, stack)
        small = rates(cases, repeats, tick)
    with ExitStack() as stack:
        world = build_world(load_scenario("ieee8500", **changes))
        cases = {
            "bare": environments.yardstick(world, world.scenario.steps // 6 + 2, stack),
            "one": environments.vector(world, 32, stack),
            "day": environments.daylight("ieee8500+day", 32, steps or _DAYLIGHT_STEPS, stack),
            "v1": environments.daylight("ieee8500+day", 32, steps or _DAYLIGHT_STEPS, stack, 1),
            "two": environments.vector(world, 32, stack, threads=2),
            "apart": side_by_side(*(environments.vector(world, 16, stack) for _ in range(2))),
        }
        large = rates(cases, repeats, tick)
    with ExitStack() as stack:
        scenario = load_scenario("metro100k-paper", **(changes and changes | _SMALL_METRO))
        world = build_world(scenario)
        metro = rates({"one": environments.single(world, stack, engine="batched")}, repeats, tick)["one"]
    rows = [
        Row("ieee123, one environment on OpenDSS", small["single"], "bare OpenDSS", small["bare"]),
        Row("ieee123, AsyncVectorEnv of 2 on OpenDSS", small["async"], "bare OpenDSS", small["bare"]),
        Row("ieee123, 256 environments, one thread", small["batch"], "bare OpenDSS", small["bare"]),
        Row("ieee123+day, 256 environments, one thread", small["day"], "bare OpenDSS", small["bare"]),
        Row("ieee123+day, the same on version 1", small["v1"], "version 0", small["day"]),
        Row("ieee8500, 32 environments, one thread", large["one"], "bare OpenDSS", large["bare"]),
        Row("ieee8500+day, 32 environments, one thread", large["day"], "bare OpenDSS", large["bare"]),
        Row("ieee8500+day, the same on version 1", large["v1"], "version 0", large["day"]),
        Row("ieee8500, 32 environments, two threads", large["two"], "one thread", large["one"]),
        Row("ieee8500, two separate batches of 16 at once", large["apart"], "one thread", large["one"]),
        Row(
            f"metro100k-paper, {len(world.network.nodes):,} nodes, one environment, batched engine",
            metro,
            "real time",
            1 / scenario.step_s,
        ),
    ]
    compared, remark = against_rival(repeats, tick)
    remarks = [remark, *(_memory(f"{name}+day") for name in ("ieee123", "ieee8500"))]
    if "torchrl" in small:
        case = "TorchRL's rollout on ieee123, 256 environments"
        rows.append(Row(case, small["torchrl"], "vector environment", small["batch"]))
    else:
        remarks.append(f"TorchRL is not installed. To time its rollout: {install_command('marl')}")
    return rows + compared, remarks


def _memory(scenario: str) -> str:
    world = build_world(load_scenario(scenario, steps=2))
    each = memory.bytes_each(world)
    per_node = each / len(world.network.nodes)
    return (
        f"Each further environment of {scenario} takes {each / 1e3:,.0f} kB, or {per_node:.0f} bytes a node."
    )


def against_rival(repeats: int, tick: Callable[[], None]) -> tuple[list[Row], str]:
    """The row of the solver against power-grid-model, if that is installed and agrees, and a remark."""
    if find_spec("power_grid_model") is None:
        return [], f"power-grid-model is not installed. To compare with it: {install_command('speed')}"
    with ExitStack() as stack:
        cases, difference_pu = rival.solvers(300, 256, stack)
        if not difference_pu <= 2 * rival.TOLERANCE_PU:
            return [], f"No comparison with power-grid-model: the voltages differ by {difference_pu:.0e} pu."
        solves = rates(cases, repeats, tick)
    best = max(rival.METHODS, key=solves.__getitem__)
    row = Row("solver alone, 900 nodes, 256 cold cases", solves[rival.OURS], "power-grid-model", solves[best])
    remark = f"power-grid-model's faster method was {best}; the voltages agree within {difference_pu:.0e} pu."
    return [row], remark
