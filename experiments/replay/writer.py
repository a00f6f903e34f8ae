"""The page of a replay, from the template, script and style in ``page/``."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from feedergym.experiments import pages
from feedergym.experiments.benchmark.columns import WITHIN
from feedergym.experiments.benchmark.privilege import privilege_of
from feedergym.experiments.episodes.trajectory import Trajectory
from feedergym.experiments.replay.packing import Grid, packed
from feedergym.experiments.replay.runs import Run
from feedergym.experiments.replay.scene import scene

MOST_DATA_BYTES = 9_500_000
_SCRIPTS = "data", "canvas", "chart", "profile", "symbols", "map", "courses", "details", "pane", "player"
_COURSES = {
    "v_min_pu": 100_000, "v_max_pu": 100_000,
    "available_kw": 100, "curtailed_kw": 100, "reactive_kvar": 100, "charging_kw": 100,
    "max_loading": 10_000, "unenforced_loading": 10_000, "stored_kwh": 100,
}  # fmt: skip
"""What is charted of a trajectory, and into how many parts its unit is divided."""


def replay_page(runs: Sequence[Run]) -> str:
    """One page that needs no other file. Frames are left out until it is small enough."""
    camera, folder = runs[0].camera, files(__package__) / "page"
    constants = scene(camera.world, camera.switchgear) | {"start_clock_s": camera.start_clock_s}
    grids, stride = [run.camera.grids() for run in runs], camera.stride
    while True:
        shown = [_run_data(run, own, stride) for run, own in zip(runs, grids, strict=True)]
        data = packed({"scene": constants, "runs": shown})
        if len(data) <= MOST_DATA_BYTES or stride >= camera.world.scenario.steps:
            break
        stride *= 2
    script = "\n".join((folder / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS)
    return pages.render(
        __package__,
        "page/replay.html",
        script=script,
        script_sha256=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=data,
        scenario=camera.world.scenario,
        seed=runs[0].record.key[2],
        runs=runs,
        stride=stride,
        within=WITHIN.number,
        privilege_of=privilege_of,
        has_devices=len(camera.switchgear) > 0,
    )


def _run_data(run: Run, grids: dict[str, Grid], stride: int) -> dict[str, Any]:
    steps, episode = np.array(run.camera.steps), run.comparison.episode
    kept = np.flatnonzero((steps % stride == 0) | (steps == steps[-1]))
    return {
        "failed": episode.failure is not None,
        "steps": steps[kept],
        "frames": {name: grid.at(kept) for name, grid in grids.items()},
        "course": _course(episode.trajectory),
    }


def _course(trajectory: Trajectory) -> dict[str, Any]:
    course = {key: Grid.of(trajectory[key], parts) for key, parts in _COURSES.items() if key in trajectory}
    return course | {"steps": trajectory["step"], "capacity_kwh": trajectory.get("capacity_kwh", 0)}
