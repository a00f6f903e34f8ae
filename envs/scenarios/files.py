"""Finding a scenario by name or path, and scenario files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from feedergym.envs.grid.errors import InputError
from feedergym.envs.names import suggestion
from feedergym.envs.scenarios.scenario import Scenario
from feedergym.envs.scenarios.validation import validate
from feedergym.envs.scenarios.variants import VARIANTS

ScenarioLike = Scenario | str | os.PathLike[str]

_BUILT_IN = Path(__file__).parent / "builtin"
BUILT_IN = (
    "suburb", "ieee13", "ieee34", "ieee123", "ieee8500", "ckt5", "eulv", "ieee8500-paper", "metro100k-paper",
)  # fmt: skip


def load_scenario(scenario: ScenarioLike = "suburb", **changes: Any) -> Scenario:
    """A scenario from a built-in name, a TOML file or an OpenDSS master file.

    A name or path may be followed by variants, as in ``"ieee123+day+loss"``.

    Args:
        changes: As for `Scenario.updated`.
    """
    if isinstance(scenario, str | os.PathLike):
        scenario = _find(os.fspath(scenario))
    elif not isinstance(scenario, Scenario):
        raise InputError(f"A scenario is a built-in name, a path or a Scenario, not {scenario!r}.")
    return scenario.updated(**changes) if changes else scenario


def scenario_toml(scenario: Scenario) -> str:
    """The text of a scenario file that states every setting."""
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_none=True))


def _find(name: str) -> Scenario:
    if name in BUILT_IN:
        return _read(_BUILT_IN / f"{name}.toml")
    path = Path(name).expanduser()
    if os.path.isfile(path):  # noqa: PTH113  Unlike Path.is_file, it does not raise on an overlong name.
        return _read(path) if path.suffix.lower() == ".toml" else _of_model(path)
    base, plus, variant = name.rpartition("+")
    if plus and re.fullmatch(r"[\w-]*", variant):
        if variant not in VARIANTS:
            raise InputError(f"There is no variant {variant!r}. {suggestion(variant, VARIANTS)}")
        scenario = _find(base)
        return scenario.updated(name=f"{scenario.name}+{variant}", **VARIANTS[variant].changes(scenario))
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{name} is a folder. Name the OpenDSS master file or the scenario file in it.")
    if path.suffix or path.name != name:
        raise InputError(f"There is no file {name}. Name a scenario file (.toml) or an OpenDSS master file.")
    raise InputError(f"There is no built-in scenario {name!r}. {suggestion(name, BUILT_IN)}")


def _of_model(path: Path) -> Scenario:
    """Defaults for a feeder of which nothing is known: its own load, in its own shapes' absence constant."""
    values = {
        "name": path.stem,
        "feeder": {"path": str(path.absolute())},
        "demand": {"source": "constant", "scale": 1.0},
        "limits": {"excuse_base_case": True},
    }
    return validate(values, str(path))


def _read(path: Path) -> Scenario:
    try:
        data = path.read_bytes()
        values = tomllib.loads(
            data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." if re.search("(?i)escape|hex", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if values.get("format_version", 1) != 1:
        raise InputError(
            f"{path} has format_version {values['format_version']!r}, and this feedergym reads 1. Upgrade feedergym."
        )
    scenario = validate({"name": path.stem} | values, str(path))
    changes: dict[str, Any] = {
        "sun": scenario.sun.embedded(path.parent),
        "demand": scenario.demand.embedded(path.parent),
    }
    if scenario.feeder.path is not None:
        model = Path(scenario.feeder.path.replace("\\", "/")).expanduser()
        changes["feeder"] = {"path": str((path.parent / model).absolute())}
    return scenario.updated(**changes)
