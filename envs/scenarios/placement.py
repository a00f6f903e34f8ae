"""Where the inverters go."""

from dataclasses import fields

import numpy as np

from feedergym.envs.grid.arrays import Floats, Ints, Mask
from feedergym.envs.grid.errors import InputError
from feedergym.envs.grid.network import Inverters, Network, Ports
from feedergym.envs.grid.ports import ports_at
from feedergym.envs.grid.sensitivity import Sensitivity
from feedergym.envs.scenarios.scenario import Solar

_GREEDY_ROUNDS = 60


def placement_of(solar: Solar, network: Network) -> str:
    """`Solar.placement` with ``auto`` decided."""
    if solar.placement != "auto":
        return solar.placement
    return "sites" if solar.sites else "existing" if len(network.pv) else "random"


def place_inverters(
    solar: Solar, network: Network, sensitivity: Sensitivity, voltage_pu: Floats, monitored: Mask
) -> Inverters:
    """The listed sites, then those that the placement adds.

    Args:
        voltage_pu, monitored: The base case, which the greedy search makes worse.
    """
    placement = placement_of(solar, network)
    parts = [_listed(solar, network)] if solar.sites else []
    if placement == "existing":
        parts.append(network.pv)
    elif placement != "sites":
        loads = network.loads
        customers = np.flatnonzero((loads.kw > 0) & _energised(network, loads.ports))
        customers = customers[~network.buses.substation[loads.ports.bus[customers]]]
        count = solar.count or (len(customers) if placement == "random" else (len(customers) + 1) // 2)
        if not 0 < count <= len(customers):
            raise InputError(
                f"The feeder has {len(customers)} energised customers, too few for {max(count, 1)} PV systems. "
                "Lower solar.count, or list the inverters as [[solar.sites]]."
            )
        total_kw = solar.penetration * loads.kw[customers].sum() - sum(site.peak_kw for site in solar.sites)
        if total_kw <= 0:
            raise InputError('solar.sites exceed solar.penetration. Raise it, or set placement = "sites".')
        if placement == "random":
            chosen = np.random.default_rng(solar.seed).choice(customers, count, replace=False)
        else:
            size_kw = loads.kw[customers] * total_kw / (count * loads.kw[customers].mean())
            ports = loads.ports.take(customers)
            chosen = customers[worst_sites(sensitivity, ports, size_kw, count, voltage_pu, monitored)]
        chosen = np.sort(chosen)
        peak_kw = loads.kw[chosen] * total_kw / loads.kw[chosen].sum()
        names = tuple(f"pv_{loads.names[load]}" for load in chosen)
        parts.append(Inverters(names, loads.ports.take(chosen), solar.oversize * peak_kw, peak_kw))
    if not sum(map(len, parts)):
        raise InputError(
            f'solar.placement is "{placement}", and there are none. Use "random", or list sites.'
        )
    return _usable(_joined(parts), network)


def worst_sites(
    sensitivity: Sensitivity, ports: Ports, size_kw: Floats, count: int, voltage_pu: Floats, monitored: Mask
) -> Ints:
    """Greedy search for the `count` candidates that raise the highest monitored voltage most.

    Each round adds the candidates after which, by the linear model, the highest voltage is highest: at the
    present worst node or at the candidate itself. A round adds one, or a sixtieth of a large `count`.
    """
    own_rise = sensitivity.own(ports)[0] * size_kw
    chosen = np.zeros(len(ports), dtype=bool)
    for target in np.unique(np.ceil(np.linspace(0, count, _GREEDY_ROUNDS + 1)[1:]).astype(int)):
        voltage = voltage_pu + sensitivity.voltage_change(ports, size_kw * chosen, np.zeros(len(ports)))
        voltage = np.where(monitored, voltage, 0.0)
        worst = int(voltage.argmax())
        highest = np.maximum(
            voltage[worst] + sensitivity.gradient(ports, worst)[0] * size_kw,
            voltage[ports.positive[:, 0]] + own_rise,
        )
        ranked = np.argsort(np.where(chosen, np.inf, -highest), kind="stable")
        chosen[ranked[: target - chosen.sum()]] = True
    return np.flatnonzero(chosen)


def _listed(solar: Solar, network: Network) -> Inverters:
    try:
        ports = ports_at(network, [site.bus for site in solar.sites])
    except InputError as error:
        raise InputError(f"solar.sites: {error}") from None
    return Inverters(
        tuple(site.name or f"pv{number}" for number, site in enumerate(solar.sites)),
        ports,
        np.array([site.rating_kva or solar.oversize * site.peak_kw for site in solar.sites]),
        np.array([site.peak_kw for site in solar.sites]),
    )


def _energised(network: Network, ports: Ports) -> Mask:
    return (network.nodes.live[ports.positive] | (np.arange(3) >= ports.legs[:, None])).all(axis=1) & (
        ports.legs > 0
    )


def _joined(parts: list[Inverters]) -> Inverters:
    return Inverters(
        tuple(name for part in parts for name in part.names),
        Ports(
            *(np.concatenate([getattr(part.ports, field.name) for part in parts]) for field in fields(Ports))
        ),
        np.concatenate([part.rating_kva for part in parts]),
        np.concatenate([part.peak_kw for part in parts]),
    )


def _usable(inverters: Inverters, network: Network) -> Inverters:
    """Without those of the model's PV systems that are dead or have no rating."""
    names, counts = np.unique([name.lower() for name in inverters.names], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"Two inverters are named {names[counts.argmax()]!s}. Give each site its own name.")
    kept = np.flatnonzero(
        _energised(network, inverters.ports) & (inverters.rating_kva > 0) & (inverters.peak_kw > 0)
    )
    if not len(kept):
        raise InputError('No PV system is energised and rated above zero. Set solar.placement = "random".')
    return Inverters(
        tuple(inverters.names[k] for k in kept),
        inverters.ports.take(kept),
        inverters.rating_kva[kept],
        inverters.peak_kw[kept],
    )
