import csv
import sys

import pytest
from typer.testing import CliRunner

from feedergym.experiments.cli import app

MODEL = """
New Circuit.lane basekv=12.47 pu=1.02 bus1=source
New Line.first bus1=source bus2=a r1=1 x1=2 r0=2 x0=5 length=1 units=km
New Line.second bus1=a bus2=b r1=5 x1=5 r0=9 x0=12 length=1 units=km
New Line.spur bus1=b.1 bus2=dead.1 phases=1 length=1 units=km
New Load.near bus1=a kv=12.47 kw=300 pf=0.95
New Load.far bus1=b kv=12.47 kw=200 pf=0.95
Open Line.spur 1
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SCENARIO = """
steps = 20
feeder.path = "lane.dss"
sun.source = "constant"
communication.packet_loss = 0.1
solar.sites = [{ bus = "a", peak_kw = 500 }, { bus = "b", peak_kw = 1500 }]
"""
EQUIPPED_MODEL = """
New Circuit.works basekv=12.47 pu=1.02 bus1=source
New Transformer.reg phases=3 buses=[source out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
New Line.first bus1=out bus2=a r1=1 x1=2 r0=2 x0=5 length=1 units=km normamps=300
New Line.thin bus1=a bus2=b r1=9 x1=9 r0=14 x0=20 length=1 units=km normamps=60
New Line.unrated bus1=a.2 bus2=c.2 phases=1 length=1 units=km
New Capacitor.bank bus1=a kv=12.47 kvar=300
New CapControl.bank element=Line.first capacitor=bank type=voltage ptratio=60 on=110 off=135
New Load.near bus1=c.2 phases=1 kv=7.2 kw=300 pf=0.95
New Load.far bus1=b.1 phases=1 kv=7.2 kw=100 pf=0.95
Set VoltageBases=[12.47]
CalcVoltageBases
"""
EQUIPPED_SCENARIO = """
environment_version = 1
steps = 20
step_s = 120
feeder.path = "works.dss"
sun.source = "constant"
solar.sites = [{ bus = "b", peak_kw = 1600 }, { bus = "c.2", peak_kw = 100 }]
storage.sites = [{ bus = "b", power_kw = 300 }, { bus = "c.2", power_kw = 50 }]
[switching]
"""
CONTROLLERS = """
import os
import time
from pathlib import Path

import numpy as np
from gains import CURTAILMENT

def steady(observation, share=CURTAILMENT):
    return np.tile([0.0, share], (len(observation), 1))

class Counter:
    calls = 0
    def __call__(self, observation):
        self.calls += 1
        return steady(observation, self.calls / 100)

def dice(observation):
    return np.random.uniform(-1, 1, (len(observation), 2))

def slow(observation):
    time.sleep(0.005)
    return dice(observation)

def collapse(observation):
    return np.tile([-1.0, 0.0], (len(observation), 1))

def raises(observation):
    print("about to fail")
    raise ZeroDivisionError("<script>alert(1)</script>")

def dies(observation):
    os._exit(7)

def nan(observation):
    return steady(observation, np.nan)
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's working directory: a small feeder, two scenarios of it, and controllers in two files."""
    (tmp_path / "lane.dss").write_text(MODEL)
    (tmp_path / "lane.toml").write_text(SCENARIO)
    (tmp_path / "weak.toml").write_text(SCENARIO.replace("1500", "1500, rating_kva = 60000"))
    (tmp_path / "mine.py").write_text(CONTROLLERS)
    (tmp_path / "gains.py").write_text("CURTAILMENT = 0.25\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    return tmp_path


@pytest.fixture
def works(project):
    """Adds works.toml: a version 1 scenario with every kind of agent, and a line that its PV overloads."""
    (project / "works.dss").write_text(EQUIPPED_MODEL)
    (project / "works.toml").write_text(EQUIPPED_SCENARIO)
    return project


@pytest.fixture
def feedergym():
    """Runs a command in this process, checks its exit status, and returns all that it printed."""

    def invoke(*words, status=0):
        arguments = words[0].split() + [str(word) for word in words[1:]]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


@pytest.fixture
def read_rows():
    def read(path):
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return read
