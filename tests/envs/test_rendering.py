import numpy as np
import pytest
from matplotlib.figure import Figure

from feedergym.envs.rendering import draw_map, draw_profile
from feedergym.envs.single import VoltageControlEnv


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
