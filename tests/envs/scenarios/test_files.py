"""Scenario files: what is refused and in what words, and what a stored file means."""

import re
import tomllib
from pathlib import Path

import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario, scenario_toml
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.records.tensorboard import flattened
from feedergym.experiments.runner import run_episode

STORED = Path(__file__).parent / "stored"
INVERTERS = {"pv0": 400.0, "pv_b": 2870.0, "pv_c": 1230.0}
RESULT = {"final_v_min": 1.023591, "final_v_max": 1.045131, "return": -14.160148}
REFUSED = {
    "stepz = 5": "unknown key stepz. Did you mean 'steps'?",
    "solar.penetraton = 2": "Did you mean 'penetration'?",
    "packet_loss = 0.1": "Did you mean 'communication.packet_loss'?",
    "[comunication]": "Did you mean 'communication'?",
    'solar.sites = [{ bus = "c", peak_kv = 5 }]': "solar.sites[0].peak_kv. Did you mean 'peak_kw'?",
    'solar.sites = [{ bus = "cc", peak_kw = 5 }]': "no bus 'cc'. Did you mean 'c'?",
    'solar.sites = [{ bus = "c.4", peak_kw = 5 }]': "the energised phases of bus 'c' are c.1, c.2, c.3",
    'solar.sites = [{ bus = "c", peak_kw = 5, rating_kva = -1 }]': "solar.sites[0].rating_kva = -1",
    "solar.sites = [{ bus = 675, peak_kw = 5 }]": 'solar.sites[0].bus = 675: give text, in "quotes"',
    '[solar.sites]\nbus = "c"': "[[double brackets]]",
    'limits.excluded_buses = ["z"]': "limits.excluded_buses: there is no bus 'z'",
    'sensing.sensor_buses = ["z"]': "sensing.sensor_buses: there is no bus 'z'",
    'faults = [{ kind = "stuck", inverter = "pv_z" }]': "there is no inverter 'pv_z'",
    "communication.node_delay_s = -1": "communication.node_delay_s = -1",
    "communication.cluster_delay_s = 800": "cluster_delay_s = 800 is longer than the episode of 300 s",
    "communication.cluster_delay_s = 20\nsensing.meter_period_s = 10": "longer than sensing.meter_period_s",
    "communication.node_delay_s = 20\nstep_s = 0.001": "20,000 steps, and the limit is 10,000",
    "steps = 2000000": "steps = 2000000",
    "steps = true": "steps is true or false, and must be a number",
    'steps = "many"': "steps = 'many'",
    "step_s = nan": "step_s = nan",
    'sun = "constant"': "this is a section",
    "solar.count = 4": "3 energised customers, too few for 4",
    "format_version = 2": "Upgrade feedergym",
    'format_version = "1"': "Write format_version = 1",
    'name = "C:\\Users"': "'single quotes'",
    "steps =\xa05": "no-break spaces",
    "name = “lane”": "straight quotes",
    'feeder.commands = ["Edit Load.c kww=3"]': "kww",
}


@pytest.mark.parametrize(("line", "message"), REFUSED.items())
def test_a_mistake_is_named(trunk, line, message):
    path = trunk().with_suffix(".toml")
    path.write_text(f'feeder.path = "model.dss"\n{line}\n', encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)):
        build_world(load_scenario(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_saved_on_another_system_means_the_same(tmp_path, encoding, newline):
    path = tmp_path / "study.toml"
    path.write_bytes(newline.join(['name = "Süd"', "[feeder]", "path = 'sub\\m.dss'", ""]).encode(encoding))
    scenario = load_scenario(path)
    assert (scenario.name, scenario.feeder.path) == ("Süd", str(tmp_path / "sub" / "m.dss"))


def test_a_csv_profile_reaches_the_inverters(trunk, tmp_path):
    rows = "".join(f"{hour:02}:00;{hour * 12.5}\r\n".replace(".", ",") for hour in range(24))
    (tmp_path / "sun.csv").write_bytes(f"Plant log\r\n\r\nTime;kW\r\n{rows}".encode("utf-16"))
    path = trunk().with_suffix(".toml")
    sun = '{ source = "file", file = "sun.csv", base = 500, hours = [12, 12] }'
    path.write_text(f'steps = 2\nfeeder.path = "model.dss"\nsun = {sun}')
    available_kw = run_episode(build_world(load_scenario(path)), "none").trajectory["available_kw"]
    assert available_kw == pytest.approx(1800 * 150 / 500, rel=0.01)


def test_a_stored_file_keeps_its_settings():
    """Later releases may add keys, but may not change a default of format 1."""
    stored = flattened(tomllib.loads((STORED / "format_1_resolved.toml").read_text()))
    now = flattened(tomllib.loads(scenario_toml(load_scenario(STORED / "format_1.toml"))))
    assert Path(now["feeder.path"]).samefile(STORED / stored.pop("feeder.path"))
    assert {key: now[key] for key in stored} == stored


@pytest.mark.parametrize("name", ["format_1.toml", "format_1_resolved.toml"])
def test_a_stored_file_keeps_its_episodes(name):
    world = build_world(load_scenario(STORED / name))
    assert dict(zip(world.inverters.names, world.inverters.peak_kw, strict=True)) == pytest.approx(INVERTERS)
    metrics = run_episode(world, "none", seed=3).metrics
    assert {key: metrics[key] for key in RESULT} == pytest.approx(RESULT, rel=1e-4)
