import json
import re
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from matplotlib.figure import Figure

from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.experiments.episodes.batch_evaluation import evaluate
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.hosting import figures, search, study
from feedergym.experiments.inspection.advice import hosting_advice
from feedergym.experiments.inspection.operating_points import full_sun

QUICK = "--draws 1 --episodes 1 --out out"
STEADY = """
steps = 5
feeder.path = "lane.dss"
feeder.commands = {commands}
sun.source = "constant"
demand.source = "constant"
solar.sites = [{{ bus = "a", peak_kw = 100 }}, {{ bus = "b", peak_kw = 300 }}]
"""
CENTRAL = """
class Central:
    def use_control_room(self, room):
        self.action = [0, 0]

    def __call__(self, rows):
        return [self.action] * len(rows)
"""
SAGGING = [
    "New Line.long bus1=source bus2=z r1=30 x1=30 r0=40 x0=60 length=1 units=km normamps=10",
    "New Load.z bus1=z kv=12.47 kw=500 pf=1 vminpu=0.7",
    "CalcVoltageBases",
]


@pytest.fixture
def hosting(project, feedergym, read_rows, monkeypatch):
    """Studies the lane in full sun without drawing, and returns hosting.csv by controller, and the output."""
    monkeypatch.setattr(search, "LADDER", (2.0, 4.0))
    for name in "curve", "maps":
        monkeypatch.setattr(figures, name, lambda _: Figure(figsize=(0.1, 0.1)))

    def run(words, commands=(), more="", status=0):
        (project / "steady.toml").write_text(STEADY.format(commands=json.dumps(commands)) + more)
        output = feedergym(f"hosting steady.toml {QUICK} {words}", status=status)
        table = project / "out/hosting.csv"
        return {row["controller"]: row for row in read_rows(table)} if table.exists() else {}, output

    return run


def plain_sweep(model, commands, sizes, totals_kw, broken):
    """The last total at which plain OpenDSS, with generators of constant power, breaks no limit."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    for command in f'Redirect "{model}"', *commands, "Set Tolerance=1e-8 MaxIterations=100":
        dss.Text.Command(command)
    for name, (place, _) in enumerate(sizes):
        dss.Text.Command(f"New Generator.pv{name} {place} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")
    dss.Solution.Solve()
    before, held = np.array(dss.Circuit.AllBusMagPu()), 0
    for total_kw in totals_kw:
        for name, (_, share) in enumerate(sizes):
            dss.Text.Command(f"Edit Generator.pv{name} kw={share * total_kw} pf=1")
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        if broken(dss, before):
            return held
        held = total_kw
    raise AssertionError("The sweep found no limit.")


def lane_sweep(commands, broken):
    sizes = [("bus1=a kv=12.47", 0.25), ("bus1=b kv=12.47", 0.75)]
    return plain_sweep(Path("lane.dss").resolve(), commands, sizes, range(0, 4000, 2), broken)


def assert_brackets(row, swept_kw, within=0.02):
    """The lane's sweep, in steps of 2 kW, ends between what holds and what fails."""
    held_kw = float(row["pv_kw"])
    failed_kw = held_kw * float(row["fails_at"]) / float(row["penetration"])
    assert held_kw - 2 <= swept_kw < failed_kw <= held_kw / (1 - within) + 2.5


def too_high(dss, before):
    return max(dss.Circuit.AllBusMagPu()) > 1.05


def overloaded(dss, before):
    dss.Circuit.SetActiveElement("Line.second")
    return max(dss.CktElement.CurrentsMagAng()[::2]) > 20


def worsened(dss, before):
    return (np.array(dss.Circuit.AllBusMagPu()) > np.where(before > 1.05, before + 0.005, 1.05)).any()


@pytest.mark.parametrize(
    ("commands", "version", "broken", "limit", "where"),
    [
        (["Edit Line.second normamps=20"], 0, overloaded, "rating", "Line.second"),
        ([], 0, too_high, "overvoltage", "b."),
        (SAGGING, 1, too_high, "overvoltage", "b."),
        (["Edit Vsource.source pu=1.07"], 0, worsened, "overvoltage", "b."),
    ],
)
def test_no_control_agrees_with_a_plain_opendss_sweep(hosting, commands, version, broken, limit, where):
    rows, _ = hosting(f"--controllers none --environment-version {version}", commands)
    assert_brackets(rows["none"], lane_sweep(commands, broken))
    assert rows["none"]["limited_by"] == limit and rows["none"]["where"].startswith(where)


