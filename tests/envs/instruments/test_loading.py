"""Ratings, the cost of overload and the news of it."""

import numpy as np
import opendssdirect
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv

IDLE, CURTAILED = np.zeros((2, 2)), np.array([[0, 1.0], [0, 0]])


def features(env, rows, *names):
    return rows[:, [[feature.name for feature in env.features].index(name) for name in names]].T


def loading_in_opendss(env):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(env.simulation.final_script())
    return dict(zip(dss.PDElements.AllNames(), np.array(dss.PDElements.AllPctNorm()) / 100, strict=True))


@pytest.mark.parametrize("engine", ["opendss", "batched"])
def test_each_agent_hears_the_worst_loading_on_its_own_way_a_step_later(forked, engine):
    env = VoltageControlEnv(forked(), engine=engine)
    rows, info = env.reset(seed=0)
    for action, sign in (CURTAILED, 1), (IDLE, -1), (IDLE, 1):
        true = loading_in_opendss(env)
        assert info["max_loading"] == pytest.approx(max(true.values()), rel=1e-4)
        rows, *_, info = env.step(action)
        loading, rise, age = features(env, rows, "loading", "loading_dp", "loading_age")
        assert loading == pytest.approx([true["Line.second"], true["Line.side"]], rel=1e-4)
        assert rise == pytest.approx(
            env.world.inverters.rating_kva / (12.47 * 3**0.5) / [sign * 60, -20], 1e-3
        )
        assert age == pytest.approx(0.1)


def test_overload_costs(forked):
    env = VoltageControlEnv(forked(limits={"v_max_pu": 1.005}, reward={"loading": 3}), engine="batched")
    env.reset(seed=0)
    info = env.step(IDLE)[4]
    assert info["max_loading"] > 1.2
    assert info["cost_loading"] == pytest.approx(1 + (info["max_loading"] - 1) / 0.1)
    assert info["cost_voltage"] == pytest.approx(1 + (info["v_max_pu"] - 1.005) / 0.01)
    assert info["cost"] == info["cost_voltage"] + info["cost_loading"]
    assert info["reward_loading"] == pytest.approx(-3 * info["cost_loading"] / 2)  # Half a minute.

    env = VoltageControlEnv(forked(ratings={"ampacities": {"rated": 150}}), engine="batched")
    env.reset(seed=0)
    info = env.step(IDLE)[4]
    assert 0.4 < info["max_loading"] < 1
    assert info["cost"] == info["reward_loading"] == 0


def test_a_failed_power_flow_has_the_greatest_cost_of_every_step_that_it_ends(forked):
    env = VoltageControlEnv(forked(), engine="batched")
    env.reset(seed=0)
    engine = env.simulation.engine
    solve = engine.solve
    engine.solve = lambda *arguments: solve(*arguments)._replace(converged=np.array([False]))
    *_, terminated, _, info = env.step(IDLE)
    assert terminated
    assert (info["cost"], info["cost_voltage"], info["cost_loading"]) == (51 * 40, 51 * 40, 0)


def test_news_of_loading_does_not_cross_a_cut(forked):
    links = {"clusters": [["a"], ["d"], ["e"]], "outages": [{"start_s": 30, "clusters": [2]}]}
    env = VoltageControlEnv(forked(communication=links), engine="batched")
    first = features(env, env.reset(seed=0)[0], "loading")[0, 0]
    heard = np.array(
        [features(env, env.step(CURTAILED)[0], "loading", "loading_age")[:, 0] for _ in range(20)]
    )
    assert heard[:10, 0] == pytest.approx(first)
    assert heard[5, 1] > 0.5
    assert heard[-1] == pytest.approx([loading_in_opendss(env)["Line.third"], 100], rel=1e-3)


def test_only_stated_ratings_are_enforced(forked):
    def line(name, rest):
        return f"New Line.{name} bus1=f bus2={name} length=0.01 units=km {rest}"

    def transformer(name, rest):
        return f"New Transformer.{name} buses=[f {name}] {rest}"

    world = build_world(
        forked(
            "New LineCode.usual r1=0.3 x1=0.4 normamps=400",
            "New WireData.wire rac=1 gmrac=0.01 diam=0.5 radunits=in gmrunits=ft runits=mi normamps=400",
            "New LineGeometry.pole nconds=1 nphases=1 cond=1 wire=wire x=0 h=10 units=m",
            "New XfmrCode.sized kvs=[12.47 12.47] kvas=[1000 1000]",
            "New XfmrCode.unsized kvs=[12.47 12.47]",
            line("bare", ""),
            line("switch", "switch=yes"),
            line("coded", "linecode=usual"),
            line("own", "linecode=silent normamps=400"),
            line("strung", "geometry=pole"),
            transformer("plain", "kvs=[12.47 12.47]"),
            transformer("big", "kvs=[12.47 12.47] kvas=[1000 1000]"),
            transformer("sized", "xfmrcode=sized"),
            transformer("unsized", "xfmrcode=unsized"),
            "CalcVoltageBases",
        )
    )
    free = set(np.array(world.equipment.ratings.elements)[~world.equipment.enforced])
    assert free == {"Line.first", "Line.bare", "Line.switch", "Transformer.plain", "Transformer.unsized"}
    assert any("5 of 15" in note and "not enforced" in note for note in world.notes)


def test_a_default_rating_costs_nothing_until_it_is_stated(forked):
    heavy = "New Load.b bus1=b kv=12.47 kw=11000 kvar=0"
    others = {"rated": 0, "Line.second": 500}
    free, enforced = (
        VoltageControlEnv(forked(heavy, ratings={"ampacities": others | more}), engine="batched")
        for more in ({}, {"SILENT": 400})
    )
    assert free.reset(seed=0)[1]["max_loading"] < 0.3
    assert "Line.trunk" not in free.world.equipment.ratings.elements
    assert enforced.reset(seed=0)[1]["max_loading"] == pytest.approx(
        loading_in_opendss(free)["Line.first"], 1e-4
    )
    assert enforced.reset(seed=0)[1]["cost_loading"] > 1


def test_an_unknown_name_among_the_ampacities_is_refused(forked):
    with pytest.raises(InputError, match=r"ratings.ampacities.*'ratd'.*Did you mean 'rated'"):
        build_world(forked(ratings={"ampacities": {"ratd": 100}}))
