"""The ``feedergym`` command."""

import errno
import functools
import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from feedergym.experiments.commands import (
    benchmark,
    catalogue,
    curves,
    dataset,
    demo,
    evaluate,
    harm,
    hosting,
    inspect,
    marl,
    replay,
    reproduce,
    rerun,
    run,
    soak,
    speed,
    train,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _register(name: str, command: Callable[..., None]) -> None:
    """Add a command, whose errors of input, power flow and disk are printed without a traceback."""

    @functools.wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        from feedergym.envs.errors import InputError, PowerFlowError, ProfileWarning

        warnings.filterwarnings("ignore", category=ProfileWarning)  # The commands print these as notes.
        try:
            command(*args, **kwargs)
        except BrokenPipeError:
            raise
        except (InputError, PowerFlowError, OSError) as error:
            typer.echo(f"Error: {_explain(error)}", err=True)
            raise typer.Exit(1) from None

    app.command(name)(guarded)


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    cause = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return (
            f"The disk is full. {cause} Finished results are intact: free some space and repeat the command."
        )
    return cause


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"feedergym {version('feedergym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Voltage control on distribution feeders with many solar inverters. Start with `feedergym demo`."""
    _escape_unprintable()


def _escape_unprintable() -> None:
    """Print a character that the output's encoding lacks as an escape, and not as a traceback."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


_register("demo", demo.demo)
_register("run", run.run)
_register("inspect", inspect.inspect)
_register("benchmark", benchmark.benchmark)
_register("hosting", hosting.hosting)
_register("train", train.train)
_register("evaluate", evaluate.evaluate)
_register("marl", marl.marl)
_register("curves", curves.curves)
_register("dataset", dataset.dataset)
_register("rerun", rerun.rerun)
_register("replay", replay.replay)
_register("reproduce", reproduce.reproduce)
_register("list", catalogue.list_all)
_register("fetch", catalogue.fetch)
_register("speed", speed.speed)
_register("soak", soak.soak)
_register("harm", harm.harm)


def main() -> None:
    """Run the command line."""
    _escape_unprintable()  # The help is printed before any callback runs.
    app(prog_name="feedergym")
