"""A model's own storage, read and taken out of its script."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import FeederError
from feedergym.envs.grid.extraction.elements import enabled
from feedergym.envs.grid.extraction.loads_and_pv import PVSystem, connection
from feedergym.envs.grid.extraction.pv_properties import CONNECTION, stated_properties
from feedergym.envs.grid.extraction.rehearsal import rehearse
from feedergym.envs.grid.network import InverterLimits
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script, quoted

_USED = CONNECTION | {
    "kva", "kwrated", "kwhrated", "kwhstored", "%stored", "%reserve", "%effcharge", "%effdischarge",
}  # fmt: skip


class Cells(NamedTuple):
    """What batteries have besides their inverters. Each array is (batteries,), and powers are at the grid.

    Attributes:
        least_kwh: The reserve, below which they do not discharge.
    """

    power_kw: Floats
    capacity_kwh: Floats
    least_kwh: Floats
    initial_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]]) -> "Cells":
        """From each battery's numbers, in the order of the fields."""
        return cls(*np.array(rows, dtype=float).reshape(-1, len(cls._fields)).T.copy())


class StorageUnit(NamedTuple):
    """A ``Storage`` element: its inverter, which has no peak power, and its row of `Cells`."""

    inverter: PVSystem
    cells: tuple[float, ...]


def without_storage(script: Script) -> tuple[Script, list[StorageUnit]]:
    """The script with its storage disabled, and those units as it leaves them."""
    if not any("storage" in command.lower() for command in script.commands):
        return script, []
    dss = context.acquire()
    try:
        rehearse(dss, script, at_own_load=False)
        names = list(enabled(dss, "storage")) if dss.Basic.NumCircuits() else []
        if names:
            dss.Text.Command("MakeBusList")
        units = [_read(dss, name) for name in names]
    except dss.DSSException as error:
        raise FeederError(f"OpenDSS cannot run feeder '{script.name}': {error.args[-1]}") from None
    finally:
        context.release(dss)
    return script.extended(*(f"Disable {quoted(f'Storage.{name}')}" for name in names)), units


def _read(dss: Context, name: str) -> StorageUnit:
    dss.Circuit.SetActiveElement(f"Storage.{name}")

    def value(key: str) -> float:
        return float(dss.Properties.Value(key))

    for key in "%EffCharge", "%EffDischarge":
        if not 0 < value(key) <= 100:
            raise FeederError(
                f"Storage.{name} has {key}={value(key):g}. Give it more than 0, and at most 100."
            )
    rating_kva, capacity_kwh = value("kva"), value("kwhrated")
    unused = tuple(spelt for key, spelt in stated_properties(dss).items() if key not in _USED)
    cells = (
        min(value("kwrated"), rating_kva),
        capacity_kwh,
        min(max(value("%reserve") / 100, 0.0), 1.0) * capacity_kwh,
        min(max(value("kwhstored"), 0.0), capacity_kwh),
        value("%effcharge") / 100,
        value("%effdischarge") / 100,
    )
    return StorageUnit(PVSystem(name, *connection(dss), rating_kva, 0.0, InverterLimits(), unused), cells)