def test_ieee123_agrees_with_a_plain_opendss_sweep(public_data, hosting, project, feedergym, read_rows):
    model = public_data / "Version8/Distrib/IEEETestCases/123Bus/IEEE123Master.dss"
    taps = ["BatchEdit RegControl..* enabled=false", "BatchEdit Transformer.reg.* wdg=2 tap=1"]
    (project / "123.toml").write_text(
        f"steps = 2\nfeeder = {{ path = '{model}', commands = {json.dumps(taps)} }}\n"
        'sun.source = "constant"\ndemand = { source = "constant", scale = 0.4 }\n'
        'solar.sites = [{ bus = "83", peak_kw = 100 }, { bus = "114.1", peak_kw = 25 }]'
    )
    feedergym(f"hosting 123.toml --controllers none --precision 0 {QUICK}")
    sizes = [("bus1=83 kv=4.16", 0.8), ("bus1=114.1 phases=1 kv=2.4", 0.2)]
    expected_kw = plain_sweep(model, [*taps, "Set LoadMult=0.4"], sizes, range(0, 5000, 5), too_high)
    assert float(read_rows(project / "out/hosting.csv")[0]["pv_kw"]) == pytest.approx(expected_kw, abs=20)


def test_what_violates_without_pv_is_reported_apart(hosting, project, read_rows):
    _, output = hosting("--controllers none --max-penetration 0.2", SAGGING)
    found = {row["where"]: row["limit"] for row in read_rows(project / "out/base_violations.csv")}
    assert found == {"Line.long": "rating"} | dict.fromkeys(["z.1", "z.2", "z.3"], "undervoltage")
    assert "4 limits are already broken" in output


def test_default_ratings_are_reported_and_the_searchs_end_is_no_limit(hosting):
    stiff = ["BatchEdit Line..* length=0.001", "Edit Vsource.source mvasc3=1e5 mvasc1=1e5"]
    rows, output = hosting("--controllers none --max-penetration 30", stiff)
    assert (rows["none"]["penetration"], rows["none"]["limited_by"]) == ("30.0", "search limit")
    assert "at least 3,000%" in output and "Raise --max-penetration" in output
    reported = re.search(r"passes 2 at the capacity of none, up to (\d+)% on Line.first", output)
    assert int(reported[1]) == pytest.approx((15_000 - 500) / (3**0.5 * 12.47 * 1.02) / 4, abs=2)


def test_a_failed_power_flow_is_a_limit(hosting):
    wide = "limits = { v_min_pu = 0.5, v_max_pu = 1.5 }\nsolar.oversize = 10"
    rows, _ = hosting("--controllers mine.py:collapse --time-outside 0.99 --precision 0.5", more=wide)
    assert rows["mine.py:collapse"]["limited_by"] == "no power flow"
    assert float(rows["mine.py:collapse"]["penetration"]) < 2


def test_tripping_is_no_way_to_hold_the_voltage(hosting):
    relays = "environment_version = 1\ninverters.overvoltage = [[1.05, 0]]"
    rows, _ = hosting("--controllers none --curtailment 0.99 --time-outside 0.5 --precision 0.2", more=relays)
    assert (rows["none"]["limited_by"], rows["none"]["where"]) == ("trip", "pv1")
    assert_brackets(rows["none"], lane_sweep([], too_high), 0.2)


def test_curtailing_buys_capacity_only_as_far_as_it_is_allowed(hosting, project):
    rows, _ = hosting("--controllers none,mine.py:steady --curtailment 0.25 --precision 0.15")
    none, steady = (float(row["pv_kw"]) for row in rows.values())
    assert_brackets(rows["mine.py:steady"], lane_sweep([], too_high) / 0.75, 0.15)
    assert float(rows["mine.py:steady"]["gain_kw"]) == pytest.approx(steady - none)
    hosting("--controllers mine.py:steady --out strict --max-penetration 0.01")
    assert "mine.py:steady,0.0,0.0,curtailment,pv1" in (project / "strict/hosting.csv").read_text()


