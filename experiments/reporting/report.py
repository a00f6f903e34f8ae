"""A benchmark's tables and figures, and the self-contained page that shows them.

The page is the template ``report.html``, which escapes every name, path and message, and runs no script.
"""

import base64
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import World, build_world
from feedergym.experiments import pages
from feedergym.experiments.benchmark.estimates import FEWEST_EPISODES, RESAMPLES
from feedergym.experiments.benchmark.leaderboard import Results
from feedergym.experiments.benchmark.score import Scores
from feedergym.experiments.benchmark.table import Table, latex, markdown
from feedergym.experiments.episodes.find_controller import ORACLES
from feedergym.experiments.records import atomic_files, episode_record
from feedergym.experiments.records.episode_record import Record
from feedergym.experiments.reporting import comparison_plots, differences, plots, score_plot, tables

_MOST_TRACEBACKS = 20


class _Picture(NamedTuple):
    title: str
    caption: str
    base64_png: str


class _Section(NamedTuple):
    """A scenario's part of the page. Without a `world`, the `problem` says why some figures are missing."""

    name: str
    world: World | None
    problem: str
    leaderboard: Table
    paired: list[Table]
    sweep: list[Table]
    further: list[Table]
    pictures: list[_Picture]


def write_report(
    folder: Path,
    results: Results,
    worlds: Mapping[str, World],
    progress: Callable[[int], None] = lambda done: None,
    notes: Sequence[str] = (),
) -> None:
    """Write the CSV files, ``leaderboard.md``, ``leaderboard.tex``, ``figures/`` and ``report.html``.

    Args:
        worlds: Those already built, by scenario name. The others are rebuilt from their records.
        progress: Called with the number of scenarios drawn.
        notes: What the page says at its top.
    """
    scores, sections, profile = Scores(results), [], None
    score = scores.table()
    texts = {"results.csv": results.csv(results.scenarios), "score.csv": scores.csv()}
    texts["differences.csv"] = differences.differences_csv(results)
    if results.stresses:
        texts["degradation.csv"] = results.csv(list(results.stresses))
    for name, text in texts.items():
        atomic_files.write_atomically(folder / name, text)

    with plots.house_style():
        if score.rows:
            caption = (
                "A curve that lies higher and further right is better. Each further nine is a tenth of the "
                f"distance that is left to {scores.top}. A curve starts below 100% if some episodes are "
                "worse than no control."
            )
            figure = score_plot.performance_profile(results, scores)
            profile = _picture(folder / "figures" / "profile", "Performance profile", figure, caption, True)
        for name in results.scenarios:
            sections.append(_section(folder, results, name, worlds.get(name)))
            progress(len(sections))

    exported = [score] if score.rows else []
    exported += [table for each in sections for table in (each.leaderboard, *each.sweep, *each.paired)]
    atomic_files.write_atomically(folder / "leaderboard.md", markdown(exported))
    atomic_files.write_atomically(folder / "leaderboard.tex", latex(exported))
    page = _page(results, notes=notes, score=score, profile=profile, sections=sections)
    atomic_files.write_atomically(folder / "report.html", page)


def _page(results: Results, **parts: Any) -> str:
    own, every = results.own_records(), results.records()
    return pages.render(
        __package__,
        "report.html",
        episodes=len(own),
        split=own[0].header["scenario"]["split"],
        overview=list(tables.overview(results)) if len(results.scenarios) > 1 else [],
        failures=list(_failures(results)),
        commands=results.commands,
        made_with=_made_with(own),
        published_with=_made_with([record for record in every if results.is_published(record)]),
        edited=len({record.header["source_sha256"] for record in own}) > 1,
        definitions=tables.definitions(results),
        resamples=RESAMPLES,
        fewest_episodes=FEWEST_EPISODES,
        count=Counter,
        **parts,
    )


