"""``feedergym soak``"""

import time
from typing import Annotated

import typer


def soak(
    quick: Annotated[
        bool, typer.Option("--quick", help="Short runs on the generated feeder, with no download.")
    ] = False,
) -> None:
    """Check long runs: flat memory, environments side by side, and extreme actions. Takes some minutes."""
    from feedergym.experiments import soak as long_runs
    from feedergym.experiments.terminal import progress_bar, say, show_table

    checks = long_runs.checks(long_runs.QUICK if quick else long_runs.FULL)
    rows, failures = [], 0
    with progress_bar("Soaking", len(checks)) as show:
        for title, check in checks.items():
            started_s = time.process_time()
            try:
                passed, measured = check()
            except Exception as error:  # A crash is one of the things looked for.
                passed, measured = False, f"{type(error).__name__}: {error}"
            rows.append(
                (title, "pass" if passed else "FAIL", measured, f"{time.process_time() - started_s:.1f}")
            )
            failures += not passed
            show(len(rows))
    show_table(("Check", "Result", "Measured", "CPU s"), rows, numeric=[3])
    say(f"{len(rows) - failures} of {len(rows)} checks passed.")
    if failures:
        raise typer.Exit(1)
