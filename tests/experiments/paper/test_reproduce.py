import csv

import numpy as np
import pytest
from typer.testing import CliRunner

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.placement import worst_sites
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.cli import app
from feedergym.experiments.paper import ieee8500, lemmas, metro100k, penetration, sensitivity


def reproduce(name, out):
    return CliRunner().invoke(app, ["reproduce", name, "--out", str(out)])


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def verdicts(findings):
    return [bool(claim.holds) for claim in findings.claims]


def test_inference_writes_verdicts_that_its_data_bear_out(public_data, tmp_path):
    assert reproduce("inference", tmp_path).exit_code == 0
    claims, nodes = rows(tmp_path / "claims.csv"), rows(tmp_path / "inference/ieee123.csv")
    assert [claim["verdict"] for claim in claims] == ["does not hold", "holds", "holds", "holds"]
    assert [bool(claim["why"]) for claim in claims] == [True, False, False, False]
    error = {
        form: max(abs(float(node[f"{form}_pu"]) - float(node["true_pu"])) for node in nodes)
        for form in ("weighted", "ratio", "stale", "numerator_fixed", "as_printed")
    }
    assert error["weighted"] < 0.003 and list(error.values()) == sorted(error.values())
    assert claims[2]["measured"] in (tmp_path / "claims.md").read_text(encoding="utf-8")
    assert (tmp_path / "inference/ieee123.png").read_bytes().startswith(b"\x89PNG")


def test_missing_feeders_and_bad_input_are_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("FEEDERGYM_DATA", str(tmp_path))
    result = reproduce("ieee8500", tmp_path)
    assert result.exit_code == 1 and "ieee8500 was skipped: FEEDERGYM_DATA" in result.output
    assert [row["verdict"] for row in rows(tmp_path / "claims.csv")] == ["skipped"]
    assert "inference" in reproduce("inferense", tmp_path).output
    (tmp_path / "claims.csv").write_text("mine")
    assert "Choose another --out" in reproduce("ieee8500", tmp_path).output
    assert (tmp_path / "claims.csv").read_text() == "mine"


def test_the_model_is_exact_only_when_corrected():
    assert verdicts(lemmas.branch_model()) == [False, True]


def test_sensitivities_hardly_vary_on_ckt5(public_data):
    assert verdicts(sensitivity.invariance()) == [True]


def test_verdicts_turn_on_a_feeder_that_needs_no_control():
    easy = load_scenario(
        "suburb", steps=40, sun={"source": "constant", "level": 0.05}, demand={"source": "constant"}
    )
    assert verdicts(ieee8500.run(easy))[:3] == [False, False, True]
    findings = penetration.run(easy, levels=1)
    assert verdicts(findings)[::3] == verdicts(findings)[1::3] == [False] * 3
    assert findings.tables["spreading"]["penetration"] == pytest.approx([0, 0.1, 0.2, 0.5, 1], abs=0.05)


@pytest.mark.slow
def test_a_small_metro_runs_and_is_not_taken_for_the_papers(tmp_path):
    findings = metro100k.run(metro100k.scaled(load_scenario("metro100k-paper", steps=20), 0.02), (0.5,))
    assert not findings.claims[0].holds
    findings.write(tmp_path)
    assert [int(row["nodes"]) for row in rows(tmp_path / "cost.csv")] == pytest.approx([1088, 2177], rel=0.1)


def test_greedy_sites_are_worse_than_random_ones_of_the_same_size_on_every_feeder():
    world = build_world(metro100k.scaled(load_scenario("metro100k-paper"), 0.02))
    network, base_pu = world.network, world.base_voltage_pu
    ports, feeder = network.loads.ports, network.buses.feeder[network.nodes.bus]
    size_kw = np.full(len(ports), 5.0)

    def peaks(sites):
        rise = world.sensitivity.voltage_change(ports.take(sites), size_kw[sites], 0 * size_kw[sites])
        return np.array([(base_pu + rise)[feeder == k].max() for k in (0, 1)])

    sites = worst_sites(world.sensitivity, ports, size_kw, 200, base_pu, world.monitored, feeder)
    assert len(set(sites)) == 200
    for seed in range(5):
        assert (peaks(sites) > peaks(np.random.default_rng(seed).permutation(len(ports))[:200])).all()
    with pytest.raises(InputError, match="count is 0"):
        worst_sites(world.sensitivity, ports, size_kw, 0, base_pu, world.monitored)
