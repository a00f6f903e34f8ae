"""Builds the load growth of ``Set Year`` into the loads, so that each draws the kW that it states."""

import numpy as np

from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

_WHOLE_MATRIX = 2


def build_in_growth(dss: Context) -> tuple[list[str], list[str]]:
    """Restate the loads of a circuit in snapshot mode for year 0. Returns the commands run, and notes."""
    if not (year := dss.Solution.Year()):
        return [], []
    grown = _admittances_s(dss)
    commands = ["Set Year=0"]
    dss.Text.Commands(commands)
    stated = _admittances_s(dss)
    factors = []
    for load, now, then in zip(dss.Loads, grown, stated, strict=True):
        if then and now != then:
            factors.append(factor := now / then)
            element = quoted(f"Load.{load.Name()}")
            commands.append(f"Edit {element} kW={load.kW() * factor!r} kvar={load.kvar() * factor!r}")
    dss.Text.Commands(commands[1:])
    if not factors:
        return commands, []
    return commands, [
        f"The script sets Year={year}, so the kW and kvar of {len(factors):,} loads include their growth, "
        f"by a factor of {np.mean(factors):.4g} on average."
    ]


def _admittances_s(dss: Context) -> list[float]:
    """Each load's admittance, which is in proportion to its power. OpenDSS reports no growth factor."""
    dss.Text.Command("BuildY")  # This only marks the admittances as out of date.
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    return [abs(complex(*dss.CktElement.YPrim()[:2])) for _ in dss.Loads]
