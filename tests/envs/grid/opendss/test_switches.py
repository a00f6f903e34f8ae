import os
import pickle
import threading

import numpy as np
import opendssdirect
import pytest

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.switches import our_switches
from feedergym.envs.grid.script import Script
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.single import VoltageControlEnv

BASIC, ERROR = opendssdirect.Basic, opendssdirect.Error
UNUSUAL = {
    BASIC.AdvancedTypes: True,
    BASIC.AllowChangeDir: True,
    BASIC.AllowDOScmd: True,
    BASIC.AllowEditor: True,
    BASIC.AllowForms: True,
    BASIC.COMErrorResults: False,
    BASIC.CompatFlags: 0x7F,
    ERROR.EarlyAbort: False,
    ERROR.ExtendedErrors: False,
    ERROR.UseExceptions: False,
}
MODEL = """
New Circuit.lane basekv=12.47 bus1=source
New Transformer.reg buses=[source r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=60 delay=1 tapdelay=1
New Line.first bus1=r bus2=a r1=1 x1=2 r0=2 x0=5 length=1 units=km
New Line.second bus1=a bus2=b r1=3 x1=3 r0=9 x0=12 length=1 units=km
New Capacitor.bank bus1=b kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=Line.second type=voltage on=110 off=123 ptratio=60 delayoff=1
New Load.near bus1=a kv=12.47 kw=300 pf=0.95
New Load.far bus1=b.1 phases=1 kv=7.2 kw=200 kvar=50 model=2
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def switches():
    return {switch: switch() for switch in UNUSUAL}


def flip(values):
    for switch, value in values.items():
        switch(value)


@pytest.fixture(autouse=True)
def usual(monkeypatch):
    """The switches as they were. The test makes new engines, as a new process would."""
    before = switches()
    monkeypatch.setattr(context, "_idle", [])
    yield before
    flip(before)


@pytest.mark.parametrize(
    ("engine", "controls"), [("opendss", "frozen"), ("opendss", "live"), ("batched", "frozen")]
)
def test_episodes_neither_feel_nor_change_the_users_switches(engine, controls, usual, tmp_path):
    (tmp_path / "lane.dss").write_text(MODEL)
    scenario = load_scenario(tmp_path / "lane.dss", feeder={"controls": controls}, solar={"penetration": 4.0})

    def episode(*settings):
        directory, seen = os.getcwd(), []  # noqa: PTH109
        flip(settings[0])
        env = VoltageControlEnv(scenario, engine=engine)
        env.reset(seed=0)
        assert switches() == settings[0]
        for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (12, *env.action_space.shape))):
            flip(chosen := settings[step % len(settings)])
            env.step(action)
            seen.append(env.simulation.voltage_pu.copy())
            if step == 8:
                env = pickle.loads(pickle.dumps(env))
            assert switches() == chosen
        env.close()
        assert (switches(), os.getcwd()) == (chosen, directory)  # noqa: PTH109
        return seen

    unusual, flipping = episode(UNUSUAL), episode(usual, UNUSUAL)
    np.testing.assert_array_equal(unusual, episode(usual))
    np.testing.assert_array_equal(flipping, unusual)


def test_a_broken_model_is_refused_though_the_user_wants_no_exceptions():
    dss = context.acquire()
    flip(UNUSUAL)
    with pytest.raises(FeederError, match="colour"):
        context.run(dss, Script("broken", ("New Circuit.a", "New Line.x colour=red")))
    assert switches() == UNUSUAL
    BASIC.AllowForms(False)  # Or else OpenDSS prints the errors.
    with pytest.raises(opendssdirect.DSSException):
        dss.Loads.Name("nobody")
    opendssdirect.NewContext().Text.Command("no such command")


def test_the_switches_stay_ours_until_the_last_thread_is_done():
    flip(UNUSUAL)
    inside, done = threading.Event(), threading.Event()

    def hold():
        with our_switches:
            inside.set()
            done.wait(60)

    thread = threading.Thread(target=hold)
    with our_switches:
        thread.start()
        inside.wait(60)
    still_ours = not BASIC.AllowDOScmd()
    done.set()
    thread.join()
    assert still_ours
    assert switches() == UNUSUAL
