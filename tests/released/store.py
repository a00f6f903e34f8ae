"""Stores what a release does, for the tests beside this file.

Run it with the release itself installed: ``python store.py CHECKOUT FOLDER``. What is stored never changes,
but for a corrected wrong result, which the changelog names.
"""

import ast
import enum
import importlib
import inspect
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import typing
import zlib
from pathlib import Path

import numpy as np
import typer.main

from feedergym.controllers import make_controller
from feedergym.envs.scenarios import load_scenario
from feedergym.envs.scenarios.world import build_world
from feedergym.envs.single import VoltageControlEnv
from feedergym.experiments.cli import app

PACKAGES = "envs", "controllers", "baselines", "experiments"
CONTROLLERS = (
    "none", "q", "coordinated", "adaptive", "as-printed", "volt-var", "volt-var-watt",
    "ppo", "sac", "residual", "oracle", "oracle-equal",
)  # fmt: skip
SCENARIOS = (
    "suburb+delay", "suburb+loss", "suburb+partition", "suburb+few-sensors", "suburb+noise", "suburb+stuck",
    "suburb+liar", "suburb+day",
    "ieee13", "ieee34", "ieee123", "ieee123+day", "eulv", "ckt5", "ieee8500", "ieee8500-paper",
)  # fmt: skip
EPISODES = [
    *(("suburb", controller, engine) for controller in CONTROLLERS for engine in ("opendss", "batched")),
    *((scenario, "coordinated", "opendss") for scenario in SCENARIOS),
]
PICKLED = {"steps": 20, "sun": {"source": "constant"}, "demand": {"source": "constant"}}
COMMANDS = {
    "record": "run suburb --controller coordinated --steps 30",
    "benchmark": "benchmark suburb --controllers none,adaptive --seeds 2 --steps 20 --jobs 1",
    "trained": "train suburb --timesteps 2000 --steps 20 --set rounds=2 --set hidden=[8] --residual",
}


def play(scenario, controller, engine):
    """A short closed-loop episode. A public feeder's rows hold its impedances, and are left out."""
    from feedergym.experiments.runner import run_episode

    changes = {"steps": 240, "sun": {"hours": (9, 9)}} if scenario.endswith("+day") else {"steps": 40}
    rows, rewards = [], []

    def note(env):
        rows.append(env.simulation.observer.rows[0].copy())
        rewards.append(env.simulation.reward[0])

    world = build_world(load_scenario(scenario, split="test", **changes))
    metrics = run_episode(world, controller, seed=1, engine=engine, on_step=note).metrics
    stored = {"rewards": np.array(rewards), "metrics": np.array(json.dumps(metrics))}
    if scenario.startswith("suburb"):
        stored["observations"] = np.array(rows[:: -(len(rows) // 3)])
    return stored


def flags():
    """Each command's arguments and options, with their defaults and choices."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        hints, found[name] = typing.get_type_hints(inspect.unwrap(command.callback)), {}
        for each in command.params:
            kinds = hints[each.name], *typing.get_args(hints[each.name])
            choices = [choice.value for kind in kinds if isinstance(kind, enum.EnumType) for choice in kind]
            found[name][" ".join(each.opts)] = [str(each.default), choices]
    return found


def parameters(value):
    """The names of a function's or a class's parameters, in order."""
    try:
        return list(inspect.signature(value).parameters)
    except (TypeError, ValueError):
        return []


def programs(checkout):
    """The Python of each page of the manual, and each example."""
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]:
        if found := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
            yield page.name, "\n".join(found)
    for example in sorted(checkout.glob("examples/*.py")):
        yield example.name, example.read_text("utf-8")


def names(checkout):
    """Every module, with its names that are exported, or that the manual or a test imports."""
    paths = (path.relative_to(checkout) for top in PACKAGES for path in (checkout / top).rglob("*.py"))
    modules = (
        ".".join(("feedergym", *path.with_suffix("").parts)).removesuffix(".__init__") for path in paths
    )
    used = {
        module: set(getattr(importlib.import_module(module), "__all__", ())) for module in sorted(modules)
    }
    tests = (path.read_text("utf-8") for path in checkout.glob("tests/**/*.py"))
    for source in (*tests, *dict(programs(checkout)).values()):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module in used:
                used[node.module] |= {alias.name for alias in node.names if not alias.name.startswith("_")}
    return {
        module: {name: parameters(getattr(sys.modules[module], name)) for name in sorted(found)}
        for module, found in used.items()
    }


def pickled():
    """Objects that users send to other processes, and may have kept."""
    from feedergym.baselines.learned import load_policy
    from feedergym.experiments.policies import find_controller

    env = VoltageControlEnv("suburb", **PICKLED)
    trained = load_policy("trained")
    objects = (
        env.world,
        make_controller("coordinated", env),
        trained.controller(env),
        find_controller("adaptive"),
    )
    return zlib.compress(pickle.dumps(objects), 9)


def main(checkout, folder):

    folder.mkdir(parents=True)
    os.chdir(folder)
    for out, command in COMMANDS.items():
        subprocess.run(
            [sys.executable, "-m", "feedergym.experiments", *command.split(), "--out", out], check=True
        )
    # Pictures and pages are made anew from the rest, and a finished training run needs no checkpoint.
    for pattern in "*.png", "*.html", "figures", ".lock", "tensorboard", "checkpoints":
        for path in list(folder.rglob(pattern)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    arrays = {f"{' '.join(key)} {part}": value for key in EPISODES for part, value in play(*key).items()}
    np.savez_compressed("episodes.npz", **arrays)
    Path("objects.pickle.z").write_bytes(pickled())
    for name, values in (
        ("flags", flags()),
        ("names", names(checkout)),
        ("programs", dict(programs(checkout))),
    ):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
