"""A study in words: what was done, what it found, and what the reader should know."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.world import World
from feedergym.experiments.hosting import tables
from feedergym.experiments.hosting.gauges import RATING, WORSE_LOADING, WORSE_PU, Gauges, reading_text
from feedergym.experiments.hosting.study import UNCONTROLLED, Study
from feedergym.experiments.hosting.trial import Trial
from feedergym.experiments.inspection.wording import counted, some

HEADINGS = "Controller", "Penetration", "Range of draws", "PV (kW)", "Gain (kW)", "Limited by", "Where"


def percent(share: float) -> str:
    """To a tenth of a per cent, without a trailing zero."""
    return f"{100 * share:,.1f}".removesuffix(".0") + "%"


def summary(study: Study) -> list[tuple[str, ...]]:
    """The cells under `HEADINGS`. A figure at the upper end of the search is only a lower bound."""
    rows = tables.capacities(study)
    lines: list[tuple[str, ...]] = []
    open_ended = {row["controller"] for row in rows if row["limited_by"] == tables.SEARCH_LIMIT}
    for row in rows:
        name = row["controller"]
        if row["limited_by"] == tables.ERROR:
            lines.append((name, "–", "–", "–", "–", tables.ERROR, ""))
            continue
        bound = "at least " * (name in open_ended)
        ends = dict.fromkeys(percent(row[f"penetration_{end}"]) for end in ("lowest", "highest"))
        spread = " to ".join(ends) + " or more" * bool(row["draws_at_search_limit"])
        gain = (
            f"{bound}{row['gain_kw']:+,.0f}" if "gain_kw" in row and UNCONTROLLED not in open_ended else "–"
        )
        figures = bound + percent(row["penetration"]), spread, f"{bound}{row['pv_kw']:,.0f}", gain
        lines.append((name, *figures, row["limited_by"], row["where"]))
    return lines


def limits(study: Study) -> Iterator[tuple[str, str]]:
    """Each controller's name, with sentences on what gives way in its median draw."""
    for capacity, row in zip(study.capacities, tables.capacities(study), strict=True):
        if capacity.error is not None:
            yield capacity.controller, f"It failed, and has no figure. {row['detail']}"
            continue
        text = f"It holds at {percent(row['penetration'])}, where the search ends."
        if row["fails_at"] is not None:
            text = f"At {percent(row['fails_at'])}, {row['detail']}."
        kinds = Counter(_kind(search.failed) for search in capacity.searches)
        if len(kinds) > 1:
            text += f" Its draws end on {', '.join(f'{kind} ({n})' for kind, n in kinds.most_common())}."
        if again := [search for search in capacity.searches if search.bracket.held_again]:
            first = again[0].bracket
            text += (
                f" More PV is not always worse: in draw {again[0].draw} it fails at "
                f"{percent(first.failed or 0)} and holds again at {percent(first.held_again or 0)}."
            )
        yield capacity.controller, text


def cautions(study: Study) -> Iterator[str]:
    """What qualifies the figures."""
    scenario = study.growth.world.scenario
    if open_ended := [each.controller for each in study.finished if each.ranked[-1].failed is None]:
        yield (
            f"In one draw or more, the search ended at {percent(study.extent.top)} before it found a limit "
            f"for {some(open_ended)}. Raise --max-penetration, and repeat the command."
        )
    yield from _without_pv(study)
    if free := int((~study.equipment.enforced).sum()):
        yield (
            f"The ratings of {free:,} of {len(study.equipment.enforced):,} lines and transformers are only "
            f"OpenDSS's defaults, and are not enforced. {_default_overloads(study)} To enforce a rating, "
            "state it in the model or in feeder.commands."
        )
    if not scenario.environment_version and RATING in {row["limited_by"] for row in tables.draws(study)}:
        yield "On version 0, controllers hear nothing of loadings. With --environment-version 1 they do."
    if scenario.feeder.path and (scenario.demand.source, scenario.demand.scale) == ("constant", 1):
        yield (
            "Loads stay at the model's snapshot. If that is the peak, the feeder may take less PV at a light "
            "midday load: set demand.scale in a scenario file, which `feedergym inspect` writes."
        )
    if scenario.storage and (scenario.storage.count or not scenario.storage.sites):
        yield "Batteries that the scenario puts beside PV systems grow with them."
    if study.fallback:
        yield study.fallback
    if study.folder.source_changed:
        yield "feedergym has been edited since this study was begun. To run every trial anew, delete trials/."


