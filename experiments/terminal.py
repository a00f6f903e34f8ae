"""Messages, tables and progress bars. Text is printed as it is, never read as markup."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

if TYPE_CHECKING:
    from feedergym.envs.scenarios.world import World


def say(message: str, error: bool = False) -> None:
    """Print a message, unwrapped."""
    Console(stderr=error, markup=False, emoji=False, highlight=False, soft_wrap=True).print(message)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[int] = ()) -> None:
    """Print a table, with the `numeric` columns aligned to the right."""
    table = Table(box=SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    console.print(table)


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on standard error. Yields a function of the number done, and optionally of the total."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        *([] if total is None else [MofNCompleteColumn()]),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    passing = total is None
    with Progress(
        *columns,
        console=console,
        transient=passing,
        disable=passing and not console.is_terminal,
        refresh_per_second=4,
    ) as progress:
        task = progress.add_task(description, total=total)
        yield lambda done, total=None: progress.update(task, completed=done, total=total)


def show_notes(world: "World") -> None:
    """Say what was assumed about a feeder, and which of its nodes violate without any PV."""
    name, nodes = world.scenario.name, world.base_violations
    for note in world.notes:
        say(f"Note on {name}: {note}")
    if len(nodes):
        worst = ", ".join(
            f"{world.network.nodes.names[n]} ({world.base_voltage_pu[n]:.4f} pu)" for n in nodes[:5]
        )
        excused = world.scenario.limits.excuse_base_case
        say(
            f"Warning: {name} violates the limits without any PV, at {len(nodes)} of its nodes: {worst}"
            f"{', ...' if len(nodes) > 5 else '.'} The metrics count this, "
            + (
                "but the built-in controllers do not curtail for it. "
                if excused
                else "and controllers may curtail for it unless limits.excuse_base_case is true. "
            )
            + "To clear it, write a scenario file with `feedergym inspect`. Change the load (demand.scale), "
            "the regulator set-points (feeder.commands) or the judged buses (limits.excluded_buses)."
        )
