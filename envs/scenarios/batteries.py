"""Where the batteries go."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feedergym.envs.arrays import Ints
from feedergym.envs.errors import InputError
from feedergym.envs.grid.extraction.loads_and_pv import connected_inverters
from feedergym.envs.grid.extraction.ports import ports_at
from feedergym.envs.grid.extraction.storage import Cells, StorageUnit
from feedergym.envs.grid.network import Inverters, Network
from feedergym.envs.scenarios.placement import joined
from feedergym.envs.scenarios.sections.storage import Storage

_OVERSIZE = 1.12
"""The kVA over the kW at which full power leaves 44% of the rating for reactive power."""


def place_batteries(
    storage: Storage | None, units: Sequence[StorageUnit], network: Network, pv: Inverters
) -> tuple[Inverters | None, Cells | None, tuple[str, ...]]:
    """The inverters and cells of the model's own units, the listed sites and those beside PV; and notes."""
    if storage is None:
        return None, None, ()
    rated = {unit.inverter.name: unit for unit in units if min(unit.cells[:2]) > 0}
    own = connected_inverters([unit.inverter for unit in rated.values()], network.nodes)
    # OpenDSS lets a PV system and its battery share a name, and agents cannot.
    taken = {name.lower() for name in pv.names}
    parts = [replace(own, names=tuple(f"{name}_battery" if name in taken else name for name in own.names))]
    rows = [rated[name].cells for name in own.names]
    if storage.sites:
        parts.append(_listed(storage, network))
        rows += [_cells(storage, site.power_kw, site.capacity_kwh) for site in storage.sites]
    if storage.count or not rows:
        hosts = _hosts(storage.count, pv)
        power_kw = storage.power_share * pv.peak_kw[hosts]
        names = tuple(f"battery_{pv.names[host].removeprefix('pv_')}" for host in hosts)
        parts.append(Inverters(names, pv.ports.take(hosts), _OVERSIZE * power_kw, np.zeros(len(hosts))))
        rows += [_cells(storage, kw, None) for kw in power_kw]
    return joined(parts), Cells.of(rows), _notes(units, own)


def _listed(storage: Storage, network: Network) -> Inverters:
    try:
        ports = ports_at(network, [site.bus for site in storage.sites])
    except InputError as error:
        raise InputError(f"storage.sites: {error}") from None
    return Inverters(
        tuple(site.name or f"battery{number}" for number, site in enumerate(storage.sites)),
        ports,
        np.array([site.rating_kva or _OVERSIZE * site.power_kw for site in storage.sites]),
        np.zeros(len(ports)),
    )


def _hosts(count: int | None, pv: Inverters) -> Ints:
    """The largest PV systems."""
    order = np.argsort(-pv.peak_kw, kind="stable")
    if count is None:
        count = 1 + int(np.searchsorted(pv.peak_kw[order].cumsum(), (0.5 - 1e-9) * pv.peak_kw.sum()))
    if count > len(pv):
        raise InputError(
            f"storage.count is {count}, and there are {len(pv)} PV systems to put batteries beside. "
            "Lower it, or list batteries as [[storage.sites]]."
        )
    return np.sort(order[:count])


def _cells(storage: Storage, power_kw: float, capacity_kwh: float | None) -> tuple[float, ...]:
    kwh = capacity_kwh or storage.hours * power_kw
    efficiencies = storage.charge_efficiency, storage.discharge_efficiency
    return power_kw, kwh, storage.reserve * kwh, storage.initial_charge * kwh, *efficiencies


def _notes(units: Sequence[StorageUnit], own: Inverters) -> tuple[str, ...]:
    notes = []
    if len(own):
        notes.append(f"The model's storage units ({len(own)}) are agents, and the base case is without them.")
    if left := sorted({unit.inverter.name for unit in units} - set(own.names)):
        notes.append(f"Storage units without supply or rating ({len(left)}, such as {left[0]}) are left out.")
    if unused := Counter(key for keys in (own.unused_properties or {}).values() for key in keys):
        listed = ", ".join(f"{key} (on {count:,})" for key, count in unused.items())
        notes.append(
            f"These properties of the model's storage are set and not used: {listed}. Each battery delivers "
            "what its agent asks for, and loses nothing while it is idle."
        )
    return tuple(notes)
