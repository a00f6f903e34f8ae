"""How a scenario's PV grows: the scenario at any penetration, in each seeded placement."""

import math
from typing import Any, Literal

import numpy as np

from feedergym.envs.errors import InputError
from feedergym.envs.grid.extraction.generators import with_generators_as_pv
from feedergym.envs.grid.network import GROUND, InverterLimits, Inverters
from feedergym.envs.grid.script import quoted
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.placement import place_inverters, placement_of
from feedergym.envs.scenarios.scenario import Site, Solar
from feedergym.envs.scenarios.world import World, feeder_script

Mode = Literal["scale", "spread"]


class Growth:
    """The scenarios through which PV grows from nothing.

    With ``scale``, all of the scenario's PV grows in proportion. With ``spread``, the model's own systems and
    the listed sites grow to their stated size, and all further PV goes to customers drawn at random.

    Args:
        mode: By default ``spread`` for a user's model whose scenario does not say where PV goes.

    Attributes:
        load_kw: What penetration is a multiple of: the customers' load, or without any the scenario's PV.
        customers: How many could have PV.
        drawn: How many are given PV.
        fixed_kw: The peak power of the model's own systems and the listed sites.
    """

    def __init__(self, world: World, mode: Mode | None = None) -> None:
        self.world, solar = world, world.scenario.solar
        self._placement = placement_of(solar, world.network)
        everyone = _at_customers(world, Solar(placement="random"))
        self.customers = len(everyone) if everyone else 0
        unplanned = solar.placement == "auto" and not solar.sites and solar.count is None
        own_model = world.scenario.feeder.path is not None
        self.mode: Mode = mode or ("spread" if own_model and unplanned and everyone else "scale")
        if self.mode == "spread" and not everyone:
            raise InputError(f"{world.scenario.name} has no customer to spread PV over. Use --growth scale.")

        solar_agents, listed = world.inverters.of_kind("pv").stop, len(solar.sites)
        self._own = range(listed, solar_agents if self._placement == "existing" else listed)
        self._pv_kw = float(world.inverters.peak_kw.sum())
        self.load_kw = float(everyone.peak_kw.sum()) if everyone else self._pv_kw
        self.fixed_kw = float(world.inverters.peak_kw[: self._own.stop].sum())
        self.drawn = solar_agents - self._own.stop
        if self.mode == "spread":
            self.drawn = solar.count or math.ceil(self.customers / 2)

    @property
    def varies(self) -> bool:
        """Whether placements differ by their seed."""
        return (self.mode == "spread" or self._placement == "random") and self.drawn < self.customers

    def scenario(self, penetration: float, placement: int = 0) -> Scenario:
        """The scenario with this much PV. Placement 0 has the scenario's own seed."""
        scenario, pv_kw = self.world.scenario, penetration * self.load_kw
        size = pv_kw / (self._pv_kw if self.mode == "scale" else max(pv_kw, self.fixed_kw))
        sites = [_resized(site, size) for site in scenario.solar.sites]
        solar: dict[str, Any] = {"sites": sites, "seed": scenario.solar.seed + placement}
        added_kw = pv_kw - size * self.fixed_kw
        if added_kw < 1e-6 * pv_kw:
            solar["placement"] = "existing" if self._own else "sites"
        elif self._own:  # A scenario has the model's own systems or random ones, so these must be listed.
            new = Solar(placement="random", count=self.drawn, seed=solar["seed"])
            sites += customer_sites(self.world, new, added_kw)
            solar["placement"] = "existing"
        else:
            placed = "random" if self.mode == "spread" else self._placement
            solar |= {"placement": placed, "count": self.drawn, "penetration": penetration}
        if not self._own or size == 1:
            return scenario.updated(solar=solar)
        commands = (*scenario.feeder.commands, *self._resizing_commands(size))
        return scenario.updated(solar=solar | {"generators": None}, feeder={"commands": commands})

    def _resizing_commands(self, size: float) -> list[str]:
        """OpenDSS commands that resize the model's own systems, with the limits that it states for them."""
        scenario, inverters = self.world.scenario, self.world.inverters
        commands: list[str] = []
        if generators := scenario.solar.generators:
            script = feeder_script(scenario.feeder)
            converted = with_generators_as_pv(script, generators, scenario.solar.oversize)
            commands += converted.commands[len(script.commands) :]
        for k in self._own:
            limits = (inverters.limits or {}).get(inverters.names[k], InverterLimits())
            powers = {"Pmpp": inverters.peak_kw[k], "kVA": inverters.rating_kva[k]}
            powers |= {"kvarMax": limits.inject_kvar, "kvarMaxAbs": limits.absorb_kvar}
            edits = " ".join(f"{key}={size * value:.9g}" for key, value in powers.items() if value < math.inf)
            commands.append(f"Edit {quoted(f'PVSystem.{inverters.names[k]}')} {edits}")
        return commands


def customer_sites(world: World, solar: Solar, total_kw: float) -> list[Site]:
    """The systems that these settings place at customers, as listed sites of this much power in all."""
    placed, nodes, sites = _at_customers(world, solar), world.network.nodes, []
    assert placed is not None
    ports, peak_kw = placed.ports, placed.peak_kw * total_kw / placed.peak_kw.sum()
    for k, name in enumerate(placed.names):
        ends = np.append(ports.positive[k], ports.negative[k])
        phases = [nodes.names[end].rpartition(".")[2] for end in ends if end != GROUND and nodes.live[end]]
        bus = ".".join([world.network.buses.names[ports.bus[k]], *dict.fromkeys(phases)])
        sites.append(Site(name=f"new_{name}", bus=bus, peak_kw=float(f"{peak_kw[k]:.9g}")))
    return sites


def _at_customers(world: World, solar: Solar) -> Inverters | None:
    """The inverters of a random placement, or None on a feeder without customers."""
    try:
        return place_inverters(
            solar, world.network, world.sensitivity, world.base_voltage_pu, world.monitored
        )
    except InputError:
        if solar.count:
            raise
        return None


def _resized(site: Site, size: float) -> Site:
    powers = {"peak_kw": site.peak_kw, "rating_kva": site.rating_kva}
    return site.model_copy(update={key: float(f"{size * kw:.9g}") for key, kw in powers.items() if kw})
