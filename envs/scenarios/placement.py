"""Where the inverters go."""

from dataclasses import fields

import numpy as np

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.grid.extraction.ports import ports_at
from feedergym.envs.grid.network import Inverters, Network, Ports
from feedergym.envs.grid.sensitivity import Sensitivity
from feedergym.envs.scenarios.scenario import Solar

_GREEDY_ROUNDS = 60
_LEAST_GREEDY_ROUNDS = 10


def placement_of(solar: Solar, network: Network) -> str:
    """`Solar.placement` with ``auto`` decided."""
    if solar.placement != "auto":
        return solar.placement
    if solar.generators:
        return "existing"
    return "sites" if solar.sites else "existing" if rated(network.pv).any() else "random"


def rated(inverters: Inverters) -> Mask:
    """Which inverters can deliver any power."""
    return (inverters.rating_kva > 0) & (inverters.peak_kw > 0)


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
        if not len(customers):
            raise InputError(
                f"Feeder '{network.name}' has no energised load past its substation at which to place PV. "
                "Add a PVSystem to the model, or list inverters as [[solar.sites]] in a scenario file."
            )
        if count > len(customers):
            raise InputError(
                f"The feeder has {len(customers)} energised customers, too few for {count} PV systems. "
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
            feeders = network.buses.feeder[network.nodes.bus]
            chosen = customers[
                worst_sites(sensitivity, ports, size_kw, count, voltage_pu, monitored, feeders)
            ]
        chosen = np.sort(chosen)
        peak_kw = loads.kw[chosen] * total_kw / loads.kw[chosen].sum()
        names = tuple(f"pv_{loads.names[load]}" for load in chosen)
        parts.append(Inverters(names, loads.ports.take(chosen), solar.oversize * peak_kw, peak_kw))
    if not sum(map(len, parts)):
        raise InputError(
            f'solar.placement is "{placement}", and there are none. Use "random", or list sites.'
        )
    return _usable(joined(parts), network)


def worst_sites(
    sensitivity: Sensitivity,
    ports: Ports,
    size_kw: Floats,
    count: int,
    voltage_pu: Floats,
    monitored: Mask,
    feeders: Ints | None = None,
) -> Ints:
    """Greedy search for the `count` candidates that raise the highest monitored voltage most.

    Each round adds the candidates after which, by the linear model, the highest voltage is highest: at the
    present worst node or at the candidate itself. A round adds one, or a fixed share of a large `count`.

    Args:
        ports, size_kw: (candidates,) Where each would connect, and its power.
        voltage_pu, monitored: (nodes,) The voltages without them, and the nodes that count.
        feeders: (nodes,) Each node's feeder. Feeders hardly move each other, so each then gets its share of
            `count` and is searched for its own worst voltage. By default the circuit is searched as one.
    """
    if not 0 < count <= len(ports):
        raise InputError(f"count is {count}. Give a number from 1 to the {len(ports)} candidates.")
    feeders = np.zeros(len(voltage_pu), dtype=np.int64) if feeders is None else feeders
    terminal = ports.positive[:, 0]
    labels, sizes = np.unique(feeders[terminal], return_counts=True)
    shares = np.diff(count * np.append(0, sizes.cumsum()) // len(ports))
    own_rise = sensitivity.own(ports)[0] * size_kw
    chosen = np.zeros(len(ports), dtype=bool)
    rounds = min(max(_GREEDY_ROUNDS // len(labels), _LEAST_GREEDY_ROUNDS), shares.max())
    for done in range(1, rounds + 1):
        voltage = voltage_pu + sensitivity.voltage_change(ports, size_kw * chosen, np.zeros(len(ports)))
        voltage = np.where(monitored, voltage, 0.0)
        for label, share in zip(labels, shares, strict=True):
            inside = feeders[terminal] == label
            free = np.flatnonzero(inside & ~chosen)
            worst = int(np.where(feeders == label, voltage, -1.0).argmax())
            highest = np.maximum(
                voltage[worst] + sensitivity.gradient(ports.take(free), worst)[0] * size_kw[free],
                voltage[terminal[free]] + own_rise[free],
            )
            wanted = share * done // rounds - chosen[inside].sum()
            chosen[free[np.argsort(-highest, kind="stable")[:wanted]]] = True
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


def joined(parts: list[Inverters]) -> Inverters:
    """One after another."""
    return Inverters(
        tuple(name for part in parts for name in part.names),
        Ports(
            *(np.concatenate([getattr(part.ports, field.name) for part in parts]) for field in fields(Ports))
        ),
        np.concatenate([part.rating_kva for part in parts]),
        np.concatenate([part.peak_kw for part in parts]),
        {name: limits for part in parts for name, limits in (part.limits or {}).items()},
    )


def _usable(inverters: Inverters, network: Network) -> Inverters:
    """Without those of the model's PV systems that are dead or have no rating."""
    names, counts = np.unique([name.lower() for name in inverters.names], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"Two inverters are named {names[counts.argmax()]!s}. Give each site its own name.")
    kept = np.flatnonzero(_energised(network, inverters.ports) & rated(inverters))
    if not len(kept):
        raise InputError('No PV system is energised and rated above zero. Set solar.placement = "random".')
    kept_names, limits = tuple(inverters.names[k] for k in kept), inverters.limits or {}
    return Inverters(
        kept_names,
        inverters.ports.take(kept),
        inverters.rating_kva[kept],
        inverters.peak_kw[kept],
        {name: limits[name] for name in kept_names if name in limits},
    )
