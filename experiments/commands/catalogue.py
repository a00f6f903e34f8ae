"""``feedergym list`` and ``feedergym fetch``"""

from typing import Annotated

import typer


def list_all() -> None:
    """Show the scenarios, variants, controllers and public feeders."""
    from feedergym.envs.grid import datasets
    from feedergym.envs.scenarios.files import BUILT_IN, load_scenario
    from feedergym.envs.scenarios.variants import VARIANTS
    from feedergym.experiments.episodes.find_controller import built_in_controllers
    from feedergym.experiments.terminal import say, show_table

    here = {name: datasets.is_available(name) for name in (*datasets.FEEDERS, *datasets.PROFILES)}

    def state(*names: str | None) -> str:
        return "ready" if all(here.get(name or "", True) for name in names) else "to fetch"

    scenarios = {name: load_scenario(name) for name in BUILT_IN}
    rows = [
        (n, state(s.feeder.public, s.sun.source, s.demand.source), str(s.environment_version), s.description)
        for n, s in scenarios.items()
    ]
    show_table(("Scenario", "Data", "Version", "Description"), rows)
    say("--environment-version 1 runs any scenario on version 1, with ratings and real inverters.")
    show_table(("Variant", "As in suburb+loss"), [(f"+{n}", v.description) for n, v in VARIANTS.items()])
    own = {"DIR": "a policy from `feedergym train`", "module:callable": "your own; also file.py:callable"}
    show_table(("Controller", "Description"), (built_in_controllers(1) | own).items())
    titles = {name: feeder.title for name, feeder in datasets.FEEDERS.items()}
    show_table(
        ("Public data", "Data", "Description"), [(n, state(n), titles.get(n, "a profile")) for n in here]
    )


def fetch(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Public feeders and profiles from `feedergym list`; by default all."),
    ] = None,
) -> None:
    """Download the public feeders and profiles, and print their folder."""
    from feedergym.envs.grid import datasets
    from feedergym.experiments.terminal import progress_bar, say

    with progress_bar("Files", 1) as show:
        folder = datasets.fetch(names or None, show)
    say("All are here, with the right checksums. On another machine, set FEEDERGYM_DATA to a copy of:", True)
    say(str(folder))
