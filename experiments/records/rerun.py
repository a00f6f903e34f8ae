"""Repeating a recorded episode, and saying what differs."""

import csv
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feedergym.baselines.learned import POLICY_FILE
from feedergym.controllers.registry import LAWS
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.episodes.find_controller import Entrant, find_controller, trained_entrant
from feedergym.experiments.episodes.user_code import UserCode, forget_user_code
from feedergym.experiments.records import episode_record
from feedergym.experiments.records.episode_record import Record, Setup
from feedergym.experiments.runner import Episode, run_episode

ROUNDING = 1e-9
"""Smaller differences, relative or absolute, are those between two processors, and are not reported."""


class Comparison(NamedTuple):
    """A repeat, and how it differs from its record: in results, and in what they were made from."""

    episode: Episode
    results: list[str]
    inputs: list[str]


class Repeater:
    """Repeats records, building the world once for consecutive ones that share it."""

    def __init__(self) -> None:
        self._last: tuple[tuple[bytes, str], Setup] | None = None
        forget_user_code()

    def repeat(
        self, record: Record, watch: Callable[[VoltageControlEnv], object] | None = None
    ) -> Comparison:
        """Run the record's episode again. Nothing is written.

        Args:
            watch: Called with the environment after the reset and after each step.
        """
        header, setup = record.header, self.setup(record)
        entrant = _entrant(record)
        now = setup.header(entrant, header["seed"])
        inputs = episode_record.differences(header, now, "versions", "checksums")
        inputs += episode_record.differences(header["controller"], now["controller"], "settings", "checksums")
        inputs += episode_record.scenario_differences(record, setup)
        inputs += episode_record.opened_file_differences(record, entrant)
        traced = len(record.trajectory().get("agents", ()))
        # A record that does not say which engine ran it is from when live controls always ran on OpenDSS.
        engine = header.get("ran_on", "opendss" if setup.world.circuit.live_controls else header["engine"])
        episode = run_episode(
            setup.world,
            entrant,
            header["seed"],
            engine=engine,
            traced_agents=traced,
            on_step=watch,
            on_reset=watch,
        )
        results = _changed_metrics(record.metrics or {}, episode.metrics) + _changed_course(record, episode)
        if (record.folder / episode_record.VOLTAGES).exists():
            old = (record.folder / episode_record.VOLTAGES).read_text(encoding="utf-8", errors="replace")
            results += _changed_voltages(old, episode_record.voltages_csv(setup.world, episode))
        if results:
            inputs += episode_record.differences(header, now, "platform", "source_sha256")
        return Comparison(episode, results, inputs)

    def setup(self, record: Record) -> Setup:
        """The record's world, as this version builds it."""
        path = record.folder / episode_record.SCENARIO
        key = path.read_bytes(), record.header["engine"]
        if self._last is None or self._last[0] != key:
            self._last = key, Setup(build_world(load_scenario(path)), key[1])
        return self._last[1]


def _entrant(record: Record) -> Entrant:
    """The recorded controller. A user's source is read where it was, or else from the record's copy."""
    controller, copies = record.header["controller"], record.folder / episode_record.CONTROLLER
    name, settings, files = controller["name"], controller["settings"], controller["checksums"]
    if controller["import"]:
        if any(Path(file).is_absolute() or ".." in Path(file).parts for file in files):
            raise InputError(
                f"{record.folder / episode_record.RECORD} is damaged: it lists files outside the record."
            )
        root, module, attribute = controller["import"]
        home = Path(root) if all((Path(root) / file).is_file() for file in files) else copies.resolve()
        code = UserCode(str(home), module, attribute, {file: (home / file).read_bytes() for file in files})
        return Entrant(name, settings, code.sources, code)
    if POLICY_FILE in files:
        return trained_entrant(name, str(copies / POLICY_FILE))
    defaults = Entrant(name).description()["settings"] if name in LAWS else {}
    return find_controller(
        name, {key: value for key, value in settings.items() if defaults.get(key) != value}
    )


def _changed_metrics(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    def same(was: Any, now: Any) -> bool:
        numbers = isinstance(was, int | float) and isinstance(now, int | float)
        return math.isclose(was, now, rel_tol=ROUNDING, abs_tol=ROUNDING) if numbers else was == now

    keys = [key for key in old | new if not same(old.get(key), new.get(key))]
    return [f"{key} was {old.get(key)!r}, now {new.get(key)!r}" for key in keys]


def _changed_course(record: Record, episode: Episode) -> list[str]:
    old = record.trajectory()

    def same(was: Any, now: Any) -> bool:
        if was is None or was.shape != now.shape:
            return False
        if now.dtype.kind != "f":
            return np.array_equal(was, now)
        tolerance = max(ROUNDING, float(np.finfo(now.dtype).eps))
        return np.allclose(was, now, rtol=tolerance, atol=tolerance)

    keys = [key for key, now in episode.trajectory.items() if not same(old.get(key), now)]
    return [f"the trajectory differs in {', '.join(keys)}"] if keys else []


def _changed_voltages(old: str, new: str) -> list[str]:
    try:
        was, now = (
            {row["node"]: float(row["voltage_pu"]) for row in csv.DictReader(io.StringIO(text))}
            for text in (old, new)
        )
    except (KeyError, TypeError, ValueError):
        return [f"{episode_record.VOLTAGES} is damaged"]
    if was.keys() != now.keys():
        return [f"{episode_record.VOLTAGES} has other nodes, such as {min(was.keys() ^ now.keys())}"]
    node = max(now, key=lambda node: abs(now[node] - was[node]))
    gap = abs(now[node] - was[node])
    return [f"the final voltages differ by up to {gap:.2g} pu, at node {node}"] if gap > ROUNDING else []
