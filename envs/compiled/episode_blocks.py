"""Blocks of episodes that compiled code advances together, each in a lane of its vectors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.compiled import simd_arrays
from feedergym.envs.compiled.kernels import inlined
from feedergym.envs.compiled.simd import Vector, if_equal, like, smaller, vector_of, where
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, rows_in

Lanes = tuple[float, ...]
"""The lanes' numbers. Being a tuple, it tells the compiler how wide vectors are."""


class Block(NamedTuple):
    """Episodes side by side. They need not be at the same step.

    Attributes:
        number: Its place along the first axis of `zeros`.
        active: The mask of those to advance.
        episode: The row of the batch that each lane reads.
        target: The row that each lane writes, which for an idle lane is a spare one after the batch.
    """

    number: int
    active: Vector
    episode: Vector
    target: Vector
    step: Vector


def lanes_for(batch: int) -> Lanes:
    """A single lane for a batch so small that a full block would mostly waste time and memory."""
    return tuple(map(float, range(simd_arrays.LANES if batch > 2 else 1)))


def zeros(batch: int, *shape: int) -> NDArray[np.float64]:
    """An array of shape (blocks, *shape, lanes) for a batch."""
    width = len(lanes_for(batch))
    return simd_arrays.zeros(-(-batch // width), *shape, width=width)


@inlined
def occupied(numbers: Lanes, number: int, episodes: NDArray[np.bool_]) -> tuple[Vector, Vector]:
    """`Block.episode` and `Block.active` of one block, in which these episodes are to advance."""
    place = vector_of(numbers) + float(number * len(numbers))
    episode = smaller(place, len(episodes) - 1.0)
    return episode, if_equal(place, episode, rows_in(episodes, episode)[0], 0.0)


@inlined
def block_at(numbers: Lanes, number: int, steps: NDArray[np.int64], episodes: NDArray[np.bool_]) -> Block:
    """One block of a batch whose episodes are at these steps."""
    episode, active = occupied(numbers, number, episodes)
    target = where(active, episode, float(len(episodes)))
    return Block(number, active, episode, target, rows_in(steps, episode)[0])


@inlined
def lanes_of(array: NDArray[np.float64], block: Block) -> LaneView:
    """A view of the block's part of an array from `zeros`, which writes its active lanes."""
    return lanes_in(array, block.number, block.active)


@inlined
def scratch_of(array: NDArray[np.float64], block: Block) -> LaneView:
    """A view of an array of one block, which every block uses in turn. It writes all lanes."""
    return lanes_in(array, 0, like(block.active, 1.0))


@inlined
def rows_of(array: NDArray[Any], block: Block) -> LaneView:
    """A view that reads the block's episodes from a plain array, whose first axis is the batch."""
    return rows_in(array, block.episode)


@inlined
def only(block: Block, mask: Vector, batch: int) -> Block:
    """The block with the lanes outside a mask idle."""
    target = where(mask, block.target, float(batch))
    return Block(block.number, block.active * mask, block.episode, target, block.step)
