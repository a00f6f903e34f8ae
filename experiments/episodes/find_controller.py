"""Controllers as the command line names them, in a form that can be sent to another machine."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from feedergym.baselines.learned import POLICY_FILE, Policy, load_policy
from feedergym.controllers.central import open_control_room
from feedergym.controllers.registry import LAWS, Controller, make_controller
from feedergym.envs.errors import InputError
from feedergym.envs.suggestions import suggestion
from feedergym.experiments.episodes.user_code import UserCode, find_user_code

if TYPE_CHECKING:
    from feedergym.envs.single import VoltageControlEnv
    from feedergym.envs.vector import VoltageControlVectorEnv

ControlFunction = Callable[[Any], Any]
"""From observations, (agents, features), to actions, (agents, 2)."""

REFERENCE = "coordinated"
ORACLES = {
    "oracle": "least curtailment with full knowledge: a local optimum, not a controller that could be built",
    "oracle-equal": "the oracle, with the same share curtailed at every inverter",
}
LEARNED = {
    "ppo": "one shared policy, trained by PPO",
    "sac": "one shared policy, trained by SAC",
    "residual": "a learned correction on top of a reference controller",
    "generalist": "a learned correction of adaptive, trained on generated feeders to run on any",
    "generalist-v1": "a learned correction of adaptive-v1, trained on generated feeders to run on any",
}


class _OneEpisode:
    """One episode of a batch, as a controller sees a single environment."""

    def __init__(self, env: "VoltageControlVectorEnv", episode: int) -> None:
        self.scenario, self.world, self.features = env.scenario, env.world, env.features
        self._env, self._episode = env, episode

    @property
    def episode_clock(self) -> Any:
        return self._env.episode_clock[self._episode]


@dataclass(frozen=True)
class Entrant:
    """A controller, ready to be pickled. Called with an environment, it gives a fresh policy for one episode.

    Attributes:
        files: The user's source or the trained weights, by relative path, for the record.
    """

    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)
    code: UserCode | None = field(default=None, repr=False)
    trained: Policy | None = field(default=None, repr=False)

    def __call__(self, env: "VoltageControlEnv") -> ControlFunction:
        if self.code is not None:
            policy = self.code.policy(self.settings)
            if callable(use_control_room := getattr(policy, "use_control_room", None)):
                if hasattr(env, "num_envs"):
                    raise InputError(
                        f"{self.name} has a control room, so its episodes cannot run side by side. "
                        "Use `feedergym benchmark`."
                    )
                use_control_room(open_control_room(env))
            return policy
        if self.trained is not None:
            return self.trained.controller(env)
        if self.name in ORACLES:
            from feedergym.baselines.oracle import Oracle

            return Oracle(env, share="equal" if self.name == "oracle-equal" else "free")
        return make_controller(self.name, env, **self.settings)

    @property
    def takes_batches(self) -> bool:
        """Whether its episodes can run side by side. The oracle and a user's code follow one at a time."""
        return self.code is None and self.name not in ORACLES

    def for_batch(self, env: "VoltageControlVectorEnv") -> ControlFunction:
        """A policy that gives each episode of a batch the very actions that it would get alone."""
        if self.trained is None:
            return make_controller(self.name, env, **self.settings)
        if isinstance(whole := self.trained.controller(env), Controller):  # It keeps episodes apart.
            return whole
        # A matrix product rounds a row by its place among the others, so each episode gets its own.
        policies = [self.trained.controller(_OneEpisode(env, episode)) for episode in range(env.num_envs)]
        return lambda rows: [policy(own) for policy, own in zip(policies, rows, strict=True)]

    def description(self) -> dict[str, Any]:
        """All that tells this controller from another, as JSON values."""
        defaults = vars(LAWS[self.name][0]()) if self.name in LAWS else {}
        return {
            "name": self.name,
            "settings": defaults | self.settings,
            "import": self.code and [self.code.root, self.code.module, self.code.attribute],
            "checksums": {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()},
        }

    def files_read(self) -> dict[str, Any]:
        """What a record's header gains after the episode: the files that a user's controller has read."""
        return {} if self.code is None else {"opened_files": self.code.opened_files()}


def built_in_controllers(environment_version: int = 0) -> dict[str, str]:
    """Each name with its description, of those that run on this version."""
    laws = {
        name: text
        for name, (law, text) in LAWS.items()
        if environment_version or not hasattr(law, "all_kinds")
    }
    learned = {
        name: text
        for name, text in LEARNED.items()
        if load_policy(name).metadata["observation_version"] <= environment_version
    }
    return laws | learned | ORACLES


def find_controller(name: str, settings: dict[str, Any] | None = None) -> Entrant:
    """A built-in name, a trained policy's path, ``module:callable`` or ``file.py:callable``."""
    settings = settings or {}
    if name in LAWS:
        from feedergym.envs.scenarios import load_scenario

        if settings:
            make_controller(name, load_scenario(environment_version=1), **settings)
        return Entrant(name, settings)
    if name.endswith(".py"):
        raise InputError(f"Name the function or class too, as in {name}:my_controller.")
    if name in ORACLES or name in LEARNED or os.path.exists(name):  # noqa: PTH110  It never raises.
        if settings:
            raise InputError(f"Controller {name!r} has no settings.")
        return Entrant(name) if name in ORACLES else trained_entrant(name, name)
    if ":" in name:
        code = find_user_code(name)
        code.check(settings)
        return Entrant(name, settings, code.sources, code)
    raise InputError(
        f"There is no controller {name!r}. {suggestion(name, [*LAWS, *ORACLES, *LEARNED])} "
        "Your own is module:callable, file.py:callable or the path of a trained policy."
    )


def trained_entrant(name: str, source: str) -> Entrant:
    """The shipped or saved policy `source`, under a name."""
    policy = load_policy(source)
    return Entrant(name, files={POLICY_FILE: policy.to_bytes()}, trained=policy)
