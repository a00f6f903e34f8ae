"""Limits on size, all well above real use, checked before anything large is allocated."""

from feedergym.envs.errors import InputError

MAX_NODES = 1_000_000
MAX_AGENTS = 250_000
MAX_STEPS = 1_000_000
MAX_ENVIRONMENTS = 16_384
MAX_ENVIRONMENT_NODES = 20_000_000
"""Environments times nodes in one vector environment, and on version 1 also times agents or branches."""
MAX_SCENARIO_BYTES = 256 * 2**20
MAX_DELAY_STEPS = 10_000
MAX_DELAY_BYTES = 4 * 2**30
"""Messages under way, over all environments."""
_FEWER = "Use fewer environments."


def require_within(what: str, size: float, limit: int, fix: str) -> None:
    """Refuse a size beyond its limit."""
    if size > limit:
        raise InputError(f"Too large: {size:,.0f} {what}, and the limit is {limit:,}. {fix}")


def require_batch(environments: int, nodes: float) -> None:
    """Refuse a feeder that is too large, or too many environments of it."""
    require_within("nodes", nodes, MAX_NODES, "Split the circuit at a substation.")
    require_within("environments", environments, MAX_ENVIRONMENTS, _FEWER)
    require_within("environments x nodes", environments * nodes, MAX_ENVIRONMENT_NODES, _FEWER)


def require_equipment(environments: int, agents: int, branches: int) -> None:
    """Refuse too many environments of version 1's batteries and rated branches, which nodes do not bound."""
    for what, count in ("agents", agents), ("branches", branches):
        require_within(f"environments x {what}", environments * count, MAX_ENVIRONMENT_NODES, _FEWER)
