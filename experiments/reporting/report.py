"""A benchmark's tables and figures, and the self-contained page that shows them.

Every name, path and message passes through `escape` on its way into the page, which runs no script.
"""

import base64
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from matplotlib.figure import Figure

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import World, build_world
from feedergym.experiments.benchmark.leaderboard import (
    COMPLIANCE,
    CURTAILED,
    FAIRNESS,
    GAP,
    RESAMPLES,
    WITHIN,
    Estimate,
    Results,
    TableColumn,
)
from feedergym.experiments.episodes.find_controller import ORACLES
from feedergym.experiments.episodes.metrics import METRICS
from feedergym.experiments.episodes.utility_metrics import OPERATIONS_OF, UTILITY_METRICS
from feedergym.experiments.records import atomic_files, episode_record
from feedergym.experiments.reporting import comparison_plots, plots

_FURTHER = (
    TableColumn("worst_v_min", "Lowest (pu)", 1, 3),
    TableColumn("worst_v_max", "Highest (pu)", 1, 3),
    TableColumn("settling_time_s", "Settling (s)"),
    TableColumn("losses_kwh", "Losses (kWh)"),
    TableColumn("reactive_kvarh", "Reactive (kvarh)"),
    TableColumn("tap_operations", "Tap operations", 1, 1),
    TableColumn("messages", "Messages", 1, 0),
    TableColumn("inference_error_pu", "Inference error (pu)", 1, 4),
)
_FURTHER_UTILITY = (
    COMPLIANCE,
    TableColumn("max_unenforced_loading", "Worst loading, not enforced (%)", 100, 0),
    TableColumn("max_unbalance", "Worst unbalance (%)", 100, 2),
    TableColumn("battery_throughput_kwh", "Battery throughput (kWh)"),
    TableColumn("regulator_operations", "Tap steps", 1, 1),
    TableColumn("capacitor_operations", "Capacitor switchings", 1, 1),
    TableColumn("max_device_operations", "Operations of the busiest device", 1, 1),
)
_MOST_TRACEBACKS = 20


def write_report(
    folder: Path,
    results: Results,
    worlds: Mapping[str, World],
    progress: Callable[[int], None] = lambda done: None,
) -> None:
    """Write ``results.csv``, ``leaderboard.md``, ``figures/`` and ``report.html``.

    Args:
        worlds: Those already built, by scenario name. The others are rebuilt from their records.
        progress: Called with the number of scenarios drawn.
    """
    atomic_files.write_atomically(folder / "results.csv", results.csv(results.scenarios))
    if results.stresses:
        atomic_files.write_atomically(folder / "degradation.csv", results.csv(list(results.stresses)))
    atomic_files.write_atomically(folder / "leaderboard.md", results.markdown())
    body = [*_opening(results)]
    for place, name in enumerate(results.scenarios):
        body.append(f'<h2 id="scenario-{place}">{escape(name)}</h2>')
        with plots.house_style():
            body += _scenario_section(folder, results, name, worlds.get(name))
        progress(place + 1)
    body += [*_failures(results), *_method(results)]
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f'<link rel="icon" href="data:,"><title>feedergym benchmark</title>'
        f"<style>{style}</style></head><body>"
    )
    atomic_files.write_atomically(folder / "report.html", "\n".join([head, *body, "</body></html>\n"]))


def _opening(results: Results) -> Iterator[str]:
    cells = results.records()
    failed = sum(record.header["status"] != "ok" for record in cells)
    yield "<h1>feedergym benchmark</h1>"
    yield (
        f"<p>{len(cells):,} episodes of the {escape(cells[0].header['scenario']['split'])} split. "
        "A seed gives every controller the same sun, loads and packet losses.</p>"
    )
    links = [f'<a href="#scenario-{i}">{escape(name)}</a>' for i, name in enumerate(results.scenarios)]
    yield f'<nav>{"".join(links)}<a href="#method">Method</a></nav>'
    if failed:
        yield f'<p class="warning"><a href="#failures">{failed} of the episodes failed.</a></p>'
    if len(results.scenarios) > 1:
        yield "<h3>Overview</h3>"
        yield '<p class="note">Time within limits (%), and below it the energy curtailed.</p>'
        rows = [(c, [_tile(results, s, c) for s in results.scenarios]) for c in results.controllers]
        yield _table(["Controller", *results.scenarios], rows, kind="overview")


def _tile(results: Results, scenario: str, controller: str) -> str:
    within, curtailed = (results.estimate(scenario, controller, c.metric) for c in (WITHIN, CURTAILED))
    failed = results.failures(scenario, controller)
    note = f"{failed} failed" if failed else f"{CURTAILED.text(curtailed)}% curtailed" if curtailed else ""
    shade = f' style="background:rgba(56,152,220,{0.45 * within.mean**3:.2f})"' if within else ""
    return f"<td{shade}>{WITHIN.text(within)}<small>{note}</small></td>"


