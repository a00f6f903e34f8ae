"""The published episodes on disk: a JSON file for each scenario, which ``docs/benchmarking.md`` describes."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.scenario import validate
from feedergym.experiments.episodes.find_controller import Entrant
from feedergym.experiments.records import atomic_files, episode_record
from feedergym.experiments.records.episode_record import Record

FORMAT_VERSION = 1
FOLDER = Path(__file__).with_name("data")

_MADE_WITH = ("engine", "versions", "platform", "source_sha256")
_DIGITS = 8
_LONGEST_LINE = 240


@dataclass
class Published:
    """The published episodes of one scenario.

    Attributes:
        checksums: Of the feeder's and the profiles' files.
        controllers: For each, its `fingerprint`, the `_MADE_WITH` of its records, its ``seeds``, and lists in
            their order: of ``failures``, and under ``metrics`` of each metric's values.
    """

    scenario: Scenario
    checksums: dict[str, str]
    controllers: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def seeds(self) -> set[int]:
        """Those that every controller has."""
        return set.intersection(*(set(rows["seeds"]) for rows in self.controllers.values()))

    def differences(self, scenario: Scenario) -> list[str]:
        """The settings in which a scenario is not this one. Its name and description do not count."""
        return episode_record.differing_settings(self.scenario, scenario)

    def is_current(self, entrant: Entrant, seeds: Iterable[int]) -> bool:
        """Whether these seeds are here, from the controller's present settings and weights."""
        rows = self.controllers.get(entrant.name)
        return rows is not None and (rows["fingerprint"], rows["seeds"]) == (fingerprint(entrant), [*seeds])

    def records(self, name: str | None = None) -> list[Record]:
        """As the cells of a benchmark, in which the scenario may have another name. They have no files."""
        found, scenario = [], {"name": name or self.scenario.name, "split": self.scenario.split}
        for controller, rows in self.controllers.items():
            header = {"scenario": scenario, "controller": {"name": controller}}
            header |= {key: rows[key] for key in _MADE_WITH}
            for place, (seed, failure) in enumerate(zip(rows["seeds"], rows["failures"], strict=True)):
                outcome = {"seed": seed, "status": "diverged" if failure else "ok", "failure": failure}
                metrics = {key: values[place] for key, values in rows["metrics"].items()}
                found.append(Record(FOLDER, header | outcome, metrics))
        return found

    def add(self, entrant: Entrant, records: Sequence[Record]) -> None:
        """Put a controller's finished episodes in place of any that it has."""
        records = sorted(records, key=lambda record: record.key[2])
        metrics = [record.metrics or {} for record in records]
        self.controllers[entrant.name] = {
            "fingerprint": fingerprint(entrant),
            **{key: records[0].header[key] for key in _MADE_WITH},
            "seeds": [record.key[2] for record in records],
            "failures": [record.header["failure"] for record in records],
            "metrics": {key: [_rounded(each[key]) for each in metrics] for key in metrics[0]},
        }

    def write(self) -> None:
        values = {
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.model_dump(mode="json", exclude_none=True),
            "checksums": self.checksums,
            "controllers": dict(sorted(self.controllers.items())),
        }
        atomic_files.write_atomically(FOLDER / f"{self.scenario.name}.json", _text(values) + "\n")


def read(name: str) -> Published | None:
    """What is published for the scenario of the suite that has this name."""
    path = FOLDER / f"{name}.json"
    if not path.is_file():
        return None
    try:
        values = json.loads(path.read_bytes())
        if values["format_version"] != FORMAT_VERSION:
            raise ValueError(f"its format_version is {values['format_version']!r}, and not {FORMAT_VERSION}")
        return Published(validate(values["scenario"], str(path)), values["checksums"], values["controllers"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read the published results in {path} ({error}). Reinstall feedergym."
        ) from None


def fingerprint(entrant: Entrant) -> dict[str, Any]:
    """A law's settings, or a checksum of a policy's weights."""
    if entrant.trained is None:
        return json.loads(json.dumps(entrant.description()["settings"]))
    arrays = (*entrant.trained.weights, *entrant.trained.biases)
    return {"weights_sha256": hashlib.sha256(b"".join(a.astype("<f4").tobytes() for a in arrays)).hexdigest()}


def _rounded(value: float | None) -> float | None:
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def _text(value: Any, indent: str = "") -> str:
    """JSON with a line for each metric, so that a diff shows what changed."""
    line = json.dumps(value, allow_nan=False, separators=(",", ":"))
    if not isinstance(value, dict) or len(line) <= _LONGEST_LINE:
        return line
    items = (f"{indent} {json.dumps(key)}:{_text(item, indent + ' ')}" for key, item in value.items())
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"
