"""How each controller is drawn in a benchmark's figures."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.reporting import plots

# A family shares a shape, and each controller keeps its look from one report to the next.
_LOOKS = {
    "none": ("#6b7280", "X"),
    "q": ("#56b4e9", "o"),
    "coordinated": ("#0050a0", "o"),
    "as-printed": ("#a78bfa", "o"),
    "adaptive": ("#d62728", "D"),
    "adaptive-v1": ("#6d28d9", "D"),
    "feedback": ("#0891b2", "d"),
    "local": ("#92400e", "s"),
    "power-factor": ("#bdb76b", "s"),
    "volt-var": ("#e6b800", "s"),
    "volt-var-watt": ("#d9730d", "s"),
    "ppo": ("#009e73", "^"),
    "sac": ("#84cc16", "v"),
    "residual": ("#cc5fa7", ">"),
    "generalist": ("#064e3b", "H"),
    "generalist-v1": ("#16a34a", "H"),
    "oracle": ("#000000", "*"),
    "oracle-equal": ("#8c564b", "*"),
}
_RINGED = ("q", "volt-var", "oracle-equal")
"""Drawn hollow and larger, since each often falls on the very same point as a relative."""
_OTHER_COLOURS = ("#e6007e", "#7f1d1d", "#0f766e", "#fb7185", "#4d7c0f", "#334155", "#2563eb")
_OTHER_MARKERS = "Pph<8"


def look(results: Results, controller: str, size: float = 7) -> dict[str, Any]:
    """The colour and marker of a controller's line."""
    if controller in _LOOKS:
        colour, marker = _LOOKS[controller]
    else:
        place = [name for name in results.controllers if name not in _LOOKS].index(controller)
        colour, marker = (
            _OTHER_COLOURS[place % len(_OTHER_COLOURS)],
            _OTHER_MARKERS[place % len(_OTHER_MARKERS)],
        )
    size *= 1.6 if marker == "*" else 1
    if controller in _RINGED:
        return {"color": colour, "marker": marker, "markersize": 1.5 * size, "mfc": "none", "mew": 1.2}
    return {"color": colour, "marker": marker, "markersize": size, "mec": "white", "mew": 0.5}


def add_legend(figure: Figure, results: Results, controllers: list[str]) -> None:
    """Name the controllers to the right of a figure, with the marks that they have in tables."""
    handles = [Line2D([], [], ls="", **look(results, controller)) for controller in controllers]
    # A leading _ would hide the entry.
    labels = [f" {plots.label(name)} {results.row(name, []).mark}" for name in controllers]
    figure.legend(handles, labels, loc="outside right center", handletextpad=0, ncols=1 + len(handles) // 20)
