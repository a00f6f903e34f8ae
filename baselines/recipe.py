"""The settings of a training run."""

from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.settings import Settings
from feedergym.envs.suggestions import suggestion

EPISODE_STEPS = 120
FAILURE_REWARD = -50.0
"""Stands in for the reward of a failed power flow, whose size would swamp everything else in a batch."""


def episode_length(scenario: Scenario, most: int = EPISODE_STEPS) -> int:
    """The steps after which a training episode is cut, for variety, unless the scenario has timed events."""
    timed = (
        scenario.communication.outages
        or any(fault.start_s for fault in scenario.faults)
        or scenario.sun.start_s
        or scenario.feeder.controls == "live"
    )
    return scenario.steps if timed else min(scenario.steps, most)


class TrainingSettings(Settings):
    """Settings that a user gives by name."""

    @classmethod
    def checked(cls, defaults: dict[str, Any], given: dict[str, Any]) -> Self:
        """What is given, over these defaults. A mistake is an `InputError`."""
        for key in given.keys() - cls.model_fields.keys():
            raise InputError(f"There is no training setting {key!r}. {suggestion(key, cls.model_fields)}")
        try:
            return cls(**defaults | given)
        except ValidationError as error:
            first = error.errors()[0]
            place = f" {first['loc'][0]}" if first["loc"] else "s"
            raise InputError(
                f"Training setting{place}: {first['msg'].removeprefix('Value error, ')}."
            ) from None


class Recipe(TrainingSettings):
    """All that decides a policy, besides the scenarios. Pairs fall geometrically from start to end."""

    algo: Literal["ppo", "sac"] = "ppo"
    seed: int = Field(0, ge=0, lt=2**32)
    timesteps: int = Field(6_000_000, ge=1, le=10**12)
    """Actions of the policy: one agent's in one step, or for a centralised policy all agents' in one step."""
    centralised: bool = False
    """One network sees every agent's row and acts for all, through the plain Gymnasium environment."""
    reference: str | None = None
    """The controller that a residual policy corrects."""
    warm_start: bool = False
    """Imitate `coordinated` first."""
    encoding: Literal["rows"] | None = None
    """With ``rows``, every kind of agent learns, from its plain row, and the outputs are its action."""

    reward: Literal["credit", "agent", "team"] = "credit"
    """What is learnt from: difference rewards, or the environment's own for each agent or for the team."""
    discount: float = Field(0.0, ge=0, lt=1)
    """0 suits credit: the feeder has no inertia, so an action's cost falls in its own step."""
    hidden: tuple[int, ...] = Field((64, 64), min_length=1)
    learning_rate: tuple[float, float] = (2e-3, 1e-4)
    noise: tuple[float, float] = (0.15, 0.01)
    """The standard deviation of the outputs: PPO's own, or the one that sets SAC's target entropy."""
    rows: int = Field(1536, ge=1, le=10**6)
    """About how many agents act in one batched step; for a centralised policy, how many environments."""
    rollout_steps: int = Field(8, ge=1, le=10**4)
    """Batched steps between updates."""
    batch_size: int = Field(2048, ge=2)
    epochs: float = Field(2, gt=0, le=1000)
    """How often a timestep is learnt from, on average. PPO rounds this up."""
    replay_size: int = Field(30_000, ge=1, le=10**8)
    """SAC's. It is short because credit is relative to the policy that earned it."""
    episode_steps: int = Field(EPISODE_STEPS, ge=1)
    """Training episodes are cut to this length, for variety, unless the scenario has timed events."""
    softness_pu: float = Field(0.00015, gt=0)
    caution: float = Field(1.0, ge=0)
    reactive_cost: float = Field(0.005, ge=0)
    overshoot_cost: float = Field(10.0, ge=0)
    levelling: float = Field(0.5, ge=0, le=1)
    """This and the four before it are the arguments of `Credit`."""
    rounds: int = Field(6, ge=1, le=10**4)
    """Each ends with an evaluation and a checkpoint. A short run has fewer."""
    validation_episodes: int = Field(16, ge=1, le=4096)
    """Of each scenario, in each evaluation."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.centralised and self.reward != "team":
            raise ValueError("a centralised policy learns from reward=team")
        if self.encoding and (
            self.reward == "credit" or self.centralised or self.reference or self.warm_start
        ):
            raise ValueError(
                "encoding=rows learns from reward=team or agent, and takes no --centralised, --residual or "
                "--warm-start"
            )
        if not all(0 < value <= 1 for value in (*self.learning_rate, *self.noise)):
            raise ValueError("learning_rate and noise must be above 0, and at most 1")
        if self.algo == "ppo" and self.rollout_steps < 2:
            raise ValueError("PPO needs rollout_steps of 2 or more")
        if not all(1 <= width <= 4096 for width in self.hidden):
            raise ValueError("each width in hidden must be from 1 to 4096")
        return self

    @classmethod
    def of(cls, **given: Any) -> "Recipe":
        """A recipe whose defaults suit the algorithm, the reward and the kind of policy."""
        defaults: dict[str, Any] = {}
        sac, centralised = given.get("algo") == "sac", given.get("centralised")
        if sac:
            defaults |= {"timesteps": 1_200_000, "rows": 192, "rollout_steps": 1, "batch_size": 256}
            defaults |= {"noise": (0.2, 0.03), "learning_rate": (2e-3, 2e-4), "softness_pu": 0.0005}
        if centralised or given.get("encoding") or given.get("reward", "credit") != "credit":
            defaults |= {"discount": 0.9, "learning_rate": (1e-3, 1e-4), "rollout_steps": 1 if sac else 32}
        if given.get("encoding"):
            defaults |= {
                "reward": "team",
                "discount": 0.5,
                "noise": (0.3, 0.03),
                "learning_rate": (2e-3, 2e-4),
            }
            defaults |= {"rollout_steps": 1 if sac else 16, "rounds": 5, "validation_episodes": 8}
        if centralised:
            defaults |= {"reward": "team", "timesteps": 100_000, "rows": 8, "batch_size": 128, "epochs": 4}
            defaults |= {"rollout_steps": 8 if sac else 128, "learning_rate": (3e-4, 3e-5)}
        return cls.checked(defaults, given)

    def at(self, pair: tuple[float, float], timesteps: int) -> float:
        """The value of `learning_rate` or `noise` after so many timesteps."""
        return pair[0] * (pair[1] / pair[0]) ** min(timesteps / self.timesteps, 1.0)
