"""The vector environment as a natively batched TorchRL environment."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Dict
from gymnasium.vector import AutoresetMode

from feedergym.baselines.extra import missing
from feedergym.envs import spaces
from feedergym.envs.arrays import Floats32, Mask
from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.files import ScenarioLike
from feedergym.envs.scenarios.world import World
from feedergym.envs.vector import VoltageControlVectorEnv

try:
    import torch
    from tensordict import TensorDict, TensorDictBase
    from torchrl.data import Bounded, Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase

    from feedergym.baselines.torchrl_rollout import Storage, rollout
except ImportError as error:
    raise ImportError(missing("marl")) from error

_ENDS = "done", "terminated", "truncated"


class TorchRLEnv(EnvBase):
    """Many episodes in one tensordict, whose agents are grouped by kind.

    Each group has ``observation``, ``action`` and ``reward``, with an axis for its agents. Beside the groups
    are ``done``, ``terminated`` (a failed power flow), ``truncated`` (the last step), the true ``state`` and
    ``info``, and with ``observation="graph"`` the ``graph``.

    Args:
        rewards: Each agent's own, or the team's.
        infos: Whether there is an ``info``.
        seed: As for ``set_seed``: environment *i* next plays the episode of this seed plus *i*.
        device: Where the tensors are put. The simulation runs on the CPU.
        kwargs: For `VoltageControlVectorEnv`, such as ``steps=100``, ``message_size=4`` or ``threads=2``.

    Attributes:
        envs: The vector environment, for which controllers are made.
        group_map: The agents' names by kind. One group after the other, they are the vector environment's.
    """

    def __init__(
        self,
        scenario: ScenarioLike | World = "suburb",
        num_envs: int = 64,
        *,
        rewards: Literal["agent", "team"] = "agent",
        infos: bool = False,
        seed: int | None = None,
        device: Any = "cpu",
        **kwargs: Any,
    ) -> None:
        team = spaces.wants_team_reward(rewards)
        if "autoreset_mode" in kwargs:
            raise InputError("TorchRL resets episodes itself. Leave out autoreset_mode.")
        envs = VoltageControlVectorEnv(num_envs, scenario, autoreset_mode=AutoresetMode.DISABLED, **kwargs)
        super().__init__(device=device, batch_size=(envs.num_envs,))
        self.envs, self._team = envs, team
        self._groups = {kind: envs.world.inverters.of_kind(kind) for kind in dict.fromkeys(envs.agent_kinds)}
        self.group_map = {kind: list(envs.agent_names[agents]) for kind, agents in self._groups.items()}
        self._info_names = (*envs.simulations[0].info_names, "team_reward") if infos else ()
        self._storage = Storage()
        self._make_specs()
        self._set_seed(seed)
        self.is_closed = False

    def as_policy(self, controller: Callable[[Any], Any]) -> Callable[[TensorDictBase], TensorDictBase]:
        """A controller that was made for `envs`, as a policy for ``rollout`` or a collector."""

        def policy(tensordict: TensorDictBase) -> TensorDictBase:
            actions = np.asarray(controller(self._joined(tensordict, "observation")), dtype=np.float32)
            for kind, agents in self._groups.items():
                tensordict[kind, "action"] = torch.from_numpy(actions[:, agents])
            return tensordict

        return policy

    def rollout(self, max_steps: int, policy: Any = None, callback: Any = None, **options: Any) -> Any:
        """TorchRL's rollout. With the common arguments, it takes less time and memory for the same result."""
        plain_module = isinstance(policy, torch.nn.Module) and not hasattr(policy, "in_keys")
        uncommon = callback or options.keys() - {"break_when_any_done"} or self.device.type != "cpu"
        if plain_module or uncommon or max_steps < 1:
            return super().rollout(max_steps, policy, callback, **options)
        until_done = options.get("break_when_any_done") in (None, True)
        steps = min(max_steps, self.envs.scenario.steps) if until_done else max_steps
        return rollout(self, steps, self.rand_action if policy is None else policy, until_done, self._storage)

    def close(self, *, raise_if_closed: bool = True) -> None:
        self.envs.close()
        self._storage = Storage()
        super().close(raise_if_closed=raise_if_closed)

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise InputError(f"The seed is {seed!r}, and must be a whole number from 0 up.")
        self._seeds = [None if seed is None else int(seed) + e for e in range(self.envs.num_envs)]

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        if "seed" in kwargs:
            self._set_seed(kwargs["seed"])
        episodes = self._mask(tensordict, "_reset")
        observation, _ = self.envs.reset(seed=self._seeds, options={"reset_mask": episodes})
        self._seeds = [None if used else seed for seed, used in zip(self._seeds, episodes, strict=True)]
        result = self._tensordict(observation)
        if tensordict is not None and not episodes.all():
            # TorchRL takes the episodes that go on from its input, with zeros for whatever that lacks.
            tensordict.update(result.exclude(*tensordict.keys(True, True)))
        return result

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        episodes = self._mask(tensordict, "_step")
        observation, team, *_ = self.envs.step(self._joined(tensordict, "action"), episodes)
        rewards = (
            team[:, None].repeat(len(self.envs.agent_names), 1) if self._team else self.envs.agent_rewards()
        )
        return self._tensordict(observation, (rewards * episodes[:, None]).astype(np.float32)[..., None])

    def _mask(self, tensordict: TensorDictBase | None, key: str) -> Mask:
        mask = None if tensordict is None else tensordict.get(key, None)
        return np.ones(self.envs.num_envs, dtype=bool) if mask is None else mask.cpu().numpy().ravel()

    def _joined(self, tensordict: TensorDictBase, key: str) -> Floats32:
        """(environments, agents, numbers) An entry of all the groups."""
        parts = [tensordict.get((kind, key), None) for kind in self._groups]
        for kind, part in zip(self._groups, parts, strict=True):
            if part is None:
                raise InputError(f"The tensordict has no {(kind, key)}. Every group acts in every step.")
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)).numpy(force=True)

    def _tensordict(self, observation: Any, rewards: Floats32 | None = None) -> TensorDictBase:
        """What the environments show now. It shares the memory of these arrays."""
        envs, batch = self.envs, self.envs.num_envs
        terminated, truncated = envs.ends()
        ends = np.array([terminated | truncated, terminated, truncated])[..., None]
        entries: dict[str, Any] = {"state": envs.state(), **dict(zip(_ENDS, ends, strict=True))}
        rows = observation
        if isinstance(observation, dict):
            rows = observation.pop("agents")
            entries["graph"] = _wrapped(observation, batch)
        for kind, agents in self._groups.items():
            group = {"observation": rows[:, agents]}
            if rewards is not None:
                group["reward"] = rewards[:, agents]
            entries[kind] = _wrapped(group, batch, agents.stop - agents.start)
        if self._info_names:
            table = np.concatenate([np.column_stack([one.summary, one.reward]) for one in envs.simulations])
            columns = table.T.astype(np.float32, order="C")[..., None]
            entries["info"] = _wrapped(dict(zip(self._info_names, columns, strict=True)), batch)
        result = _wrapped(entries, batch)
        return result if result.device == self.device else result.to(self.device)

    def _make_specs(self) -> None:
        envs = self.envs
        row = _bounded(spaces.observation_box(features=envs.features))
        action = _bounded(spaces.action_box(message_size=envs.scenario.message_size))
        observed = self._by_group("observation", row)
        observed["state"] = _bounded(spaces.state_box(envs.world, envs.state().shape[1]))
        if isinstance(envs.single_observation_space, Dict):
            boxes = envs.single_observation_space.items()
            observed["graph"] = Composite({key: _bounded(box) for key, box in boxes if key != "agents"})
        if self._info_names:
            observed["info"] = Composite({name: Unbounded((1,)) for name in self._info_names})
        ends = Composite({key: Categorical(2, (1,), dtype=torch.bool) for key in _ENDS})
        self.full_observation_spec = self._batched(observed)
        self.full_action_spec = self._batched(self._by_group("action", action))
        self.full_reward_spec = self._batched(self._by_group("reward", Unbounded((1,))))
        self.full_done_spec = self._batched(ends)

    def _by_group(self, key: str, one_agent: Any) -> Composite:
        own = Composite({key: one_agent})
        return Composite({kind: own.expand(len(names)) for kind, names in self.group_map.items()})

    def _batched(self, spec: Composite) -> Composite:
        return spec.expand(self.envs.num_envs).to(self.device)


def _bounded(box: Any) -> Bounded:
    low, high = torch.from_numpy(box.low), torch.from_numpy(box.high)
    return Bounded(low, high, box.shape, dtype=low.dtype)


def _wrapped(entries: dict[str, Any], *shape: int) -> TensorDict:
    """Arrays and tensordicts as one tensordict, without a copy."""
    tensors = {key: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for key, v in entries.items()}
    return TensorDict(tensors, shape, device="cpu")
