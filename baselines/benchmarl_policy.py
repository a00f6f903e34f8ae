"""The actors of a BenchMARL experiment as a policy that numpy runs."""

from typing import Any

from feedergym.baselines import plain_rows
from feedergym.baselines.benchmarl_aids import actor_network
from feedergym.baselines.learned import Policy, exported
from feedergym.envs.errors import InputError

_ACTIVATIONS = {"Tanh": "tanh", "ReLU": "relu"}


def policy_of(experiment: Any, **record: Any) -> Policy:
    """The deterministic policy, as it stands, of an experiment on a `FeederTask`.

    Args:
        record: More for the policy's metadata.
    """
    model, learner, env = experiment.model_config, experiment.algorithm_config, experiment.test_env
    activation = _ACTIVATIONS.get(getattr(model, "activation_class", object).__name__)
    shared = experiment.config.share_policy_params
    if not (shared and experiment.model_name == "mlp" and activation and model.norm_class is None):
        raise InputError(
            "A policy file holds one plain MLP for each kind of agent. Keep share_policy_params true, and "
            f"use MlpConfig with {' or '.join(_ACTIVATIONS)}."
        )
    squashed = getattr(learner, "use_tanh_normal", False) or getattr(learner, "use_tanh_mapping", False)
    central = experiment.algorithm_name.startswith("ma")
    metadata = {
        "algo": experiment.algorithm_name,
        "seed": experiment.seed,
        "trained_frames": experiment.total_frames,
        "scenarios": [experiment.task.name],
        "activations": [activation] * len(model.num_cells) + ["tanh" if squashed else "clip"],
    } | plain_rows.description(
        env.envs,
        [[kind] for kind in experiment.group_map],
        "a central critic that sees the true state" if central else None,
    )
    norms, outputs = {transform.in_keys[0]: transform for transform in env.transform}, metadata["outputs"]
    weights, biases = [], []
    for kind in experiment.group_map:
        norm = norms[kind, "observation"]
        (*first_weights, weight), (*first_biases, bias) = exported(
            actor_network(experiment, kind), norm.loc.numpy(force=True), norm.scale.numpy(force=True)
        )
        # A stochastic actor's further outputs are the widths of its noise.
        weights += [*first_weights, weight[:, :outputs].copy()]
        biases += [*first_biases, bias[:outputs]]
    return Policy(tuple(weights), tuple(biases), metadata | record)
