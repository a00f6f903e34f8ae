"""Closed-loop episodes are those of the release."""

import json
from pathlib import Path

import numpy as np
import pytest

STORED = dict(np.load(Path(__file__).parent / "0.1.0/episodes.npz"))
EPISODES = sorted({tuple(key.split()[:3]) for key in STORED})


@pytest.mark.parametrize("episode", EPISODES, ids=" ".join)
def test_an_episode_is_as_released(episode, store, request):
    if not episode[0].startswith("suburb"):
        request.getfixturevalue("public_data")
    key, now = " ".join(episode), store.play(*episode)
    # Another processor rounds otherwise, and a solve may then stop an iteration sooner: 1e-6 pu or so.
    tolerance = {"rel": 1e-3, "abs": 1e-3}
    assert now["rewards"] == pytest.approx(STORED[f"{key} rewards"], **tolerance)
    if "observations" in now:
        assert now["observations"] == pytest.approx(STORED[f"{key} observations"], **tolerance)
    released, metrics = (json.loads(str(each)) for each in (STORED[f"{key} metrics"], now["metrics"]))
    for name, value in released.items():
        assert metrics[name] == (value if value is None else pytest.approx(value, rel=1e-3, abs=1e-5)), name