def method(study: Study) -> Iterator[str]:
    """What the figures mean."""
    growth, criteria, scenario = study.growth, study.criteria, study.growth.world.scenario
    whole = "the model's load" if growth.customers else "the scenario's own PV, for want of any load"
    yield f"Penetration is peak PV power over {whole}, {growth.load_kw:,.0f} kW. {_growth(study)}"
    draws = f"the median of {study.extent.draws} draws" if study.extent.draws > 1 else "that of one draw"
    yield (
        f"The figure is {draws}. A draw has "
        f"{'its own placement and ' * growth.varies}{counted(study.episodes, 'episode')} of "
        f"{_duration(scenario)} from the {scenario.split} split, on version {scenario.environment_version} "
        "of the environment."
    )
    band = f"{scenario.limits.v_min_pu:g} to {scenario.limits.v_max_pu:g} pu"
    trips = " no inverter trips," * bool(scenario.inverters and scenario.inverters.trips)
    yield (
        f"A controller holds if PV breaks a limit ({band}, and every stated rating) for at most "
        f"{percent(criteria.time_outside)} of each episode,{trips} every power flow converges, and at most "
        f"{percent(criteria.curtailment)} of the energy is curtailed."
        + f" The first {criteria.settling_s:g} s of an episode are not judged."
        * bool(criteria.settling_s)
    )


def notes(world: World) -> list[str]:
    """What was assumed about the feeder, but for its ratings, of which `cautions` says more."""
    return [note for note in world.notes if not (world.equipment and note in world.equipment.notes)]


def scenario_description(study: Study, penetration: float, uncontrolled: Trial) -> str:
    """What the scenario file that a study writes is good for."""
    draw = f", in the first of {study.extent.draws} draws" * (study.extent.draws > 1)
    text = f"{study.growth.world.scenario.name} at {percent(penetration)} penetration{draw}. "
    if uncontrolled.limit is None:
        return text + "It needs no control, and no rung above it has both a power flow and a broken limit."
    held = [
        each.controller
        for each in study.finished
        if penetration in each.searches[0].trials and each.searches[0].trials[penetration].holds
    ]
    verdict = (
        f"It is held by {some(held)}." if held else "It is beyond the capacity of every controller tried."
    )
    return f"{text}Without control, {uncontrolled.limit.detail}. {verdict}"


def _kind(failed: Trial | None) -> str:
    return failed.limit.kind if failed and failed.limit else f"the {tables.SEARCH_LIMIT}"


def _without_pv(study: Study) -> Iterator[str]:
    """What is beyond a limit without PV, and what is so near one that any PV may pass it."""
    if broken := tables.base_violations(study):
        worst = {row["limit"]: row for row in reversed(broken)}
        listed = "; ".join(
            f"{row['where']} at {reading_text(kind, row['worst'])}" for kind, row in worst.items()
        )
        yield (
            f"Without any PV, {counted(len(broken), 'limit is', 'limits are')} already broken. The worst: "
            f"{listed}. These count only where PV deepens them by more than {WORSE_PU:g} pu, or by "
            f"{WORSE_LOADING:.0%} of a rating. base_violations.csv lists them."
        )
    ends = (search.failed and search.failed.limit for each in study.finished for search in each.searches)
    if cramped := sorted({limit.where for limit in ends if limit and limit.cramped}):
        yield (
            f"Searches end at places that have next to no room even without PV: {some(cramped)}. Where that "
            "is a voltage, changing a regulator's or the source's set-point in feeder.commands may make room "
            "for far more PV."
        )


def _default_overloads(study: Study) -> str:
    """Which default ratings are passed without PV, and at the capacities that were found."""
    gauges = Gauges(study.growth.world, study.equipment)
    peaks = np.concatenate([base.peaks for base in study.baselines]).max(axis=0)
    cases = {"without PV": gauges.default_overloads(peaks)}
    for each in study.finished:
        if held := each.median.held:
            cases[f"at the capacity of {each.controller}"] = held.default_overloads
    passed = [
        f"{len(over):,} {case}, up to {max(over.values()):.0%} on {max(over, key=over.__getitem__)}"
        for case, over in cases.items()
        if over
    ]
    return f"Of these, the feeder passes {'; '.join(passed)}." if passed else "No capacity passes one."


def _growth(study: Study) -> str:
    growth = study.growth
    if growth.mode == "scale":
        return "All of the scenario's PV systems grow in proportion, with their inverters."
    spread = f"{growth.drawn:,} of its {counted(growth.customers, 'customer')}, in proportion to load."
    if not growth.fixed_kw:
        return f"PV goes to {spread}"
    return (
        f"Every figure includes the {growth.fixed_kw:,.0f} kW ({percent(growth.fixed_kw / growth.load_kw)}) "
        f"of PV that it already has, which are scaled down below that. Further PV goes to {spread}"
    )


def _duration(scenario: Scenario) -> str:
    duration_s = scenario.steps * scenario.step_s
    unit_s, unit = (3600, "h") if duration_s >= 7200 else (60, "min") if duration_s >= 120 else (1, "s")
    return f"{duration_s / unit_s:.3g} {unit}"
