"""A rollout that writes each step's observations straight into its result.

TorchRL's own keeps every step and then stacks them. With hundreds of environments, the first touch of all
that memory takes about as long as the power flows.
"""

import math
import mmap
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tensordict import TensorDictBase
from torchrl.envs import EnvBase


class Storage:
    """Memory for results, which serves again once no tensor refers to it."""

    def __init__(self) -> None:
        self._spare: list[Any] = []

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
        """As ``torch.empty``."""
        size = math.prod(shape) * dtype.itemsize
        if not size:
            return torch.empty(shape, dtype=dtype)
        sizes = [len(pages) for pages in self._spare]
        if size in sizes:
            pages = self._spare.pop(sizes.index(size))
        else:
            self._spare.clear()
            pages = _new_pages(size)
        owner = np.frombuffer(pages, np.uint8)
        weakref.finalize(owner, Storage._take_back, weakref.ref(self), pages)
        return torch.from_numpy(owner).view(dtype).view(shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return Storage, ()

    @staticmethod
    def _take_back(storage: "weakref.ref[Storage]", pages: Any) -> None:
        if alive := storage():
            alive._spare.append(pages)


def _new_pages(size: int) -> Any:
    """Linux can map them all in one call, which is quicker than a fault for each."""
    if hasattr(mmap, "MAP_POPULATE"):
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
    return np.empty(size, np.uint8)


def rollout(
    env: EnvBase, steps: int, policy: Callable[[Any], Any], until_done: bool, storage: Storage
) -> TensorDictBase:
    """What ``env.rollout(steps, policy, break_when_any_done=until_done)`` returns."""
    tensordict, large, small = env.reset(), {}, []
    for key in env.observation_keys:
        batch, *shape = tensordict[key].shape
        for place in key, ("next", key):
            large[place] = storage.empty((batch, steps, *shape), tensordict[key].dtype)
    for step in range(steps):
        stepped = env.step(tensordict.update(policy(tensordict)))
        tensordict = env.step_mdp(stepped)
        for place, values in large.items():
            values[:, step] = stepped.pop(place)
        small.append(stepped)
        if step == steps - 1 or (until_done and tensordict["done"].any()):
            break
        if not until_done:
            tensordict = env.maybe_reset(tensordict)
    result: Any = torch.stack(small, dim=1)
    for place, values in large.items():
        result[place] = values[:, : len(small)].contiguous()
    return result.refine_names(None, "time")
