"""One cell of a benchmark, as a worker runs it: data in, the files of a record out."""

import pickle
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.records import episode_record
from feedergym.experiments.runner import run_episode

_TRACED_AGENTS = 8
_TENSORBOARD_POINTS = 50

_kept: dict[bytes, VoltageControlEnv] = {}
"""The last cell's environment, since the next cell is likely to be in the same world."""


def run_cell(pickled_world: bytes, pickled_job: bytes, keep_final: bool) -> episode_record.Files:
    """Run an episode, reading and writing no file of the client's.

    Args:
        pickled_world: The world and the engine's name.
        pickled_job: The entrant and the record's header.
        keep_final: Whether the record gets ``final.dss`` and ``final_voltages.csv``.
    """
    entrant, header = pickle.loads(pickled_job)
    here: dict[str, Any] = {"versions": episode_record.package_versions()}
    if unlike := episode_record.differences(header, here, "versions"):
        raise InputError(f"The worker's packages are not the client's: {'; '.join(unlike)}.")
    header |= episode_record.provenance()
    if pickled_world not in _kept:
        release()
        world, engine = pickle.loads(pickled_world)
        _kept[pickled_world] = VoltageControlEnv(world, engine=engine)
    env = _kept[pickled_world]
    episode = run_episode(env, entrant, header["seed"], final_script=keep_final, traced_agents=_TRACED_AGENTS)
    header |= entrant.files_read()
    return episode_record.episode_files(header, env.world, episode, _TENSORBOARD_POINTS)


def release() -> None:
    """Close the kept environment."""
    while _kept:
        _kept.popitem()[1].close()
