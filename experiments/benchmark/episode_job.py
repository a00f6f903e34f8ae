"""Cells of a benchmark, as a worker runs them: data in, the files of records out."""

import pickle
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.records import episode_record
from feedergym.experiments.runner import run_batch, run_episode

_TRACED_AGENTS = 8
_TENSORBOARD_POINTS = 50

_kept: dict[bytes, VoltageControlEnv] = {}
"""The last cell's environment, since the next cell is likely to be in the same world."""


def run_cells(pickled_world: bytes, pickled_job: bytes, keep_final: bool) -> list[episode_record.Files]:
    """Run a controller's episodes, reading and writing no file of the client's. Several run as one batch.

    Args:
        pickled_world: The world and the engine's name.
        pickled_job: The entrant and the records' headers.
        keep_final: Whether the records get ``final.dss`` and ``final_voltages.csv``.
    """
    entrant, headers = pickle.loads(pickled_job)
    here: dict[str, Any] = {"versions": episode_record.package_versions()}
    if unlike := episode_record.differences(headers[0], here, "versions"):
        raise InputError(f"The worker's packages are not the client's: {'; '.join(unlike)}.")
    if pickled_world not in _kept:
        release()
        world, engine = pickle.loads(pickled_world)
        _kept[pickled_world] = VoltageControlEnv(world, engine=engine)
    env, seeds = _kept[pickled_world], [header["seed"] for header in headers]
    if len(seeds) > 1 and env.simulation.engine_name == "batched":
        episodes = run_batch(env.world, entrant, seeds, keep_final, _TRACED_AGENTS)
    else:
        episodes = [
            run_episode(env, entrant, seed, final_script=keep_final, traced_agents=_TRACED_AGENTS)
            for seed in seeds
        ]
    added = episode_record.provenance() | entrant.files_read()
    return [
        episode_record.episode_files(header | added, env.world, episode, _TENSORBOARD_POINTS)
        for header, episode in zip(headers, episodes, strict=True)
    ]


def release() -> None:
    """Close the kept environment."""
    while _kept:
        _kept.popitem()[1].close()
