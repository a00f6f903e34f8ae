from collections import deque

import numpy as np
import pytest

from feedergym.envs.comms.links import INSIDE
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world


@pytest.mark.parametrize(
    ("node_delay_s", "cluster_delay_s"), [(0.1, 0.8), (0.02, 0.1), (0.25, 0.05), (0.0, 0.0), (1.2, 0.7)]
)
def test_skipping_ticks_changes_nothing(bench, node_delay_s, cluster_delay_s):
    """Against every link of the tree sending in every tick, under loss and restless voltages."""
    delays = {"node_delay_s": node_delay_s, "cluster_delay_s": cluster_delay_s}
    communication = {"clusters": 4, "packet_loss": 0.3, "timeout_s": 100, **delays}
    run = bench(build_world(load_scenario("suburb", communication=communication)))
    links, time, buffers = run.plan.links, run.plan.timing, run.layer.buffers
    tree = np.flatnonzero(run.plan.routes.relays[0]).tolist()
    heard = {link: buffers.extremes[0, link, :, 0].copy() for link in tree}
    waits = np.where(links.slow, time.slow_ticks, time.fast_ticks) - 1
    lines = {link: deque([heard[link]] * waits[link]) for link in tree}
    others = {
        link: [k for k in tree if links.receiver[k] == links.sender[link] and k != link ^ 1] for link in tree
    }

    random = np.random.default_rng(0)
    for step in range(1, 13):
        own = np.tile(buffers.own_extremes[0, :, :, 0], 2)
        run.voltage_pu += random.normal(0, 0.01, len(run.voltage_pu))
        run.run()
        for _ in range(time.ticks_per_step):
            for link in tree:
                worst = np.max([own[links.sender[link]], *(heard[k] for k in others[link])], axis=0)
                lines[link].append(worst * [1, 1, *[links.kind[link] == INSIDE] * 2])
            for link in tree:
                due = lines[link].popleft()
                heard[link] = due if buffers.heard_step[0, link, 0] == step else heard[link]
        np.testing.assert_array_equal(buffers.extremes[0, tree, :, 0], list(heard.values()))
    assert len(np.unique(buffers.extremes[0, tree])) > 10
