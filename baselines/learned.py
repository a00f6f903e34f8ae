"""Trained policies: small files without pickle, run by numpy alone."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from feedergym.baselines.encoding import Encoding, applied, move_of
from feedergym.controllers.memory import Remembering
from feedergym.controllers.registry import act_on
from feedergym.envs.arrays import Floats32
from feedergym.envs.errors import InputError
from feedergym.envs.features import OBSERVATION_VERSION
from feedergym.envs.suggestions import suggestion
from feedergym.envs.versions import VERSIONS

FORMAT_VERSION = 1
"""Changes with the file's layout, and with anything in `encoding`."""

POLICY_FILE = "policy.npz"
_FOLDER = Path(__file__).with_name("policies")
_MOST_BYTES = 2**29

SHIPPED = tuple(name for name in ("ppo", "sac", "residual") if (_FOLDER / f"{name}.npz").is_file())
"""The names of the policies in the package."""

_ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "clip": lambda x: np.clip(x, -1, 1),
}


@dataclass(frozen=True, eq=False)
class Policy:
    """A multilayer perceptron, and the record of how it was made.

    Attributes:
        weights, biases: Of each layer, (inputs, outputs) and (outputs,); the first includes normalisation.
        metadata: `command`, `seed`, `timesteps`, `observation_version`, each layer's `activations`, the
            `reference` and `reference_settings` of a residual policy, and the `agents` of a centralised one.
    """

    weights: tuple[Floats32, ...]
    biases: tuple[Floats32, ...]
    metadata: dict[str, Any]

    def outputs(self, inputs: Floats32) -> Floats32:
        """The network alone: Stable-Baselines3's deterministic ``predict``."""
        values = inputs.reshape(-1, inputs.shape[-1])
        for weight, bias, name in zip(self.weights, self.biases, self.metadata["activations"], strict=True):
            values = _ACTIVATIONS[name](values @ weight + bias)
        return values.reshape(*inputs.shape[:-1], values.shape[-1])

    def controller(self, env: Any) -> "LearnedController":
        """The policy as a controller for an environment: single, vector or PettingZoo, wrapped or not.

        It reads features by name, and so runs on any version that has them.
        """
        encoding = Encoding.of(env, self.metadata.get("reference"), self.metadata.get("reference_settings"))
        return LearnedController(self, encoding)

    def to_bytes(self) -> bytes:
        """The policy's file, which is the same for the same policy."""
        record = {"format_version": FORMAT_VERSION, "observation_version": OBSERVATION_VERSION}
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
        for key, ours in ("format_version", [FORMAT_VERSION]), ("observation_version", list(VERSIONS)):
            if metadata[key] not in ours:
                raise InputError(
                    f"{path} has {key.replace('_', ' ')} {metadata[key]}, and this feedergym needs "
                    f"{' or '.join(map(str, ours))}. Train it again: "
                    f"{metadata.get('command', 'feedergym train')}"
                )
        layers = range(len(metadata["activations"]))
        weights, biases = (
            tuple(array(f"{part}_{layer}").astype(np.float32) for layer in layers)
            for part in ("weight", "bias")
        )
    if not layers or not set(metadata["activations"]) <= set(_ACTIVATIONS):
        raise ValueError("its activations are unknown")
    widths = [*map(len, weights), 2 * (metadata.get("agents") or 1)]
    for layer, weight, bias in zip(layers, weights, biases, strict=True):
        if weight.shape[1:] != bias.shape or bias.shape != (widths[layer + 1],):
            raise ValueError(f"layer {layer} has the wrong shape")
        if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            raise ValueError(f"layer {layer} is not finite")
    return Policy(weights, biases, metadata)
