import gc
import pickle
import weakref

import numpy as np
import pytest
from matplotlib.figure import Figure

from feedergym.envs.rendering import draw_map, draw_profile
from feedergym.envs.single import VoltageControlEnv
from feedergym.envs.vector import VoltageControlVectorEnv


def frames(world, mode):
    """Renders with voltages too high, within the limits and too low, and their infos."""
    env = VoltageControlEnv(world, render_mode=mode)
    env.reset(seed=0)
    for utilisation in 0.05, -0.04, -0.2:
        info = env.step(np.array([[utilisation, 0.2], [0, 0]]))[4]
        yield env.render(), info


def test_the_picture_colours_violations(weak_line):
    counts = []
    for image, _ in frames(weak_line(), "rgb_array"):
        assert image.dtype == np.uint8 and image.shape == (560, 1200, 3)
        red, green, blue = image[:, :550].astype(int).transpose(2, 0, 1)
        counts.append(
            [((red > 2 * green) & (red > 2 * blue)).sum(), ((blue > 2 * green) & (blue > red)).sum()]
        )
    high, within, low = np.array(counts) > 50
    assert high[0] and not high[1] and not within.any() and low[1] and not low[0]


def test_one_figure_serves_every_frame_and_leaves_no_trace_in_the_next(weak_line, monkeypatch):
    figures, make = [], Figure.__init__
    monkeypatch.setattr(
        Figure, "__init__", lambda *a, **k: figures.append(weakref.ref(a[0])) or make(*a, **k)
    )
    envs = VoltageControlVectorEnv(3, weak_line(name="$not^^math$"), render_mode="rgb_array")
    envs.reset(seed=[0, 0, 0])
    envs.step(np.array([[[utilisation, 0.2], [0, 0]] for utilisation in (-0.04, -0.2, -0.04)]))
    first, far_too_low, again = envs.render()
    assert len(figures) == 1 and (first == again).all() and (first != far_too_low).any()
    assert b"matplotlib" not in pickle.dumps(envs)
    del envs
    gc.collect(), gc.collect()
    assert figures[0]() is None


def test_the_text_marks_violations(weak_line):
    for (text, info), marks in zip(frames(weak_line(), "ansi"), ("+@", "", "-@"), strict=True):
        title, _, rest = text.partition("\n")
        assert f"{info['v_min_pu']:.3f} to {info['v_max_pu']:.3f} pu" in title
        drawing = set(rest.partition(". within limits")[0])
        assert drawing & set("+-@") == set(marks) and "S" in drawing
        assert max(map(len, rest.splitlines())) <= 80


def test_the_map_and_profile_show_every_inverter_link_and_node(village):
    world, (left, right) = village(), Figure().subplots(1, 2)
    draw_map(left, world)
    draw_profile(right, world, world.base_voltage_pu)
    drawn = {artist.get_label(): artist for artist in left.collections}
    assert len(drawn["inverter"].get_offsets()) == 14 and len(drawn["leader"].get_offsets()) == 4
    assert drawn["link"].get_segments() and drawn["leaders' link"].get_segments()
    points = np.concatenate([artist.get_offsets() for artist in right.get_legend_handles_labels()[0]])
    assert sorted(points[:, 1]) == sorted(world.base_voltage_pu[world.monitored])


@pytest.mark.parametrize("name", ["ieee13", "eulv"])
def test_public_feeders_render_as_text(public_data, name):
    env = VoltageControlEnv(name, render_mode="ansi")
    env.reset(seed=0)
    assert "S" in env.render().partition(". within limits")[0].partition("\n")[2]


@pytest.mark.parametrize(("curtailment", "overloaded"), [(0.0, True), (0.9, False)])
def test_version_1_marks_batteries_and_overloaded_branches(weak_line, curtailment, overloaded):
    world = weak_line(
        environment_version=1,
        step_s=60.0,
        feeder={"commands": ["Edit Line.second normamps=40"]},
        storage={"sites": [{"bus": "near", "power_kw": 50}]},
    )
    env = VoltageControlEnv(world, render_mode="ansi")
    env.reset(seed=0)
    info = env.step(np.array([[0, curtailment], [0, 0], [0, 1]]))[4]
    first, second, drawing = env.render().partition(". within limits")[0].split("\n", 2)
    assert f"{info['available_kw'] - info['curtailed_kw']:,.0f} of" in first
    assert second == f"12:01, worst loading {info['max_loading']:.0%}, batteries 91% charged"
    assert "B" in drawing and ("!" in drawing) == overloaded
    env.render_mode = "rgb_array"
    red, green, blue = env.render()[:480, :550].astype(int).transpose(2, 0, 1)
    assert (((red > 200) & (green < 30) & (blue > 180)).sum() > 200) == overloaded
