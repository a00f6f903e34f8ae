"""What the environment costs against the size of its circuit, beside plain OpenDSS.

Times are the processor's, so other work on the machine counts for little. On Windows, steps and solves are
timed by the wall clock.
"""

import sys
import time
from contextlib import closing

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.errors import PowerFlowError
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios import Scenario
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.stopwatch import thread_seconds
from feedergym.experiments.paper.findings import Claim, Columns, Findings
from feedergym.experiments.paper.step_test import StepTest, step_test

_SOLVES = 10


def ready(scenario: Scenario) -> tuple[VoltageControlEnv, float]:
    """An environment, and the seconds from its scenario to its first observation."""
    start = time.process_time()
    env = VoltageControlEnv(scenario)
    env.reset(seed=0)
    return env, time.process_time() - start


def measure(scenario: Scenario) -> Columns:
    """The costs of an episode under ``coordinated``."""
    env, ready_s = ready(scenario)
    with closing(env):
        return of(env, step_test(env, "coordinated"), ready_s)


def of(env: VoltageControlEnv, test: StepTest, ready_s: float) -> Columns:
    """The costs of the episode that `env` has just run. It is closed, to make room for the bare circuit."""
    memory_gb, script = _peak_memory_gb(), env.simulation.final_script()
    env.close()
    moved_s, unchanged_s = _bare_solves_s(script)
    return {
        "nodes": len(env.world.network.nodes),
        "agents": len(env.world.inverters),
        "ready_s": ready_s,
        "process_peak_gb": memory_gb,
        "step_s": test.step_cpu_s,
        "step_and_controller_s": test.step_cpu_s + test.controller_cpu_s,
        "bare_solve_s": moved_s,
        "bare_solve_unchanged_s": unchanged_s,
    }


def findings(table: Columns) -> Findings:
    """The paper's claim that the method scales, from the cost per node of each circuit."""
    per_node = 1e6 * table["step_and_controller_s"] / table["nodes"]
    costs = (f"{us:.1f} µs a node at {n:,}" for us, n in zip(per_node, table["nodes"], strict=True))
    claim = Claim(
        "The method scales",
        f"a step takes {', '.join(costs)}",
        "the cost per node at the largest size is under 3 times the least",
        per_node[-1] < 3 * per_node.min(),
        "the largest circuit outgrows the processor's caches, in OpenDSS as in our layers",
    )
    return Findings([claim], {"cost": _figure(table)}, {"cost": table})


def _peak_memory_gb() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def _bare_solves_s(text: str) -> tuple[float, float]:
    """The median ``Solve`` at the engine's tolerance, after a slight change of load and after none."""
    commands = [line for line in text.splitlines()[1:] if line and not line.startswith("!")]
    dss, seconds = context.acquire(), []
    try:
        context.run(dss, Script("the last operating point", (*commands, "Set Tolerance=1e-6")))
        for solve in range(2 * _SOLVES):
            if solve % 2 == 0:
                dss.Solution.LoadMult(1.0 if solve % 4 else 1.001)
            with context.our_switches:  # Setting them is no part of a bare solve.
                start = thread_seconds()
                dss.Solution.Solve()
                seconds.append(thread_seconds() - start)
            if not dss.Solution.Converged():
                raise PowerFlowError("Plain OpenDSS does not solve the episode's last operating point.")
    finally:
        context.release(dss)
    moved_s, unchanged_s = np.median(np.reshape(seconds, (-1, 2)), axis=0)
    return moved_s, unchanged_s


def _figure(table: Columns) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    step, start = figure.subplots(1, 2, sharex=True)
    nodes = table["nodes"]
    for key, label, style, colour in (
        ("step_and_controller_s", "step and controller", "o-", "#15803d"),
        ("step_s", "step", "o--", "#1d4ed8"),
        ("bare_solve_s", "bare OpenDSS solve", "s-", "0.3"),
        ("bare_solve_unchanged_s", "the same, nothing changed", "s:", "0.6"),
    ):
        step.semilogx(nodes, 1e6 * table[key] / nodes, style, ms=4, color=colour, label=label)
    start.semilogx(nodes, 1e3 * table["ready_s"] / nodes, "o-", ms=4, color="#15803d")
    step.set(title="(a) One step", ylabel="processor time per node (µs)")
    start.set(title="(b) From scenario to first observation", ylabel="processor time per node (ms)")
    for axes in step, start:
        axes.set(xlabel="nodes", ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.set_xticks(nodes, [f"{count:,}" for count in nodes])
        axes.grid()
    figure.legend(loc="outside lower center", ncols=4)
    return figure
