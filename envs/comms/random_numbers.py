"""Random numbers as functions of (episode key, step, index), so that no episode depends on its batch."""

import math

import numpy as np

from feedergym.envs.compiled.kernels import inlined


@inlined
def uniform(key: int, step: int, index: int) -> float:
    """Uniform in [0, 1), from the SplitMix64 finaliser."""
    bits = np.uint64(key) + np.uint64((step << 32) + index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inlined
def normal(key: int, step: int, index: int) -> float:
    """Standard normal, by the Box-Muller transform."""
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(key, step, 2 * index)))
    return radius * math.cos(2.0 * math.pi * uniform(key, step, 2 * index + 1))