def test_every_kind_of_controller_runs_and_one_that_fails_costs_only_its_row(hosting, project):
    (project / "room.py").write_text(CENTRAL)
    names = "mine.py:raises,mine.py:nan,mine.py:Counter,room.py:Central,feedback,ppo,oracle,none"
    rows, _ = hosting(f"--controllers {names} --episodes 2 --precision 0.9 --max-penetration 4", status=1)
    assert [row["limited_by"] == "error" for row in rows.values()] == [True] * 2 + [False] * 6
    assert float(rows["oracle"]["pv_kw"]) > float(rows["none"]["pv_kw"])
    assert float(rows["mine.py:Counter"]["curtailed_fraction"]) == pytest.approx(0.035)
    page = (project / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page and "<script" not in page


def test_opendss_stands_in_for_the_batched_engine(hosting):
    holding = ["New Generator.g bus1=a kv=12.47 kw=1 pf=1 model=7"]
    rows, output = hosting("--controllers none --precision 0.1", holding)
    assert "runs on OpenDSS" in output
    assert_brackets(rows["none"], lane_sweep(holding, too_high), 0.1)


def test_an_interrupted_study_resumes_and_other_settings_are_refused(hosting, project, monkeypatch):
    words, run_trial, calls = (
        "--controllers none,mine.py:steady --precision 0.9 --max-penetration 1",
        study.run_trial,
        [],
    )

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return run_trial(*arguments)

    monkeypatch.setattr(study, "run_trial", interrupted)
    hosting(words, status=130)
    resumed, output = hosting(words)
    assert "already had 1 of the trials" in output
    ran = len(calls)
    assert hosting(words)[0] == resumed and len(calls) == ran
    hosting(words + " --out fresh")
    assert (project / "fresh/trials.csv").read_text() == (project / "out/trials.csv").read_text()

    assert "curtailment was 0.05, now 0.1" in hosting(words + " --curtailment 0.1", status=1)[1]
    assert "limits.v_max_pu was 1.05" in hosting(words, more="limits.v_max_pu = 1.06", status=1)[1]
    (project / "gains.py").write_text("CURTAILMENT = 0.01\n")
    assert "mine.py:steady: checksums.gains.py" in hosting(words, status=1)[1]
    (project / "lane.dss").write_text((project / "lane.dss").read_text().replace("kw=300", "kw=301"))
    assert "checksums.lane.dss" in hosting("--controllers none", status=1)[1]


@pytest.mark.parametrize(
    ("words", "more", "message"),
    [
        ("--curtailment 5", "", "such as 0.05"),
        ("--max-penetration nan", "", "0.01 to 100"),
        ("--controllers ,", "", "names no controller"),
        ("--out .", "", "already has report.html"),
        ("", "sun.level = 0", "delivers nothing"),
    ],
)
def test_bad_input_is_explained(hosting, project, words, more, message):
    (project / "report.html").write_text("mine")
    assert message in hosting(words, more=more, status=1)[1]


def test_a_bare_model_gets_a_report_and_a_scenario_in_which_control_matters(project, feedergym, read_rows):
    feedergym(
        "hosting lane.dss --controllers none --draws 2 --episodes 2 --steps 20 --precision 0.3 --out out"
    )
    rows, draws = read_rows(project / "out/hosting.csv"), read_rows(project / "out/draws.csv")
    held = sorted(float(row["penetration"]) for row in draws if row["controller"] == "none")
    assert [float(rows[0][f"penetration{end}"]) for end in ("_lowest", "", "_highest")] == [held[0], *held]
    assert held[0] < held[1] and float(rows[0]["pv_kw"]) == pytest.approx(500 * held[0])
    assert (project / "out/report.html").read_text(encoding="utf-8").count("data:image/png") == 2

    scenario = load_scenario("out/scenario.toml")
    assert scenario.environment_version == 1 and "Without control" in scenario.description
    episodes = evaluate(build_world(scenario), find_controller("none"), 2)
    assert min(episode["controllable_ratio"] for episode in episodes) < 0.98


def test_run_and_inspect_point_here_when_there_is_nothing_to_control(project, feedergym):
    assert "nothing to control" in feedergym("inspect lane.dss --penetration 0.2 --out a")
    assert "feedergym hosting lane.dss" in feedergym("run lane.dss --penetration 0.2 --steps 3 --out b")
    (project / "high.toml").write_text(STEADY.format(commands=["Edit Vsource.source pu=1.07"]))
    for scenario, advised in ("lane.toml", False), ("high.toml", True):
        world = build_world(load_scenario(scenario))
        assert bool(hosting_advice(world, full_sun(world), scenario)) == advised
