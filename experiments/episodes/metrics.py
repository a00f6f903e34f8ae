"""The metrics of an episode, each defined once, from the true voltages and powers in ``info``."""

from typing import NamedTuple

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.reward import AT, INFO
from feedergym.envs.scenarios.scenario import Scenario

Metrics = dict[str, float | None]
"""None stands for a value that does not exist, such as the settling time of an episode that never settles."""


class Metric(NamedTuple):
    """A metric's unit and definition."""

    unit: str
    definition: str


METRICS = {
    "controllable_ratio": Metric("share", "Steps with every monitored node within limits"),
    "violation_pu_s": Metric("pu s", "Integral of the worst overvoltage plus the worst undervoltage"),
    "worst_v_min": Metric("pu", "Lowest monitored voltage of the episode"),
    "worst_v_max": Metric("pu", "Highest monitored voltage of the episode"),
    "curtailed_fraction": Metric("share", "Curtailed energy over available energy"),
    "curtailed_kwh": Metric("kWh", "Curtailed energy"),
    "available_kwh": Metric("kWh", "Energy that the arrays could have given"),
    "fairness": Metric("index", "Jain's index of the inverters' curtailed fractions; 1 if equal or none"),
    "losses_kwh": Metric("kWh", "Losses in lines and transformers"),
    "reactive_kvarh": Metric("kvarh", "Reactive energy, absorbed or supplied, of all inverters"),
    "tap_operations": Metric("count", "Regulator tap steps and capacitor switchings"),
    "settling_time_s": Metric("s", "From sun.start_s until the limits hold for good; empty if they never do"),
    "messages": Metric("count", "Messages delivered"),
    "inference_error_pu": Metric(
        "pu", "Largest error of any station's voltage estimate, averaged over steps"
    ),
    "return": Metric("reward", "Sum of the team's rewards"),
    "final_v_min": Metric("pu", "Lowest monitored voltage at the last step"),
    "final_v_max": Metric("pu", "Highest monitored voltage at the last step"),
    "final_curtailment": Metric("share", "Curtailed power over available power at the last step"),
    "steps": Metric("count", "Length of the episode"),
    "solved_steps": Metric("count", "Steps before any failed power flow"),
    "power_flow_failed": Metric("0 or 1", "Whether a power flow did not converge, which ended the episode"),
}


class Tally:
    """Sums up one episode in constant memory, from consecutive pieces of it."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._sums, self._last = np.zeros((2, len(INFO)))
        self._solved = self._within = self._last_violating_step = 0
        self._low, self._high, self._return = np.inf, -np.inf, 0.0
        self._failed = False

    def add(self, info: Floats, rewards: Floats) -> None:
        """Take in the next steps: rows that begin with `INFO`, and (steps,). A failed step is the last."""
        self._return += float(np.sum(rewards))
        failed = info[:, AT["reward_failure"]] < 0
        self._failed |= bool(failed.any())
        info = np.ascontiguousarray(info[~failed, : len(INFO)])
        if not len(info):
            return
        violating = np.flatnonzero(info[:, AT["violation_pu"]] > 0)
        if len(violating):
            self._last_violating_step = self._solved + int(violating[-1]) + 1
        self._solved += len(info)
        self._within += len(info) - len(violating)
        self._sums += info.sum(axis=0)
        self._last = info[-1]
        self._low = min(self._low, float(info[:, AT["v_min_pu"]].min()))
        self._high = max(self._high, float(info[:, AT["v_max_pu"]].max()))

    def metrics(self, curtailed_fractions: Floats | None = None) -> Metrics:
        """The values of `METRICS`.

        After a failed power flow, the remaining steps count as not controlled, sums cover the solved steps
        only, and there are no final values.

        Args:
            curtailed_fractions: Of each inverter that had any sun, for `fairness`.
        """
        scenario, solved, failed = self._scenario, self._solved, self._failed
        total, last = (dict(zip(INFO, row.tolist(), strict=True)) for row in (self._sums, self._last))
        steps, step_h = scenario.steps if failed else solved, scenario.step_s / 3600
        settled_s = (self._last_violating_step + 1) * scenario.step_s if self._last_violating_step else 0.0
        settled = not failed and self._last_violating_step < solved
        return {
            "controllable_ratio": _share(self._within, steps),
            "violation_pu_s": total["violation_pu"] * scenario.step_s,
            "worst_v_min": self._low if solved else None,
            "worst_v_max": self._high if solved else None,
            "curtailed_fraction": _share(total["curtailed_kw"], total["available_kw"]),
            "curtailed_kwh": total["curtailed_kw"] * step_h,
            "available_kwh": total["available_kw"] * step_h,
            "fairness": None if curtailed_fractions is None else jain_index(curtailed_fractions),
            "losses_kwh": total["losses_kw"] * step_h,
            "reactive_kvarh": total["reactive_kvar"] * step_h,
            "tap_operations": round(total["tap_operations"]),
            "settling_time_s": max(settled_s - scenario.sun.start_s, 0.0) if settled else None,
            "messages": round(total["messages"]),
            "inference_error_pu": total["inference_error_pu"] / solved if solved else None,
            "return": self._return,
            "final_v_min": None if failed else last["v_min_pu"],
            "final_v_max": None if failed else last["v_max_pu"],
            "final_curtailment": None if failed else _share(last["curtailed_kw"], last["available_kw"]),
            "steps": steps,
            "solved_steps": solved,
            "power_flow_failed": int(failed),
        }


def episode_metrics(
    scenario: Scenario, info: Floats, rewards: Floats, curtailed_fractions: Floats | None = None
) -> Metrics:
    """The metrics of one episode, from its steps after the reset.

    Args:
        info: (steps, len(`INFO`)) Each step's ``info``, or row of `Simulation.summary`.
        rewards: (steps,)
        curtailed_fractions: Each inverter's curtailed share of its energy, without which `fairness` is None.
    """
    tally = Tally(scenario)
    tally.add(np.asarray(info, dtype=float), np.asarray(rewards, dtype=float))
    return tally.metrics(curtailed_fractions)


def jain_index(shares: Floats) -> float:
    """``(sum x)^2 / (n sum x^2)``: 1 if all are equal, and 1/n if one bears everything."""
    if not len(shares) or shares.max() < 1e-9:
        return 1.0
    return min(float(shares.sum() ** 2 / (len(shares) * np.square(shares).sum())), 1.0)


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0
