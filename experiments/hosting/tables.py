"""A study's results as rows of named values, which the CSV files, the terminal and the report all show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feedergym.experiments.hosting.gauges import RATING, Gauges
from feedergym.experiments.hosting.study import UNCONTROLLED, Search, Study
from feedergym.experiments.records import atomic_files

Row = dict[str, Any]
SEARCH_LIMIT, ERROR = "search limit", "error"

CAPACITIES = (
    "controller", "penetration", "pv_kw", "limited_by", "where", "penetration_lowest", "penetration_highest",
    "pv_kw_lowest", "pv_kw_highest", "draws_at_search_limit", "gain_kw", "curtailed_fraction", "fails_at",
    "holds_again_at", "detail",
)  # fmt: skip
DRAWS = (
    "controller", "draw", "penetration", "pv_kw", "limited_by", "where", "curtailed_fraction", "fails_at",
    "holds_again_at", "detail",
)  # fmt: skip
TRIALS = (
    "controller", "draw", "penetration", "pv_kw", "holds", "limited_by", "where", "time_outside",
    "curtailed_fraction", "v_min_pu", "v_max_pu", "max_loading", "reactive_kvar",
)  # fmt: skip
BASE_VIOLATIONS = "limit", "where", "worst", "time_outside"


def csv_text(headings: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    """These columns of the rows, with numbers to seven digits. A value that a row lacks is left empty."""
    cells = ([row.get(heading) for heading in headings] for row in rows)
    rounded = ([float(f"{cell:.7g}") if isinstance(cell, float) else cell for cell in row] for row in cells)
    return atomic_files.csv_text(headings, rounded)


def capacities(study: Study) -> list[Row]:
    """A row for each controller: its median draw, with the range of all of them."""
    medians = {capacity.controller: capacity.median.bracket.held for capacity in study.finished}
    rows, load_kw = [], study.growth.load_kw
    for capacity in study.capacities:
        name = capacity.controller
        if capacity.error is not None:
            rows.append({"controller": name, "limited_by": ERROR, "detail": str(capacity.error)})
            continue
        row = _search_row(study, name, capacity.median)
        for end, search in ("lowest", capacity.ranked[0]), ("highest", capacity.ranked[-1]):
            row |= {f"penetration_{end}": search.bracket.held, f"pv_kw_{end}": search.bracket.held * load_kw}
        row["draws_at_search_limit"] = sum(search.failed is None for search in capacity.searches)
        if UNCONTROLLED in medians and name != UNCONTROLLED:
            row["gain_kw"] = (medians[name] - medians[UNCONTROLLED]) * load_kw
        rows.append(row)
    return rows


def draws(study: Study) -> list[Row]:
    """A row for each controller in each draw."""
    return [
        _search_row(study, each.controller, search) for each in study.finished for search in each.searches
    ]


def trials(study: Study) -> list[Row]:
    """A row for each penetration that a search tried."""
    return [
        dict(trial)
        | {"controller": each.controller, "draw": search.draw, "penetration": penetration}
        | {"holds": int(trial.holds)}
        | ({"limited_by": trial.limit.kind, "where": trial.limit.where} if trial.limit else {})
        for each in study.finished
        for search in each.searches
        for penetration, trial in search.trials.items()
    ]


def base_violations(study: Study) -> list[Row]:
    """A row for each limit that is broken without PV: voltages and then ratings, each worst first."""
    gauges = Gauges(study.growth.world, study.equipment)
    peaks = np.concatenate([base.peaks for base in study.baselines])
    worst, steps = peaks.max(axis=0), np.sum([base.steps_outside for base in study.baselines], axis=0)
    broken, rows = np.flatnonzero(worst > gauges.limits), []
    for gauge in broken[np.argsort((gauges.limits - worst)[broken], kind="stable")]:
        kind, where, _ = gauges.describe(gauge)
        share = steps[gauge] / (len(peaks) * gauges.world.scenario.steps)
        rows.append({"limit": kind, "where": where, "worst": abs(worst[gauge]), "time_outside": share})
    return sorted(rows, key=lambda row: row["limit"] == RATING)


def _search_row(study: Study, controller: str, search: Search) -> Row:
    limit, top = search.failed and search.failed.limit, study.extent.top
    return {
        "controller": controller,
        "draw": search.draw,
        "penetration": search.bracket.held,
        "pv_kw": search.bracket.held * study.growth.load_kw,
        "limited_by": limit.kind if limit else SEARCH_LIMIT,
        "where": limit.where if limit else "",
        "curtailed_fraction": search.held and search.held.curtailed_fraction,
        "fails_at": search.bracket.failed,
        "holds_again_at": search.bracket.held_again,
        "detail": limit.detail if limit else f"it still holds at {100 * top:g}%, where the search ends",
    }
