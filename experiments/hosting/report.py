"""A study's files: its tables, its figures, the page that shows them, and a scenario to go on with."""

import base64
import traceback

from feedergym.experiments import pages
from feedergym.experiments.hosting import figures, findings, tables
from feedergym.experiments.hosting.folder import REPORT, SCENARIO
from feedergym.experiments.hosting.gauges import reading_text
from feedergym.experiments.hosting.study import Study
from feedergym.experiments.inspection.scenario_template import commented_toml, is_unedited
from feedergym.experiments.reporting import plots

_MOST_BASE_ROWS = 15


def write_scenario(study: Study) -> str:
    """Write a scenario file in which control matters, unless that would lose edits. Says what it holds."""
    path = study.folder.path / SCENARIO
    if path.exists() and not is_unedited(path.read_bytes(), "hosting"):
        return f"{SCENARIO} has been edited, and is kept as it is."
    penetration, uncontrolled = study.where_control_matters()
    description = findings.scenario_description(study, penetration, uncontrolled)
    scenario = study.growth.scenario(penetration)
    scenario = scenario.updated(name=f"{scenario.name}-at-{100 * penetration:g}", description=description)
    network, ports = study.growth.world.network, study.growth.world.inverters.ports
    study.folder.write(
        SCENARIO, commented_toml(scenario, network.buses.names[ports.bus[0]], writer="hosting")
    )
    return f"{SCENARIO} is {description}"


def write_report(study: Study, command: str, about_scenario: str) -> None:
    """Write the CSV files, the figures and ``report.html``."""
    folder, draws, broken = study.folder, tables.draws(study), tables.base_violations(study)
    folder.write("hosting.csv", tables.csv_text(tables.CAPACITIES, tables.capacities(study)))
    folder.write("draws.csv", tables.csv_text(tables.DRAWS, draws))
    folder.write("trials.csv", tables.csv_text(tables.TRIALS, tables.trials(study)))
    folder.write("base_violations.csv", tables.csv_text(tables.BASE_VIOLATIONS, broken))
    pictures = {}
    for name, draw in ("curve", figures.curve), ("map", figures.maps):
        if not study.finished:
            (folder.path / f"{name}.png").unlink(missing_ok=True)
            continue
        with plots.house_style():
            folder.write(f"{name}.png", picture := plots.image(draw(study)))
        pictures[name] = base64.b64encode(picture).decode()

    page = pages.render(
        __package__,
        REPORT,
        percent=findings.percent,
        reading_text=reading_text,
        name=study.growth.world.scenario.name,
        headings=findings.HEADINGS,
        summary=findings.summary(study),
        limits=findings.limits(study),
        cautions=findings.cautions(study),
        method=findings.method(study),
        precision=study.extent.precision,
        pictures=pictures,
        draws=draws,
        broken=broken[:_MOST_BASE_ROWS],
        more_broken=len(broken[_MOST_BASE_ROWS:]),
        about_scenario=about_scenario,
        tracebacks={
            each.controller: "".join(traceback.format_exception(each.error.__cause__))
            for each in study.capacities
            if each.error is not None
        },
        notes=findings.notes(study.growth.world),
        command=command,
    )
    folder.write(REPORT, page)
