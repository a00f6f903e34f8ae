"""``python -m feedergym.experiments.published``, for maintainers."""

from pathlib import Path
from typing import Annotated

import typer

from feedergym.envs.errors import InputError
from feedergym.experiments.published import page, update
from feedergym.experiments.records.atomic_files import write_atomically
from feedergym.experiments.terminal import progress_bar, say

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def main(
    scenarios: Annotated[
        list[str] | None, typer.Argument(help="Only these scenarios of the suite, each with its sweeps.")
    ] = None,
    controllers: Annotated[str, typer.Option(help="Only these controllers, between commas.")] = "",
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Also rerun the rows that other code than today's made.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List what is to run, and only rewrite the page.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes; by default one a core, up to 8.")
    ] = None,
    out: Annotated[Path, typer.Option(help="Where episodes wait until they are merged.")] = Path(
        "runs/published"
    ),
) -> None:
    """Run the published episodes that the package lacks, add them to it, and rewrite docs/leaderboard.md."""
    names = [name.strip() for name in controllers.split(",") if name.strip()]
    try:
        page.introduction()
        work = list(update.outstanding(scenarios or (), names, refresh))
        try:
            for entry, entrants in work:
                say(f"{entry.scenario.name}: {', '.join(entrant.name for entrant in entrants)}")
                if not dry_run:
                    with progress_bar("Episodes", 1) as show:
                        update.publish(entry, entrants, out, 0 if jobs == 1 else jobs, show)
        finally:
            write_atomically(page.PAGE, page.page_text())
    except InputError as error:
        say(f"Error: {error}", error=True)
        raise typer.Exit(1) from None
    say(f"{'' if work else 'There was nothing to run. '}{page.PAGE} now agrees with the published episodes.")


if __name__ == "__main__":
    app()
