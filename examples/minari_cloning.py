"""Record a controller's episodes as a Minari dataset, and fit a linear policy to them."""

import os
import tempfile
from functools import partial

import gymnasium as gym
import minari
import numpy as np

from feedergym.baselines.minari_dataset import record_dataset
from feedergym.controllers import make_controller

with tempfile.TemporaryDirectory() as folder:
    os.environ["MINARI_DATASETS_PATH"] = folder  # Without this, datasets are kept in ~/.minari.
    env = gym.make("feedergym/VoltageControl-v0", scenario="suburb", steps=100)
    record_dataset("feedergym/suburb/adaptive-v0", env, partial(make_controller, "adaptive"), seeds=range(4))
    episodes = list(minari.load_dataset("feedergym/suburb/adaptive-v0"))

rows = np.concatenate([np.concatenate(episode.observations[:-1]) for episode in episodes])
actions = np.concatenate([np.concatenate(episode.actions) for episode in episodes])
weights = np.linalg.lstsq(rows, actions)[0]
print(f"{len(rows):,} actions, fitted with a mean error of {np.abs(rows @ weights - actions).mean():.4f}")
