"""Checks the circuit that is kept against the one that OpenDSS ended with, by their voltages."""

import numpy as np
import pandas as pd

from feedergym.envs.grid.extraction.elements import phasors_v
from feedergym.envs.grid.extraction.positions import SWITCHING
from feedergym.envs.grid.extraction.settling import SNAPSHOT, without_supply
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

_AGREEMENT_PU = 1e-4
_LEAST_V = 10.0  # Stands for the voltage of a bus without supply.
_LEFT_OUT = ("pvsystem", "regcontrol", "capcontrol", "storagecontroller", "gendispatcher", *SWITCHING)


def held_voltages_v(dss: Context) -> dict[str, float]:
    """Each node's voltage without PV, with everything held where it is. Empty if there is no solution.

    It changes the engine's circuit.
    """
    try:
        # The controls go first, since setting the mode resets those that are enabled.
        dss.Text.Commands([f"Disable {kind}.*" for kind in _LEFT_OUT])
        dss.Text.Commands([f"Disable {quoted(element)}" for element in without_supply(dss)])
        dss.Text.Commands(["BatchEdit Storage..* DispMode=External", *SNAPSHOT, "Set ControlMode=Off"])
        dss.Text.Commands(["BuildY", "Solve"])
    except dss.DSSException:
        return {}
    volts = np.abs(phasors_v(dss))
    solved = dss.Solution.Converged() and np.isfinite(volts).all() and volts.any()
    return dict(zip(dss.Circuit.AllNodeNames(), volts.tolist(), strict=True)) if solved else {}


def difference_notes(ended_v: dict[str, float], kept_v: dict[str, float]) -> list[str]:
    """A note if two `held_voltages_v` differ, in units of the highest voltage at each bus."""
    volts = pd.DataFrame({"ended": pd.Series(ended_v), "kept": pd.Series(kept_v)}).dropna()
    if volts.empty:
        return []
    buses = [node.rpartition(".")[0] for node in volts.index]
    scale_v = volts.max(axis=1).groupby(buses).transform("max").clip(lower=_LEAST_V)
    error_pu = (volts["kept"] - volts["ended"]).abs() / scale_v
    if error_pu.max() <= _AGREEMENT_PU:
        return []
    return [
        f"The circuit differs from the one that OpenDSS ends with, by up to {error_pu.max():.2g} pu (at "
        f"{error_pu.idxmax()}): the script's solves leave a state that could not be rebuilt. State the taps, "
        "switches, loads and outputs that you want with Edit commands, and remove the solves."
    ]
