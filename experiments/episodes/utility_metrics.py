"""The metrics that version 1 adds: of equipment, and of the quality of supply."""

from collections import Counter

import numpy as np

from feedergym.envs.simulation import Simulation
from feedergym.experiments.episodes.metrics import Metric, Metrics
from feedergym.experiments.episodes.power_quality import TenMinuteMeans, three_phase_nodes, unbalance

UTILITY_METRICS = {
    "max_loading": Metric("rating", "Highest current over rating of any branch whose rating is enforced"),
    "time_overloaded_s": Metric("s", "Time with any such branch above its rating"),
    "max_unenforced_loading": Metric(
        "rating", "Highest loading of any branch that has only OpenDSS's default rating, which costs nothing"
    ),
    "trips": Metric("count", "Times that an inverter tripped"),
    "regulator_operations": Metric("count", "Tap steps of all regulators"),
    "capacitor_operations": Metric("count", "Switchings of all capacitor banks"),
    "max_device_operations": Metric("count", "Operations of the regulator or bank that moved most"),
    "battery_throughput_kwh": Metric("kWh", "Energy charged plus energy discharged, at the terminals"),
    "max_unbalance": Metric(
        "share", "Highest negative- over positive-sequence voltage at a monitored three-phase bus, sampled"
    ),
    "compliance_10min": Metric(
        "share", "Ten-minute intervals in which every monitored node's mean voltage is within limits"
    ),
    "message_bytes": Metric("bytes", "What agents sent of the messages that they write"),
}
OPERATIONS_OF = "operations."
"""Followed by a regulator's or a bank's name, the metric that counts its own operations."""

_UNBALANCE_PERIOD_S = 300.0
_FEWEST_SAMPLES = 20


class UtilityTally:
    """Sums up one episode of a version 1 simulation, in constant memory.

    Attributes:
        peak_loading: (branches,) The highest loading of each so far, enforced or not.
        unenforced: The branches that have only a default rating.
    """

    def __init__(self, simulation: Simulation, episode: int) -> None:
        world, scenario = simulation.world, simulation.world.scenario
        self._simulation, self._episode = simulation, episode
        self._columns = [simulation.info_names.index(key) for key in ("max_loading", "trips", "battery_kw")]
        self._means, self._phases = TenMinuteMeans(world), three_phase_nodes(world)
        self._stride = max(
            min(round(_UNBALANCE_PERIOD_S / scenario.step_s), scenario.steps // _FEWEST_SAMPLES), 1
        )
        self._operations = np.zeros(len(simulation.engine.switchgear), np.int64)
        assert world.equipment is not None
        self.unenforced = np.flatnonzero(~world.equipment.enforced)
        self.peak_loading = np.zeros(len(world.equipment.enforced))
        self._steps = self._overloaded = self._trips = 0
        self._max_loading = self._battery_kw = self._message_bytes = 0.0
        self._unbalance: float | None = None

    def note(self) -> None:
        """Take in the step that was just solved."""
        simulation, e = self._simulation, self._episode
        loading, trips, battery_kw = simulation.summary[e, self._columns].tolist()
        self._steps += 1
        self._max_loading = max(self._max_loading, loading)
        self._overloaded += loading > 1
        self._trips += round(trips)
        self._battery_kw += battery_kw
        if "radio" in simulation.devices:
            self._message_bytes += float(simulation.devices["radio"].sent_bytes[e])
        self._operations += simulation.devices["switching"].operations[e]
        np.maximum(self.peak_loading, simulation.devices["loading"].branches[e], out=self.peak_loading)
        self._means.add(simulation.voltage_pu[e])
        if len(self._phases) and self._steps % self._stride == 0:
            worst = float(unbalance(simulation.engine.phasors(e)[self._phases]).max())
            self._unbalance = max(self._unbalance or 0.0, worst)

    def metrics(self) -> Metrics:
        """The values of `UTILITY_METRICS`, and then the operations of each regulator and bank."""
        gear, step_s = self._simulation.engine.switchgear, self._simulation.world.scenario.step_s
        each: Counter[str] = Counter()
        for name, count in zip(gear.names, self._operations.tolist(), strict=True):
            each[OPERATIONS_OF + name] += count  # A transformer may have a control on several windings.
        unenforced = self.peak_loading[self.unenforced]
        return {
            "max_loading": self._max_loading if self._steps else None,
            "time_overloaded_s": self._overloaded * step_s,
            "max_unenforced_loading": float(unenforced.max()) if self._steps and len(unenforced) else None,
            "trips": self._trips,
            "regulator_operations": int(self._operations[: gear.regulators].sum()),
            "capacitor_operations": int(self._operations[gear.regulators :].sum()),
            "max_device_operations": max(each.values(), default=0),
            "battery_throughput_kwh": self._battery_kw * step_s / 3600,
            "max_unbalance": self._unbalance,
            "compliance_10min": self._means.compliance(),
            "message_bytes": self._message_bytes,
            **each,
        }


def utility_tally(simulation: Simulation, episode: int) -> UtilityTally | None:
    """A tally of the episode, if the simulation has version 1's equipment."""
    return UtilityTally(simulation, episode) if "loading" in simulation.devices else None
