"""Finding a scenario by name or path, and scenario files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from feedergym.envs.errors import InputError
from feedergym.envs.grid.parsing.files import unicode_encoding
from feedergym.envs.scenarios.profiles.reading.paths import written_path
from feedergym.envs.scenarios.profiles.reading.source import require_few
from feedergym.envs.scenarios.scenario import Scenario, validate
from feedergym.envs.scenarios.variants import VARIANTS
from feedergym.envs.size_limits import MAX_SCENARIO_BYTES, require_within
from feedergym.envs.suggestions import suggestion

ScenarioLike = Scenario | str | os.PathLike[str]

_BUILT_IN = Path(__file__).parent / "builtin"
BUILT_IN = (
    "suburb", "ieee13", "ieee34", "ieee123", "ieee8500", "ckt5", "eulv", "ieee8500-paper", "metro100k-paper",
    "suburb-day", "ieee13-day", "ieee34-day", "ieee123-day", "ieee8500-day", "ckt5-day", "eulv-day",
)  # fmt: skip


def load_scenario(scenario: ScenarioLike = "suburb", **changes: Any) -> Scenario:
    """A scenario from a built-in name, a TOML file or an OpenDSS master file.

    A name or path may be followed by variants, as in ``"ieee123+day+loss"``.

    Args:
        changes: As for `Scenario.updated`.
    """
    if isinstance(scenario, str | os.PathLike):
        scenario = _find(os.fspath(scenario), changes.get("environment_version"))
    elif not isinstance(scenario, Scenario):
        raise InputError(f"A scenario is a built-in name, a path or a Scenario, not {scenario!r}.")
    return scenario.updated(**changes) if changes else scenario


def scenario_toml(scenario: Scenario) -> str:
    """The text of a scenario file that states every setting."""
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_none=True))


def _find(name: str, version: Any = None) -> Scenario:
    """A file that does not say which version of the environment it is for is read as for this one."""
    if name in BUILT_IN:
        return _read(_BUILT_IN / f"{name}.toml")
    path = Path(name).expanduser()
    if os.path.isfile(path):  # noqa: PTH113  Unlike Path.is_file, it does not raise on an overlong name.
        return _read(path, version) if path.suffix.lower() == ".toml" else _of_model(path)
    base, plus, variant = name.rpartition("+")
    if plus and re.fullmatch(r"[\w-]*", variant):
        if variant not in VARIANTS:
            raise InputError(f"There is no variant {variant!r}. {suggestion(variant, VARIANTS)}")
        scenario = _find(base, version)
        return scenario.updated(name=f"{scenario.name}+{variant}", **VARIANTS[variant].changes(scenario))
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{name} is a folder. Name the OpenDSS master file or the scenario file in it.")
    if path.suffix or path.name != name:
        raise InputError(f"There is no file {name}. Name a scenario file (.toml) or an OpenDSS master file.")
    raise InputError(f"There is no built-in scenario {name!r}. {suggestion(name, BUILT_IN)}")


def _of_model(path: Path) -> Scenario:
    """Defaults for a feeder of which nothing is known: the load of its own snapshot, held constant."""
    values = {
        "name": path.stem,
        "feeder": {"path": str(path.absolute())},
        "demand": {"source": "constant", "scale": 1.0},
    }
    return validate(values, str(path))


def _read(path: Path, environment_version: Any = None) -> Scenario:
    try:
        require_within(
            f"bytes in {path}", path.stat().st_size, MAX_SCENARIO_BYTES, "Put series in CSV files."
        )
        data = path.read_bytes()
        text = data.decode(unicode_encoding(data)).lstrip("\ufeff").rstrip("\x1a\0")
        for series in re.finditer(r"\bvalues\s*=\s*\[[^\]]*", text):  # Counting is far quicker than parsing.
            require_few(text.count(",", *series.span()), str(path))
        values = tomllib.loads(re.sub(r"\r+\n?", "\n", text))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." if re.search("(?i)escape|hex", str(error)) else ""
        hint += ' Use straight quotes (").' if re.search("= *[“”„‘’]", text) else ""
        hint += " Replace its no-break spaces with plain ones." if "\xa0" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError(f"{path} nests its lists or tables too deeply to be a scenario file.") from None
    version = values.get("format_version", 1)
    if type(version) is not int or version != 1:
        fix = "Upgrade feedergym." if type(version) is int and version > 1 else "Write format_version = 1."
        raise InputError(f"{path} has format_version {version!r}, and this feedergym reads 1. {fix}")
    scenario = validate(
        {"name": path.stem, "environment_version": environment_version or 0} | values, str(path)
    )
    changes: dict[str, Any] = {
        "sun": scenario.sun.embedded(path.parent),
        "demand": scenario.demand.embedded(path.parent),
    }
    if scenario.feeder.path is not None:
        model = written_path(scenario.feeder.path, path.parent, "feeder.path")
        changes["feeder"] = {"path": str(model.absolute())}
    return scenario.updated(**changes)
