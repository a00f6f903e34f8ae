"""How a training method scores, with the uncertainty that comes from its training seeds."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from feedergym.baselines.learned import POLICY_FILE, load_policy
from feedergym.controllers import make_controller
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.benchmark.leaderboard import (
    CURTAILED,
    FAIRNESS,
    RETURN,
    UTILITY,
    VIOLATION,
    WITHIN,
    TableColumn,
)
from feedergym.experiments.episodes.batch_evaluation import evaluate, mean_of

_COLUMNS = WITHIN, VIOLATION, CURTAILED._replace(decimals=2), FAIRNESS, RETURN

Makers = list[Callable[[Any], Any]]
"""For each training seed, a function from an environment to the policy."""


def methods(laws: Sequence[str], runs: Sequence[Path], scenario: Scenario) -> list[tuple[str, Makers]]:
    """The built-in laws, and each training run with all of its seeds."""
    found: list[tuple[str, Makers]] = []
    for law in laws:
        make_controller(law, scenario)
        found.append((law, [partial(make_controller, law)]))
    for run in runs:
        paths = sorted(run.glob(f"seed-*/{POLICY_FILE}")) or [run]
        found.append((run.name, [load_policy(path).controller for path in paths]))
    return found


def columns(scenarios: Sequence[Scenario]) -> tuple[TableColumn, ...]:
    """Those of a table of these scenarios."""
    added = UTILITY if any(scenario.environment_version for scenario in scenarios) else ()
    return (*_COLUMNS[:-1], *added, RETURN)


def scores(world: World, makers: Makers, episodes: int, shown: Sequence[TableColumn] = _COLUMNS) -> list[str]:
    """A cell for each column, and then the number of episodes that diverged."""
    results = [evaluate(world, make, episodes) for make in makers]
    cells = [interval(column, [mean_of(seed, column.metric) for seed in results]) for column in shown]
    return [*cells, str(sum(bool(episode["power_flow_failed"]) for seed in results for episode in seed))]


def interval(column: TableColumn, values: Sequence[float]) -> str:
    """The mean, with the half-width of its 95% Student interval if there are several values."""
    known = [value for value in values if np.isfinite(value)]
    if len(known) < 2:
        return column.number(known[0]) if known else "–"
    half_width = stats.t.ppf(0.975, len(known) - 1) * stats.sem(known)
    return f"{column.number(float(np.mean(known)))} ± {column.number(half_width)}"
