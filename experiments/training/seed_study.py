"""How a training method scores, with the uncertainty that comes from its training seeds."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
from scipy import stats

from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.benchmark.columns import (
    CURTAILED,
    FAIRNESS,
    RETURN,
    UTILITY,
    VIOLATION,
    WITHIN,
    TableColumn,
)
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.episodes.metrics import Metrics
from feedergym.experiments.runner import run_episode

_REACTIVE = TableColumn("reactive_kvarh", "Reactive (kvarh)")
BESIDE = (FAIRNESS, _REACTIVE, *UTILITY)
"""The columns that tell what a return has cost customers and equipment."""


def columns(scenarios: Sequence[Scenario]) -> tuple[TableColumn, ...]:
    """Those of a table of these scenarios."""
    equipped = any(scenario.environment_version for scenario in scenarios)
    live = any(scenario.feeder.controls == "live" for scenario in scenarios)
    added = [column for column in UTILITY if equipped or (live and column.metric == "tap_operations")]
    return WITHIN, VIOLATION, CURTAILED._replace(decimals=2), FAIRNESS, _REACTIVE, *added, RETURN


def scores(world: World, seeds: Sequence[Entrant], episodes: int, shown: Sequence[TableColumn]) -> list[str]:
    """A cell for each column, and then the number of episodes that diverged."""
    results = [_played(world, entrant, episodes) for entrant in seeds]
    cells = [interval(column, [mean_of(seed, column.metric) for seed in results]) for column in shown]
    return [*cells, str(sum(bool(episode["power_flow_failed"]) for seed in results for episode in seed))]


def _played(world: World, entrant: Entrant, episodes: int) -> list[Metrics]:
    if entrant.takes_batches:
        return evaluate(world, entrant, episodes)
    with closing(VoltageControlEnv(world, engine="batched")) as env:
        return [run_episode(env, entrant, seed, traced_agents=0).metrics for seed in range(episodes)]


def interval(column: TableColumn, values: Sequence[float]) -> str:
    """The mean, with the half-width of its 95% Student interval if there are several values."""
    known = [value for value in values if np.isfinite(value)]
    if len(known) < 2:
        return column.number(known[0]) if known else "–"
    half_width = stats.t.ppf(0.975, len(known) - 1) * stats.sem(known)
    return f"{column.number(float(np.mean(known)))} ± {column.number(half_width)}"
