"""Trained policies: small files without pickle, run by numpy alone."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from feedergym.baselines.encoding import Encoding, applied, move_of
from feedergym.baselines.generalist import law as generalist
from feedergym.baselines.plain_rows import RowsController
from feedergym.controllers.memory import Remembering
from feedergym.controllers.registry import act_on
from feedergym.envs.arrays import Floats, Floats32
from feedergym.envs.errors import InputError
from feedergym.envs.features import OBSERVATION_VERSION
from feedergym.envs.grid.network import KINDS
from feedergym.envs.suggestions import suggestion
from feedergym.envs.versions import VERSIONS

FORMAT_VERSION = 1
"""Of a file whose network has the inputs and outputs of `Encoding`, which therefore must not change."""

_NAMED_FORMAT_VERSION = 2
"""Of a file whose metadata names its ``encoding``."""

_ENCODINGS: dict[str, Callable[["Policy", Any], Any]] = {
    "rows": RowsController.of,
    "generalist": generalist.controller,
}
"""For each ``encoding``, what makes the controller from the policy and an environment."""

POLICY_FILE = "policy.npz"
_FOLDER = Path(__file__).with_name("policies")
_MOST_BYTES = 2**29

SHIPPED = ("ppo", "sac", "residual", "generalist", "generalist-v1")
"""The names of the policies in the package."""

_ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "clip": lambda x: np.clip(x, -1, 1),
}


@dataclass(frozen=True, eq=False)
class Policy:
    """A multilayer perceptron, or several of one depth, and the record of how it was made.

    Attributes:
        weights, biases: Of each layer, (inputs, outputs) and (outputs,), network after network. A first
            layer includes normalisation.
        metadata: `command`, `seed`, `timesteps`, `observation_version`, each layer's `activations`, the
            `reference` and `reference_settings` of a residual policy, and the `agents` of a centralised one.
            Format 2 has an `encoding`, and says what was `privileged`. It may list the `features` that it
            reads, a number of `outputs` other than 2, and for each of its `networks` the kinds of agent.
    """

    weights: tuple[Floats32, ...]
    biases: tuple[Floats32, ...]
    metadata: dict[str, Any]

    @property
    def privileged(self) -> str | None:
        """What training used that no agent could know, besides the environment's own reward."""
        if "encoding" in self.metadata:
            return self.metadata.get("privileged")
        credit = self.metadata.get("recipe", {}).get("reward") == "credit"
        return "a difference reward from true voltages" if credit else None

    def outputs(self, inputs: Floats32, network: int = 0) -> Floats32:
        """A network alone: the deterministic action of the library that trained it."""
        values, activations = inputs.reshape(-1, inputs.shape[-1]), self.metadata["activations"]
        for layer, name in enumerate(activations, network * len(activations)):
            values = _ACTIVATIONS[name](values @ self.weights[layer] + self.biases[layer])
        return values.reshape(*inputs.shape[:-1], values.shape[-1])

    def controller(self, env: Any) -> Any:
        """The policy as a controller for an environment: single, vector or PettingZoo, wrapped or not.

        It reads features by name, and so runs on any version that has them.
        """
        if "encoding" in self.metadata:
            return _ENCODINGS[self.metadata["encoding"]](self, env)
        encoding = Encoding.of(env, self.metadata.get("reference"), self.metadata.get("reference_settings"))
        return LearnedController(self, encoding)

    def to_bytes(self) -> bytes:
        """The policy's file, which is the same for the same policy."""
        version = _NAMED_FORMAT_VERSION if "encoding" in self.metadata else FORMAT_VERSION
        record = {"format_version": version, "observation_version": OBSERVATION_VERSION}
        arrays: dict[str, Any] = {"metadata": np.array(json.dumps(record | self.metadata).encode())}
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {f"weight_{layer}": weight, f"bias_{layer}": bias}
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        return stream.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `load_policy` reads."""
        Path(path).write_bytes(self.to_bytes())


def exported(
    network: Any, mean: Floats, deviation: Floats
) -> tuple[tuple[Floats32, ...], tuple[Floats32, ...]]:
    """The weights and biases of a torch module's linear layers, for inputs that are not yet standardised."""
    linear = [layer for layer in network.modules() if hasattr(layer, "weight")]
    weights = [layer.weight.numpy(force=True).T.astype(float) for layer in linear]
    biases = [layer.bias.numpy(force=True).astype(float) for layer in linear]
    weights[0] /= deviation[:, None]
    biases[0] -= mean @ weights[0]
    stored = partial(np.ascontiguousarray, dtype=np.float32)
    return tuple(map(stored, weights)), tuple(map(stored, biases))


