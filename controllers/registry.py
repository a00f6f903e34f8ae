"""Controllers by name."""

import dataclasses
import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from feedergym.controllers.adaptive import Adaptive
from feedergym.controllers.adaptive_v1.law import AdaptiveV1
from feedergym.controllers.central import find_control_room, in_order, require_control_room
from feedergym.controllers.doubt import Doubting
from feedergym.controllers.feedback import Feedback
from feedergym.controllers.ieee1547 import VoltVar, VoltVarWatt
from feedergym.controllers.local import Local, PowerFactor
from feedergym.controllers.memory import Memory, Remembering, attribute_of
from feedergym.controllers.paper import AsPrinted, Coordinated, QControl
from feedergym.controllers.view import Setting, View
from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.control_room import ControlRoom
from feedergym.envs.devices.response import Response
from feedergym.envs.errors import InputError
from feedergym.envs.features import FEATURES, Feature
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
    "adaptive-v1": (AdaptiveV1, "our distributed law for version 1, which drives every kind of agent"),
    "as-printed": (AsPrinted, "the paper's two laws to the letter"),
    "volt-var": (VoltVar, "IEEE 1547-2018's default volt-var curve, on each inverter's own voltage"),
    "volt-var-watt": (VoltVarWatt, "IEEE 1547-2018's default volt-var and volt-watt curves"),
    "power-factor": (PowerFactor, "a fixed absorbing power factor, set for each site from its X/R ratio"),
    "local": (Local, "incremental volt-var and volt-watt on each inverter's own voltage, with no message"),
    "feedback": (Feedback, "online feedback optimisation in a control room, over the same links"),
}
"""Each law, a dataclass of settings from a `View` to utilisation and curtailment, and its description.

A law that remembers has ``initial_memory(view)``, and is called with the view and its memory. One that is
``central`` gets the `ControlRoom` too, as the last argument of both. One for ``all_kinds`` drives more than
the PV systems.
"""


@dataclass(frozen=True)
class Controller(Remembering):
    """Maps observations to actions: one row, one environment's, a batch, or PettingZoo's dict of rows.

    Attributes:
        memory: None, unless the law remembers. It then takes an environment's whole observation.
            A `Doubting` law takes any other rows too, and judges them without memory.
        room: None, unless the law is central.
    """

    law: Any
    setting: Setting
    memory: Memory | None = dataclasses.field(default=None, repr=False, compare=False)
    room: ControlRoom | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def settings(self) -> dict[str, Any]:
        """The law's settings, defaults included."""
        return dict(vars(self.law))

    def __call__(self, observation: Any) -> Any:
        setting, rated = self.setting, self.setting.rated_power
        if self.room is not None and isinstance(observation, dict) and "edge_index" not in observation:
            observation = in_order(observation, self.room)
        if (
            isinstance(observation, dict)
            and isinstance(rated, Mapping)
            and observation.keys() <= rated.keys()
        ):
            setting = dataclasses.replace(setting, rated_power={name: rated[name] for name in observation})
        return act_on(observation, partial(self._actions, setting), setting)

    def __getstate__(self) -> dict[str, Any]:
        """Memory takes its environment along. A law that can do without leaves both if that cannot be."""
        if isinstance(self.law, Doubting):
            try:
                pickle.dumps(self.memory)
            except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
                return vars(self) | {"memory": None}
        return vars(self)

    def following(self, env: Any) -> Self:
        if not hasattr(self.law, "initial_memory"):
            return self
        room = find_control_room(env) if hasattr(self.law, "central") else None
        return dataclasses.replace(self, memory=Memory(env), room=room)

    def _actions(self, setting: Setting, rows: Floats32) -> Floats32:
        view = View(rows, setting)
        if self.memory is None or (isinstance(self.law, Doubting) and not self.memory.follows(rows)):
            utilisation, curtailment = self.law(view)
        else:
            room = [require_control_room(self.room)] if hasattr(self.law, "central") else []
            memory = self.memory.recall(rows, self.law.initial_memory(view, *room))
            utilisation, curtailment = self.law(view, memory, *room)
        actions = np.empty((*rows.shape[:-1], 2), dtype=np.float32)
        actions[..., 0], actions[..., 1] = utilisation.clip(-1, 1), curtailment.clip(-1, 1)
        if hasattr(self.law, "all_kinds"):
            return actions
        actions[..., 1] = actions[..., 1].clip(0, 1)
        return self.setting.for_solar(rows, actions)


