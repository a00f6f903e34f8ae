"""The memory that each further environment of a vector environment takes."""

import gc
import tracemalloc
from contextlib import closing

import numpy as np

from feedergym.envs.scenarios.world import World
from feedergym.envs.vector import VoltageControlVectorEnv

_FEW, _MANY = 8, 24


def bytes_each(world: World) -> float:
    """What Python and numpy hold after a step, on the batched engine, beyond what all environments share."""
    _held(world, _FEW)  # This loads the kernels and builds the model.
    held = []
    for count in _FEW, _MANY:
        tracemalloc.start()
        try:
            held.append(_held(world, count))
        finally:
            tracemalloc.stop()
    return (held[1] - held[0]) / (_MANY - _FEW)


def _held(world: World, count: int) -> int:
    with closing(VoltageControlVectorEnv(count, world)) as envs:
        envs.reset(seed=0)
        envs.step(np.zeros((count, len(envs.agent_names), 2), np.float32))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
