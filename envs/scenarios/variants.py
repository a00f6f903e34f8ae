"""Named changes that apply to any scenario, as in ``ieee123+loss``."""

from collections.abc import Callable
from typing import Any, NamedTuple

from feedergym.envs.scenarios.scenario import Scenario


class Variant(NamedTuple):
    """What a variant does, in words and as changes for `Scenario.updated`."""

    description: str
    changes: Callable[[Scenario], dict[str, Any]]


def _day(scenario: Scenario) -> dict[str, Any]:
    source = scenario.sun.source if scenario.sun.source in ("file", "sky") else "weather"
    return {
        "step_s": 30.0,
        "steps": 2880,
        "feeder": {"controls": "live"},
        "sun": {"source": source, "hours": (0, 0), "start_s": 0.0, "ramp_s": 0.0},
    }


def _delay(scenario: Scenario) -> dict[str, Any]:
    links = scenario.communication
    return {
        "communication": {
            "node_delay_s": 5 * links.node_delay_s,
            "cluster_delay_s": 5 * links.cluster_delay_s,
        }
    }


def _partition(scenario: Scenario) -> dict[str, Any]:
    duration_s = scenario.steps * scenario.step_s
    outage = {"start_s": duration_s / 4, "stop_s": 3 * duration_s / 4, "partition": True}
    return {"communication": {"outages": (*scenario.communication.outages, outage)}}


def _adding(section: str) -> Callable[[Scenario], dict[str, Any]]:
    live = {"feeder": {"controls": "live"}} if section == "switching" else {}
    return lambda _: {"environment_version": 1, section: {}, **live}


def _fault(kind: str) -> Callable[[Scenario], dict[str, Any]]:
    return lambda scenario: {"faults": (*scenario.faults, {"kind": kind})}


VARIANTS = {
    "day": Variant("a whole day in 30 s steps, with live regulators and capacitors", _day),
    "storage": Variant("batteries beside the largest PV systems, on version 1", _adding("storage")),
    "switching": Variant("regulators and capacitors as agents, on version 1", _adding("switching")),
    "messages": Variant(
        "two numbers that each agent writes to the others, on version 1",
        lambda _: {"environment_version": 1, "message_size": 2},
    ),
    "delay": Variant("five times the delays", _delay),
    "loss": Variant("30% packet loss", lambda _: {"communication": {"packet_loss": 0.3}}),
    "partition": Variant("the graph is cut in two for the middle half of the episode", _partition),
    "few-sensors": Variant(
        "one sensor a cluster, besides the inverters",
        lambda _: {"sensing": {"sensors_per_cluster": 1, "sensor_buses": ()}},
    ),
    "noise": Variant("0.002 pu of noise on every reading", lambda _: {"sensing": {"noise_pu": 0.002}}),
    "stuck": Variant("the most influential inverter ignores its actions", _fault("stuck")),
    "liar": Variant(
        "the most influential inverter reports voltages 0.02 pu too high", _fault("false-reports")
    ),
}
