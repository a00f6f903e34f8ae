"""Running the chosen records again, in front of a camera."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.records.episode_record import Record, Setup, differences, differing_settings
from feedergym.experiments.records.rerun import Comparison, Repeater
from feedergym.experiments.replay.camera import Camera


class Run(NamedTuple):
    """One controller's side of a replay."""

    name: str
    record: Record
    comparison: Comparison
    camera: Camera


def rerun_all(records: Sequence[Record], progress: Callable[[int, int], None]) -> list[Run]:
    """Repeat the records of one episode. `progress` gets the steps done, and their total."""
    repeater = Repeater()
    setups = [repeater.setup(record) for record in records]
    _require_one_episode(records, setups)
    names = [record.key[1] for record in records]
    if len(set(names)) < len(names):  # Such as one law with two settings.
        names = [f"{name} ({record.folder})" for name, record in zip(names, records, strict=True)]
    runs: list[Run] = []
    steps = setups[0].world.scenario.steps

    def watch(env: VoltageControlEnv) -> None:
        camera.note(env.simulation)
        progress(len(runs) * steps + int(env.simulation.steps[0]), len(records) * steps)

    for name, record in zip(names, records, strict=True):
        camera = Camera(setups[0].world)
        runs.append(Run(name, record, repeater.repeat(record, watch), camera))
        progress(len(runs) * steps, len(records) * steps)  # It may have ended early.
    return runs


def _require_one_episode(records: Sequence[Record], setups: Sequence[Setup]) -> None:
    unlike = differences({"seed": records[0].key[2]}, {"seed": records[-1].key[2]})
    if unlike := unlike + differing_settings(setups[0].world.scenario, setups[-1].world.scenario):
        raise InputError(
            f"{records[0].folder} and {records[-1].folder} are not the same episode:\n  "
            + "\n  ".join(line[:200] for line in unlike[:5])
            + "\nRun both controllers with the same scenario, options and seed."
        )
