"""Sites the regulator and capacitors of a generated feeder and sizes its conductors, for peak load."""

import math
from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Complexes
from feedergym.envs.errors import InputError
from feedergym.envs.grid.synthetic import equipment
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.equipment import Conductor
from feedergym.envs.grid.synthetic.streets import LATERAL, Pole

_BANK_STEP_KVAR = 150
_COMPENSATED_SHARE = 0.6
_PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))


class Sizing(NamedTuple):
    """Equipment by pole index.

    Attributes:
        conductors: Of the span that arrives at each pole.
        capacitor_kvar: The switched banks.
        regulator: The pole whose onward trunk span is regulated, if any.
        substation_kva: Rating of the substation transformer.
    """

    conductors: list[Conductor]
    capacitor_kvar: dict[int, int]
    regulator: int | None
    substation_kva: float


def plan(design: FeederDesign, poles: list[Pole]) -> Sizing:
    """Choose the equipment for these poles, of which the three-phase ones come first."""
    through_kw = np.zeros((len(poles), 3))
    for i in range(len(poles) - 1, 0, -1):
        through_kw[i] += math.fsum(poles[i].commercial_kw) / 3
        through_kw[i, poles[i].phase - 1] += math.fsum(poles[i].homes_kw)
        through_kw[poles[i].parent] += through_kw[i]
    through_kva = through_kw * complex(1, math.tan(math.acos(design.power_factor)))
    mains = [pole for pole in poles if pole.street != LATERAL]
    spans = design.spans(design.trunk_km)
    regulator = min(max(1, round(design.regulator_position * spans)), spans - 1)
    net_kva = through_kva[: len(mains)].astype(np.complex128)
    capacitor_kvar = _site_capacitors(design.capacitors, mains, net_kva)
    regulated = regulator if design.regulator_position else None
    catalogue = equipment.UNDERGROUND if design.underground else equipment.OVERHEAD
    substation_kva = equipment.rating_kva(abs(through_kva[0].sum()), equipment.SUBSTATION_KVA)
    substation_kva = max(substation_kva, design.min_substation_kva)
    conductors = _size_mains(design, mains, net_kva, substation_kva, regulated, catalogue[1:])
    for kva in np.abs(through_kva[len(mains) :]).max(axis=1):
        conductors.append(catalogue[_thermal_size(kva, design, catalogue)])
    return Sizing(conductors, capacitor_kvar, regulated, substation_kva)


def _site_capacitors(count: int, mains: list[Pole], net_kva: Complexes) -> dict[int, int]:
    """Put a bank midway along each street that needs one most, and take its output off `net_kva`."""
    streets: dict[int, list[int]] = {}
    for i, pole in enumerate(mains[1:], 1):
        streets.setdefault(pole.street, []).append(i)
    sites = [street[len(street) // 2] for street in streets.values()]
    sites.sort(key=lambda i: -round(net_kva[i].imag.sum(), 3))
    banks = {}
    for site in sorted(sites[:count], reverse=True):
        if steps := round(_COMPENSATED_SHARE * net_kva[site].imag.sum() / _BANK_STEP_KVAR):
            banks[site] = steps * _BANK_STEP_KVAR
            at = site
            while at >= 0:
                net_kva[at] -= 1j * banks[site] / 3
                at = mains[at].parent
    return banks


def _thermal_size(phase_kva: float, design: FeederDesign, catalogue: tuple[Conductor, ...]) -> int:
    current_a = phase_kva * math.sqrt(3) / design.primary_kv
    for size, conductor in enumerate(catalogue):
        if current_a <= 0.9 * conductor.ampacity_a:
            return size
    raise InputError(
        f"The feeder would carry {current_a:.0f} A, over 90% of its largest conductor's "
        f"{catalogue[-1].ampacity_a} A: lower the number or demand of customers, or raise primary_kv."
    )


def _size_mains(
    design: FeederDesign,
    mains: list[Pole],
    net_kva: Complexes,
    substation_kva: float,
    regulator: int | None,
    catalogue: tuple[Conductor, ...],
) -> list[Conductor]:
    """Size for current, then reinforce the path to the lowest voltage until its drop is within the design's.

    A span drops ``Re(Z I / u) / V`` on each phase, for unit phasors ``u`` and ``I = conj(S / (V u))``.
    The tap changer senses phase 1, so the others start from the substation's unbalance. No span is ever
    smaller than one that it feeds.
    """
    phase_v = 1e3 * design.primary_kv / math.sqrt(3)
    amp_km = np.conj(net_kva / _PHASORS) / phase_v * np.array([[pole.span_m] for pole in mains])
    drops_v = np.array([amp_km @ equipment.phase_impedance(conductor, 3) for conductor in catalogue])
    span_drop_pu = np.round((drops_v / _PHASORS).real / phase_v, 9)
    current_kva = np.conj(net_kva[0] / _PHASORS) * 3
    supply_pu = 1j * (
        current_kva * equipment.SUBSTATION_REACTANCE_PU / substation_kva
        + (current_kva - current_kva.mean()) / (1e3 * design.source_mva)
    )
    supply_drop_pu = (supply_pu / _PHASORS).real
    unbalance_pu = np.round(supply_drop_pu - supply_drop_pu[0], 9)
    span_drop_pu[:, 1] += unbalance_pu
    sizes = np.array([_thermal_size(kva, design, catalogue) for kva in np.abs(net_kva).max(axis=1)])
    first_regulated = -1 if regulator is None else regulator + 1
    upstream = [0 if i == first_regulated else pole.parent for i, pole in enumerate(mains)]
    while True:
        for i in range(len(mains) - 1, 0, -1):
            sizes[mains[i].parent] = max(sizes[mains[i].parent], sizes[i])
        drop_pu = span_drop_pu[sizes, np.arange(len(mains))]
        for i in range(1, len(mains)):
            drop_pu[i] += drop_pu[upstream[i]]
        drop_pu *= 1 + drop_pu  # Constant-power loads draw more current as their voltage sags.
        at, phase = divmod(int(drop_pu.argmax()), 3)
        excess_pu = drop_pu[at, phase] - design.max_drop_pu
        if excess_pu <= 1e-9:
            return [catalogue[size] for size in sizes]
        gains = []
        while at:
            if sizes[at] + 1 < len(catalogue):
                now, better = span_drop_pu[sizes[at] : sizes[at] + 2, at, phase]
                gains.append((better - now, at))
            at = upstream[at]
        if not gains:
            raise InputError(
                f"Even the largest conductors drop {drop_pu.max():.4f} pu, over max_drop_pu "
                f"({design.max_drop_pu}): shorten the streets, lower the demand, or raise primary_kv."
            )
        for change_pu, at in sorted(gains)[: 1 + len(gains) // 4]:
            sizes[at] += 1
            excess_pu += change_pu
            if excess_pu <= 0:
                break