@dataclass(frozen=True)
class LearnedController(Remembering):
    """Maps observations to actions: one row, one environment's, a batch, or PettingZoo's dict of rows."""

    policy: Policy
    encoding: Encoding

    def __call__(self, observation: Any) -> Any:
        return act_on(observation, self._actions, self.encoding.setting)

    def following(self, env: Any) -> Self:
        return replace(self, encoding=self.encoding.following(env))

    def _actions(self, observation: Floats32) -> Floats32:
        inputs, start = self.encoding(np.asarray(observation, dtype=np.float32))
        if agents := self.policy.metadata.get("agents"):
            if inputs.shape[-2:-1] != (agents,):
                raise InputError(
                    f"This centralised policy acts for {agents} inverters at once, and the observation has "
                    f"shape {np.shape(observation)}. Only a shared policy moves between feeders."
                )
            inputs = inputs.reshape(*inputs.shape[:-2], -1)
        if inputs.shape[-1] != len(self.policy.weights[0]):
            raise InputError("The policy's first layer does not fit its inputs. Train it again.")
        actions = applied(start + move_of(self.policy.outputs(inputs).reshape(start.shape)))
        return self.encoding.setting.for_solar(observation, actions)


def load_policy(name_or_path: str | os.PathLike[str]) -> Policy:
    """A shipped policy by name, a policy file, or the folder that ``feedergym train`` wrote."""
    name = os.fspath(name_or_path)
    path = _FOLDER / f"{name}.npz" if name_or_path in SHIPPED else Path(name)
    if path.is_dir():
        if seeds := sorted(path.glob(f"seed-*/{POLICY_FILE}")):
            raise InputError(f"{path} holds a policy for each seed. Name one, such as {seeds[0].parent}.")
        path /= POLICY_FILE
    if not path.is_file():
        raise InputError(
            f"There is no trained policy at {path}. Give a folder that `feedergym train` wrote, or the name "
            f"of a shipped policy. {suggestion(name, SHIPPED)}"
        )
    try:
        return _read(path)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or not a policy file ({error}). Training writes one as {POLICY_FILE}."
        ) from None


def _read(path: Path) -> Policy:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it is too large")

        def array(name: str) -> Any:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        metadata = json.loads(array("metadata").item())
        known: dict[str, list[Any]] = {
            "format_version": [FORMAT_VERSION, _NAMED_FORMAT_VERSION],
            "observation_version": list(VERSIONS),
        }
        if metadata["format_version"] == _NAMED_FORMAT_VERSION or "encoding" in metadata:
            known["encoding"] = list(_ENCODINGS)
        for key, ours in known.items():
            if metadata[key] not in ours:
                raise InputError(
                    f"{path} has {key.replace('_', ' ')} {metadata[key]}, and this feedergym needs "
                    f"{' or '.join(map(str, ours))}. Train it again: "
                    f"{metadata.get('command', 'feedergym train')}"
                )
        layers = range(len(metadata["activations"]) * len(metadata.get("networks", [KINDS])))
        weights, biases = (
            tuple(array(f"{part}_{layer}").astype(np.float32) for layer in layers)
            for part in ("weight", "bias")
        )
    _check(weights, biases, metadata)
    return Policy(weights, biases, metadata)


def _check(weights: tuple[Floats32, ...], biases: tuple[Floats32, ...], metadata: dict[str, Any]) -> None:
    if not weights or not set(metadata["activations"]) <= set(_ACTIVATIONS):
        raise ValueError("its activations are unknown")
    depth, outputs = len(metadata["activations"]), metadata.get("outputs", 2) * (metadata.get("agents") or 1)
    if metadata.get("encoding") == "rows":
        if not all(kinds and set(kinds) <= set(KINDS) for kinds in metadata["networks"]):
            raise ValueError("its kinds of agent are unknown")
        if {len(first) for first in weights[::depth]} != {len(metadata["features"])} or metadata[
            "outputs"
        ] < 2:
            raise ValueError("its networks do not fit its features and actions")
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        width = len(weights[layer + 1]) if (layer + 1) % depth else outputs
        if weight.shape[1:] != bias.shape or bias.shape != (width,):
            raise ValueError(f"layer {layer} has the wrong shape")
        if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            raise ValueError(f"layer {layer} is not finite")