def _scenario_section(folder: Path, results: Results, name: str, world: World | None) -> Iterator[str]:
    finished = [record for record in results.records([name]) if record.metrics is not None]
    if world is None and finished:
        try:
            world = build_world(load_scenario(finished[0].folder / episode_record.SCENARIO))
            if world.checksums != finished[0].header["checksums"]:
                raise InputError("The feeder's files have changed since these episodes ran.")
        except InputError as error:
            world = None
            yield f'<p class="warning">Some figures are left out. {escape(str(error))}</p>'
    if world is not None:
        yield from _description(world)
    yield from _leaderboard(results, name)
    if not finished:
        return

    def show(kind: str, title: str, figure: Figure, caption: str, pdf: bool = False) -> str:
        path, png = folder / "figures" / f"{atomic_files.file_name(name)}-{kind}.png", plots.image(figure)
        atomic_files.write_atomically(path, png)
        if pdf:
            atomic_files.write_atomically(path.with_suffix(".pdf"), plots.image(figure, "pdf"))
        return (
            f'<h3>{title}</h3><figure><img alt="{title}: {escape(name)}" src="data:image/png;base64,'
            f'{base64.b64encode(png).decode()}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    caption = "Means with 95% confidence intervals. Less curtailment at the same violation is better."
    yield show(
        "trade-off", "Violation against curtailment", comparison_plots.trade_off(results, name), caption, True
    )
    if world is None:
        return
    seeds = [record.key[2] for record in finished]
    seed = max(sorted(set(seeds)), key=seeds.count)
    courses = {record.key[1]: record.trajectory() for record in finished if record.key[2] == seed}
    caption = (
        f"Seed {seed} under each controller. Reactive power counts what is absorbed and what is supplied."
    )
    yield show(
        "timelines",
        "Voltages and power over time",
        comparison_plots.timelines(world.scenario, courses),
        caption,
    )
    whole = [c for c in results.ranking(name) if c in courses and not results.failures(name, c)]
    wanted = ["none", results.reference, *sorted(whole, key=lambda controller: controller in ORACLES)]
    if mapped := {c: courses[c] for c in [c for c in dict.fromkeys(wanted) if c in whole][:3]}:
        caption = f"Seed {seed} at a sunny moment, {plots.moment(next(iter(mapped.values())))}."
        if world.equipment is not None:
            caption += " Overloads, and the worst loading, are those of the whole episode."
        yield show("maps", "Maps", comparison_plots.maps(world, mapped), caption)
    title = "Degradation with delay and loss"
    if any(stress.base == name for stress in results.stresses.values()):
        caption = (
            "Means with 95% confidence intervals, set slightly apart. The delays inside clusters grow in "
            "proportion. The leftmost point is the scenario itself."
        )
        yield show("degradation", title, comparison_plots.degradation(results, world.scenario), caption, True)
    else:
        yield (
            f'<h3>{title}</h3><p class="note">Not run. To sweep the delays and the packet loss, add '
            "<code>--stress</code> to <code>feedergym benchmark</code>, with the same <code>--out</code>.</p>"
        )


def _description(world: World) -> Iterator[str]:
    scenario, links = world.scenario, world.scenario.communication
    kinds = Counter(world.inverters.agent_kinds)
    solar, others = kinds.pop("pv"), ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    if scenario.description:
        yield f"<p>{escape(scenario.description)}</p>"
    yield (
        f'<p class="note">{len(world.network.nodes):,} nodes, {solar:,} inverters with '
        f"{world.inverters.peak_kw.sum():,.0f} kW, {len(world.plan.clusters)} clusters. "
        f"{scenario.steps:,} steps of {scenario.step_s:g} s; "
        f"limits {scenario.limits.v_min_pu:g} to {scenario.limits.v_max_pu:g} pu; "
        f"{scenario.feeder.controls} regulators; delays of {links.node_delay_s:g} s and "
        f"{links.cluster_delay_s:g} s; {links.packet_loss:.0%} packet loss.</p>"
    )
    if (equipment := world.equipment) is not None:
        yield (
            f'<p class="note">Version 1. The ratings of {equipment.enforced.sum():,} of '
            f"{len(equipment.enforced):,} branches are enforced. Further agents: {others or 'none'}.</p>"
        )
    if count := len(world.base_violations):
        yield f'<p class="warning">Without any PV, the feeder already violates at {count} of its nodes.</p>'


def _leaderboard(results: Results, name: str) -> Iterator[str]:
    ranked, columns, reference = results.ranking(name), results.columns(name), results.reference
    yield '<h3>Leaderboard</h3><p class="note">Means with 95% confidence intervals, in order of return.</p>'
    rows = []
    for controller in ranked:
        cells = [_cell(column, results.estimate(name, controller, column.metric)) for column in columns]
        rows.append((controller, [*cells, f"<td>{results.episodes(name, controller)}</td>"]))
    yield _table(["Controller", *(column.heading for column in columns), "Episodes"], rows, reference)
    if caveat := results.caveat(name):
        yield f'<p class="warning">{escape(caveat)}</p>'
    if reference in ranked and len(ranked) > 1:
        yield (
            f'<h3>Paired differences from {escape(reference)}</h3><p class="note">Episode by episode. '
            'Where the interval excludes zero, ✓ is <span class="better">better</span> and ✗ is '
            '<span class="worse">worse</span>.</p>'
        )
        paired = [column for column in columns if column not in (GAP, FAIRNESS)]
        rows = [
            (c, [_cell(column, results.difference(name, c, column.metric), True) for column in paired])
            for c in ranked
            if c != reference
        ]
        yield _table(["Controller", *(c.heading.replace("%", "points") for c in paired)], rows)
    further = {
        "Further metrics": _FURTHER,
        "Quality of supply and use of equipment": _FURTHER_UTILITY if results.on_version_1([name]) else (),
        "Operations of each device": tuple(
            TableColumn(key, key.removeprefix(OPERATIONS_OF), 1, 1) for key in results.device_metrics([name])
        ),
    }
    for title, shown in further.items():
        if shown:
            rows = [(c, [_further_cell(results, name, c, column) for column in shown]) for c in ranked]
            table = _table(["Controller", *(column.heading for column in shown)], rows, reference)
            yield f"<details><summary>{title}</summary>{table}</details>"


def _cell(column: TableColumn, estimate: Estimate | None, paired: bool = False) -> str:
    text = column.text(estimate, paired)
    if paired and estimate and estimate.episodes > 1 and estimate.low * estimate.high > 0:
        kind, mark = ("better", "✓") if estimate.mean * column.better > 0 else ("worse", "✗")
        text = f'<span class="{kind}">{mark} {text}</span>'
    return f"<td>{text}<small>{column.interval(estimate, paired)}</small></td>"


def _further_cell(results: Results, name: str, controller: str, column: TableColumn) -> str:
    estimate, episodes = (
        results.estimate(name, controller, column.metric),
        len(results.cells(name, controller)),
    )
    if estimate is not None and estimate.episodes < episodes:
        return f"<td>{column.text(estimate)}<small>in {estimate.episodes} of {episodes}</small></td>"
    return _cell(column, estimate)


def _failures(results: Results) -> Iterator[str]:
    failed = [record for record in results.records() if record.header["status"] != "ok"]
    if failed:
        yield '<h2 id="failures">Failed episodes</h2>'
    for place, record in enumerate(failed):
        summary = escape("{}, {}, seed {}: {:.300}".format(*record.key, record.header["failure"]))
        path = record.folder / episode_record.TRACEBACK
        if place < _MOST_TRACEBACKS and path.exists():
            text = escape(path.read_text(encoding="utf-8")[-6000:])
            yield f"<details><summary>{summary}</summary><pre>{text}</pre></details>"
        else:
            yield f"<p>{summary}</p>"


def _method(results: Results) -> Iterator[str]:
    cells = results.records()
    yield '<h2 id="method">Method</h2>'
    yield f"<pre>{escape(chr(10).join(results.commands))}</pre>"
    versions = ", ".join(f"{name} {version}" for name, version in cells[0].header["versions"].items())
    yield (
        f"<p>Intervals are percentile bootstraps over episodes, with {RESAMPLES:,} resamples; with fewer "
        "than about ten episodes they are too narrow. An oracle sees the whole feeder at once and finds a "
        "local optimum: it is a yardstick, not a competitor.</p>"
        f'<p class="note">{escape(versions)}; engine: {escape(cells[0].header["engine"])}.</p>'
    )
    if len({record.header["source_sha256"] for record in cells}) > 1:
        yield (
            '<p class="warning">The code of feedergym was edited between these episodes. '
            "<code>feedergym rerun</code> shows whether that changed any result.</p>"
        )
    metrics = METRICS | (UTILITY_METRICS if results.on_version_1() else {})
    rows = [(key, [f"<td>{escape(text)}</td>" for text in metric]) for key, metric in metrics.items()]
    table = _table(["Metric", "Unit", "Definition"], rows, kind="prose")
    yield f"<details><summary>The metrics of results.csv</summary>{table}</details>"


def _table(
    headings: Sequence[str],
    rows: Iterable[tuple[str, list[str]]],
    reference: str | None = None,
    kind: str = "",
) -> str:
    """A table from headings and rows' names as text, and from the rows' cells as HTML."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "\n".join(
        f'<tr class="{"reference" * (name == reference)}"><th>{escape(name)}</th>{"".join(cells)}</tr>'
        for name, cells in rows
    )
    table = f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll">{table}</div>'