def act_on(observation: Any, policy: Callable[[Floats32], Floats32], setting: Setting | None = None) -> Any:
    """Apply a function of rows to an observation as any environment returns it. Unwritten messages are 0."""
    features = setting.features if setting else FEATURES
    width, messages = len(features), sum(feature.name.startswith("message_mean_") for feature in features)
    if isinstance(observation, dict) and "edge_index" in observation:
        return act_on(observation["agents"], policy, setting)
    if isinstance(observation, dict):
        rows = np.array([own["row"] if isinstance(own, dict) else own for own in observation.values()])
        return dict(zip(observation, act_on(rows, policy, setting), strict=True)) if observation else {}
    if isinstance(observation, tuple) or np.shape(observation)[-1:] != (width,):
        raise InputError(
            f"A controller takes rows of {width} features, as its environment returns them: "
            "`observation, info = env.reset()`."
        )
    actions = policy(np.asarray(observation))
    unwritten = 2 + messages - actions.shape[-1] if messages else 0
    return np.pad(actions, [(0, 0)] * (actions.ndim - 1) + [(0, unwritten)]) if unwritten else actions


def make_controller(name: str, env: Any, **settings: Any) -> Controller:
    """A built-in controller for an environment: single, vector or PettingZoo, wrapped or not.

    If the law remembers, it forgets an episode whenever that environment resets it.

    Args:
        settings: Changes to the law's defaults, such as ``q_gain=0.5``.
    """
    if name not in LAWS:
        raise InputError(
            f"There is no controller {name!r} among the control laws. {suggestion(name, LAWS)} A trained "
            "policy, such as 'ppo', is feedergym.baselines.learned.load_policy(name).controller(env), and "
            "the oracle is feedergym.baselines.oracle.Oracle(env)."
        )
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
    setting = setting_of(env)
    if hasattr(law, "all_kinds"):
        setting.require_kinds(f"Controller {name!r}")
    return Controller(law(**settings), setting).following(env)


def setting_of(env: Any) -> Setting:
    """The step length, limits, features and nameplates of an environment, or of a scenario."""
    scenario = _of_first_copy(env, "scenario") or env
    if not hasattr(scenario, "limits"):
        raise InputError(f"A controller needs the feedergym environment that it will act in, not {env!r}.")
    features = _of_first_copy(env, "features") or _features_of(scenario)
    limits, world = scenario.limits, _of_first_copy(env, "world") or env
    nameplates = _rated_power(scenario, world), Response.of(scenario.inverters, scenario.step_s)
    return Setting(scenario.step_s, limits.v_min_pu, limits.v_max_pu, features, *nameplates)


def _features_of(scenario: Any) -> tuple[Feature, ...]:
    from feedergym.envs.versions import VERSIONS

    return VERSIONS[scenario.environment_version].with_messages(scenario.message_size).features


def _rated_power(scenario: Any, world: Any) -> float | dict[str, float]:
    """Rounded as a row's powers are. A scenario alone has no inverters yet, and gives its `oversize`."""
    if not hasattr(world, "circuit"):
        return float(np.float32(min(1 / scenario.solar.oversize, 1)))
    inverters = world.inverters
    shares = (
        np.minimum(np.where(inverters.peak_kw > 0, inverters.peak_kw / inverters.rating_kva, 1), 1)
        .astype(np.float32)
        .tolist()
    )
    return shares[0] if len(set(shares)) == 1 else dict(zip(inverters.names, shares, strict=True))


def _of_first_copy(env: Any, name: str) -> Any:
    found = attribute_of(env, name)
    return found[0] if isinstance(found, list) else found
