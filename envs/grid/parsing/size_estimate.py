"""The size of a circuit, judged from its commands before OpenDSS allocates anything for it."""

import re

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.script import Script

MOST_NODES_A_COMMAND = 12
"""No ordinary element names more nodes than this."""
MAX_CONDUCTORS = 100
MAX_POINTS = 50_000_000

_BUSES = re.compile(r"""\bbus[12]?\s*=\s*["']?([^\s,"']+)|\bbuses\s*=\s*[\[("'{]([^\])"'}]*)""")
_PHASES = re.compile(r"\bphases\s*=\s*([123])\b")
_COUNT = re.compile(r"(phases|nconds|windings|numsteps|npts|numharm)\s*=\s*(\d{3,}[.\de+]*|[\d.]+e\+?\d+)\b")


def named_nodes(script: Script) -> int:
    """How many phase nodes the commands name. Buses that are given by position alone are missed."""
    phases_at: dict[str, int] = {}
    for command in map(str.lower, script.commands):
        stated = _PHASES.search(command)
        phases = int(stated[1]) if stated else 3 if command.startswith("new") else 1
        for one, several in _BUSES.findall(command):
            for terminal in (one,) if one else several.replace(",", " ").split():
                bus, *numbers = terminal.split(".")
                bits = sum({1 << int(n) for n in numbers if n in ("1", "2", "3")}) if numbers else 0
                phases_at[bus] = phases_at.get(bus, 0) | (bits or (2 << phases) - 2)
    return sum(bits.bit_count() for bits in phases_at.values())


def require_sane_counts(script: Script) -> None:
    """Refuse a count for which OpenDSS would allocate more memory than any element needs."""
    for command, origin in zip(script.commands, script.origins, strict=False):
        for key, value in _COUNT.findall(command[:2000].lower()):
            limit = MAX_POINTS if key in ("npts", "numharm") else MAX_CONDUCTORS
            if re.fullmatch(r"\d*\.?\d+(e\+?\d+)?", value) and float(value) > limit:
                raise FeederError(f"{origin}: {key}={value[:20]} is over the limit of {limit:,}. Correct it.")
