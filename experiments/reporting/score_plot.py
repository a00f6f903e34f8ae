"""The figure of a benchmark's scores. Call it within `house_style`."""

import numpy as np
from matplotlib.figure import Figure

from feedergym.envs.arrays import Floats
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.score import Scores
from feedergym.experiments.reporting.looks import add_legend, look

_TICKS = (0, 0.5, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9995, 0.9999)
_POINTS = 600


def performance_profile(results: Results, scores: Scores) -> Figure:
    """The share of each controller's episodes that reach a score, on an axis that spreads those near 1."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    nines = np.linspace(0, _nines(np.array(_TICKS))[-1], _POINTS)
    for place, name in enumerate(scores.estimates):
        shares = (np.concatenate(scores.values[name])[:, None] >= 1 - 10**-nines).mean(axis=0)
        shares[1:][shares[:-1] == 0] = np.nan  # A curve ends where it meets the axis.
        own = name in results.challengers
        first_marker = 0 if own else _POINTS // 5 * place // len(scores.estimates)
        axes.plot(
            nines,
            100 * shares,
            lw=2.4 if own else 1.1,
            zorder=2 + own,
            markevery=(first_marker, _POINTS // 5),
            clip_on=False,
            **look(results, name, 5.5),
        )
    axes.set_xticks(_nines(np.array(_TICKS)), [f"{tick:g}" for tick in _TICKS])
    axes.set(xlim=(0, nines[-1]), ylim=(-3, 103), ylabel="episodes with at least this score (%)")
    axes.set_xlabel(f"score: 0 is no control, and 1 is {scores.top}")
    axes.grid(True)
    add_legend(figure, results, list(scores.estimates))
    return figure


def _nines(scores: Floats) -> Floats:
    return -np.log10(1 - scores)
