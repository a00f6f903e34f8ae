"""The manual lists every key once with its default, every variant and every limit."""

import re
import tomllib
from pathlib import Path

from feedergym.envs import size_limits
from feedergym.envs.scenarios import Scenario
from feedergym.envs.scenarios.scenario import scenario_keys
from feedergym.envs.scenarios.variants import VARIANTS

DOCS = Path(__file__).parents[3] / "docs"
PAGES = "scenarios", "profiles", "communication", "devices", "ratings", "environment", "version-1"
PAGE = "".join((DOCS / f"{name}.md").read_text(encoding="utf-8") for name in PAGES)


def documented():
    """The default of each key, by its path, from the tables under headings that name sections."""
    defaults = {}
    for part in re.split(r"^#+ ", PAGE, flags=re.M):
        heading = part.partition("\n")[0]
        sections = [()] if heading == "Top level" else []
        sections += [tuple(name.split(".")) for name in re.findall(r"`\[+([\w.]+)\]+`", heading)]
        for section in sections:
            defaults[section] = ""
            tables = "".join(re.findall(r"^\| Key \|.*\n(?:\|.*\n)+", part, re.M))
            for key, default in re.findall(r"^\| `(\w+)` \|[^|]*\| ([^|]*) \|", tables, re.M):
                assert (*section, key) not in defaults, key
                defaults[*section, key] = default
    return defaults


def test_every_key_is_listed_and_no_other():
    assert set(documented()) - {()} == set(scenario_keys())


def test_the_defaults_are_the_real_ones():
    values = Scenario(
        environment_version=1,
        storage={},
        switching={},
        feeder={"design": {}},
        faults=[{"kind": "stuck"}],
        communication={"outages": [{"clusters": [0]}]},
    ).model_dump(mode="json")
    values["environment_version"] = Scenario(feeder={"design": {}}).environment_version
    values["faults"], outage = values["faults"][0], values["communication"]["outages"][0]
    values["communication"]["outages"] = outage | {"clusters": []}
    for path, stated in documented().items():
        if not path or path[1:2] == ("sites",) or path in (("name",), ("faults", "kind")):
            continue
        value = values
        for key in path:
            value = value.get(key)
        if value is not None and not isinstance(value, dict):
            assert tomllib.loads("x = " + re.match("`(.*?)`", stated)[1])["x"] == value, path


def test_every_variant_and_size_limit_is_listed():
    assert all(f"| `+{name}` |" in PAGE for name in VARIANTS)
    for name, limit in vars(size_limits).items():
        if name.startswith("MAX_"):
            assert (f"{limit >> 20:,} MiB" if name.endswith("BYTES") else f"| {limit:,} |") in PAGE, name
