"""Controllers by name."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from feedergym.controllers.adaptive import Adaptive
from feedergym.controllers.ieee1547 import VoltVar, VoltVarWatt
from feedergym.controllers.paper import AsPrinted, Coordinated, QControl
from feedergym.controllers.view import Setting, View
from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES
from feedergym.envs.suggestions import suggestion


@dataclass(frozen=True)
class NoControl:
    """Full real power at unity power factor."""

    def __call__(self, view: View) -> tuple[Floats, Floats]:
        return np.zeros_like(view.voltage), np.zeros_like(view.voltage)


LAWS: dict[str, tuple[type[Any], str]] = {
    "none": (NoControl, "no control"),
    "q": (QControl, "the paper's distributed Q control"),
    "coordinated": (Coordinated, "the paper's Q control and Q-bar-coordinated P control: the reference"),
    "adaptive": (Adaptive, "our own distributed law, with gains from sensitivities and delays"),
    "as-printed": (AsPrinted, "the paper's two laws to the letter"),
    "volt-var": (VoltVar, "IEEE 1547-2018's default volt-var curve, on each inverter's own voltage"),
    "volt-var-watt": (VoltVarWatt, "IEEE 1547-2018's default volt-var and volt-watt curves"),
}
"""Each law, a dataclass of settings from a `View` to utilisation and curtailment, and its description."""


@dataclass(frozen=True)
class Controller:
    """Maps observations to actions: one row, one environment's, a batch, or PettingZoo's dict of rows."""

    law: Callable[[View], tuple[Floats, Floats]]
    setting: Setting

    @property
    def settings(self) -> dict[str, Any]:
        """The law's settings, defaults included."""
        return dict(vars(self.law))

    def __call__(self, observation: Any) -> Any:
        return act_on(observation, self._actions)

    def _actions(self, rows: Floats32) -> Floats32:
        utilisation, curtailment = self.law(View(rows, self.setting))
        actions = np.empty((*rows.shape[:-1], 2), dtype=np.float32)
        actions[..., 0], actions[..., 1] = utilisation.clip(-1, 1), curtailment.clip(0, 1)
        return actions


def act_on(observation: Any, policy: Callable[[Floats32], Floats32]) -> Any:
    """Apply a function of rows to an observation as any of the environments returns it."""
    if isinstance(observation, dict):
        rows = np.reshape(list(observation.values()), (-1, len(FEATURES)))
        return dict(zip(observation, policy(rows), strict=True))
    if isinstance(observation, tuple) or np.shape(observation)[-1:] != (len(FEATURES),):
        raise InputError(
            f"A controller takes rows of {len(FEATURES)} features, as the environment returns them: "
            "`observation, info = env.reset()`."
        )
    return policy(np.asarray(observation))


def make_controller(name: str, env: Any, **settings: Any) -> Controller:
    """A built-in controller for an environment: single, vector or PettingZoo, wrapped or not.

    Args:
        settings: Changes to the law's defaults, such as ``q_gain=0.5``.
    """
    if name not in LAWS:
        raise InputError(f"There is no controller {name!r}. {suggestion(name, LAWS)}")
    law = LAWS[name][0]
    defaults = {field.name: field.default for field in dataclasses.fields(law)}
    for key, value in settings.items():
        if key not in defaults:
            raise InputError(
                f"Controller {name!r} has no setting {key!r}. {suggestion(key, defaults) if defaults else ''}"
            )
        if isinstance(defaults[key], float) and not (
            isinstance(value, int | float) and 0 <= value < math.inf
        ):
            raise InputError(f"Controller {name!r}: {key} is {value!r}, and must be a number of 0 or more.")
    return Controller(law(**settings), setting_of(env))


def setting_of(env: Any) -> Setting:
    """The step length and limits of an environment, or of a scenario."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "get_attr") and not hasattr(inner, "scenario"):  # Gymnasium's or SB3's list of copies
        inner = inner.get_attr("scenario")[0]
    scenario = getattr(inner, "scenario", inner)
    if not hasattr(scenario, "limits"):
        raise InputError(f"A controller needs the feedergym environment that it will act in, not {env!r}.")
    return Setting(scenario.step_s, scenario.limits.v_min_pu, scenario.limits.v_max_pu)