def _section(folder: Path, results: Results, name: str, world: World | None) -> _Section:
    finished = [record for record in results.own_records([name]) if record.metrics is not None]
    problem = ""
    if world is None and finished:
        try:
            world = build_world(load_scenario(finished[0].folder / episode_record.SCENARIO))
            if world.checksums != finished[0].header["checksums"]:
                raise InputError("The feeder's files have changed since these episodes ran.")
        except InputError as error:
            world, problem = None, str(error)
    return _Section(
        name,
        world,
        problem,
        results.leaderboard(name),
        differences.paired_tables(results, name),
        list(tables.sweep(results, name)),
        list(tables.further(results, name)),
        list(_pictures(folder, results, name, world, finished)) if finished else [],
    )


def _pictures(
    folder: Path, results: Results, name: str, world: World | None, finished: list[Record]
) -> Iterator[_Picture]:
    def path(kind: str) -> Path:
        return folder / "figures" / f"{atomic_files.file_name(name)}-{kind}"

    caption = "Means with 95% confidence intervals. Less curtailment at the same violation is better."
    figure = comparison_plots.trade_off(results, name)
    yield _picture(path("trade-off"), "Violation against curtailment", figure, caption, True)
    if world is None:
        return
    seeds = [record.key[2] for record in finished]
    seed = max(sorted(set(seeds)), key=seeds.count)
    courses = {record.key[1]: record.trajectory() for record in finished if record.key[2] == seed}
    caption = (
        f"Seed {seed} under each controller that ran. Reactive power counts what is absorbed and supplied."
    )
    figure = comparison_plots.timelines(world.scenario, courses)
    yield _picture(path("timelines"), "Voltages and power over time", figure, caption)
    whole = [c for c in results.ranking(name) if c in courses and not results.failures(name, c)]
    wanted = ["none", results.reference, *sorted(whole, key=lambda controller: controller in ORACLES)]
    if mapped := {c: courses[c] for c in [c for c in dict.fromkeys(wanted) if c in whole][:3]}:
        caption = f"Seed {seed} at a sunny moment, {plots.moment(next(iter(mapped.values())))}."
        if world.equipment is not None:
            caption += " Overloads, and the worst loading, are those of the whole episode."
        yield _picture(path("maps"), "Maps", comparison_plots.maps(world, mapped), caption)
    if results.sweep(name):
        caption = (
            "Means with 95% confidence intervals, set slightly apart. The delays inside clusters grow in "
            "proportion. The leftmost point is the scenario itself."
        )
        figure = comparison_plots.degradation(results, world.scenario)
        yield _picture(path("degradation"), "Degradation with delay and loss", figure, caption, True)


def _picture(path: Path, title: str, figure: Figure, caption: str, pdf: bool = False) -> _Picture:
    """Save a figure under a path that has no suffix yet."""
    atomic_files.write_atomically(path.with_suffix(".png"), png := plots.image(figure))
    if pdf:
        atomic_files.write_atomically(path.with_suffix(".pdf"), plots.image(figure, "pdf"))
    return _Picture(title, caption, base64.b64encode(png).decode())


def _failures(results: Results) -> Iterator[tuple[str, str]]:
    """Each failed episode of the folder in a line, with the end of its traceback if that is shown."""
    failed = [record for record in results.own_records() if record.header["status"] != "ok"]
    for place, record in enumerate(failed):
        path = record.folder / episode_record.TRACEBACK
        trace = path.read_text(encoding="utf-8")[-6000:] if place < _MOST_TRACEBACKS and path.exists() else ""
        yield "{}, {}, seed {}: {:.300}".format(*record.key, record.header["failure"]), trace


def _made_with(records: list[Record]) -> list[str]:
    """The distinct versions and engines of these records."""
    lines = (
        ", ".join(f"{name} {version}" for name, version in record.header["versions"].items())
        + f"; engine: {record.header['engine']}"
        for record in records
    )
    return list(dict.fromkeys(lines))
