"""A page for each built-in scenario, with its map. Public feeders are drawn only if they are at hand."""

import io
import re
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from feedergym.envs.grid import datasets
from feedergym.envs.rendering import draw_map, draw_profile
from feedergym.envs.scenarios import Scenario, load_scenario
from feedergym.envs.scenarios.files import BUILT_IN
from feedergym.envs.scenarios.world import build_world, feeder_script
from feedergym.experiments.inspection import operating_points, summary
from feedergym.experiments.reporting.plots import house_style

from .pages import Sources

_PAGE = """# {name}

{scenario.description}.

{body}

## Running it

An episode has {scenario.steps:,} steps of {scenario.step_s:g} s.

```bash
feedergym run {name} --engine batched
feedergym inspect {name}
```

In Python, it is `gym.make("feedergym/VoltageControl-v{scenario.environment_version}", scenario="{name}")`.

## Its file

Every other [key](../scenarios.md#keys) has its default.

```toml
{file}```
"""
_WITHOUT_DATA = """There is no map here, because this site was built without the public data for {needed}.
To get the map, run `feedergym fetch` and build the site again, or run `feedergym inspect {name}`.
[Getting started](../getting-started.md#the-public-feeders) says how to do that without a network."""


def pages() -> Sources:
    return {path: content for name in BUILT_IN for path, content in page(name).items()}


def page(name: str) -> Sources:
    """A scenario's page, and its map if that needs no download."""
    scenario, sources = load_scenario(name), Sources()
    named = scenario.feeder.public, scenario.sun.source, scenario.demand.source
    public = [one for one in (*datasets.FEEDERS, *datasets.PROFILES) if one in named]
    if missing := [f"`{one}`" for one in public if not datasets.is_available(one)]:
        body = _WITHOUT_DATA.format(name=name, needed=" and ".join(missing))
    else:
        with house_style():
            figure, text = _streets(scenario) if scenario.feeder.metro_scale else _in_full_sun(scenario)
            figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
        sources[f"docs/scenarios/{name}.png"] = picture.getvalue()
        body = f"![The map of {name}]({name}.png)\n\n{text}"
    file = files("feedergym.envs.scenarios").joinpath(f"builtin/{name}.toml").read_text(encoding="utf-8")
    text = _PAGE.format(name=name, scenario=scenario, body=body, file=file)
    return sources | {f"docs/scenarios/{name}.md": text}


def with_links(overview: str) -> str:
    """The text of ``scenarios.md``, in which a row that starts with a scenario's name leads to its page."""
    names = "|".join(BUILT_IN)
    return re.sub(rf"^\| `({names})` \|", r"| [`\1`](scenarios/\1.md) |", overview, flags=re.MULTILINE)


def _in_full_sun(scenario: Scenario) -> tuple[Figure, str]:
    """The map beside the voltage profile, and what ``feedergym inspect`` says."""
    world = build_world(scenario)
    base, sunny = operating_points.without_pv(world), operating_points.full_sun(world)
    if sunny is None:
        raise RuntimeError(f"{scenario.name} has no power flow with PV at its peak.")
    figure = Figure(figsize=(10, 5.2))
    left, right = figure.add_axes((0.01, 0.13, 0.52, 0.84)), figure.add_axes((0.65, 0.17, 0.34, 0.8))
    lines = draw_map(left, world, sunny.voltage_pu, loading=sunny.loading)
    left.set_frame_on(False)
    figure.colorbar(lines, extend="both", shrink=0.8, fraction=0.06, pad=0.02)
    draw_profile(right, world, sunny.voltage_pu)
    text = "The picture shows the voltages with PV at its peak and no inverter control.\n\n## What it holds\n"
    for heading, sentences in summary.findings(world, base, sunny).items():
        text += f"\n**{heading}.** {' '.join(sentences)}\n"
    return figure, text


def _streets(scenario: Scenario) -> tuple[Figure, str]:
    """The lines of a metro system, straight from its script, since solving it would take most of a build."""
    script = feeder_script(scenario.feeder)
    districts: dict[str, Any] = {}
    for ends in re.findall(r"New Line\.\S+ bus1=(\w+)\S* bus2=(\w+)", "\n".join(script.commands)):
        districts.setdefault(ends[1].partition("_")[0], []).append([script.coordinates[bus] for bus in ends])
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots()
    for number, (district, lines_m) in enumerate(districts.items()):
        lines_km: Any = np.array(lines_m) / 1000
        axes.add_collection(LineCollection(lines_km, colors=f"C{number}", linewidths=0.5))
        label = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        axes.annotate(district, tuple(lines_km.mean(axis=(0, 1))), ha="center", bbox=label)
    axes.autoscale()
    axes.set(xlabel="km", ylabel="km", aspect="equal")
    return figure, (
        f"The map shows the lines of its {len(districts)} feeders, which have {len(script.coordinates):,} "
        "buses and one source. [The paper's page](../paper.md) has its results."
    )
