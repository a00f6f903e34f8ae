"""The ``[storage]`` section of a scenario."""

from feedergym.envs.settings import Settings


class Storage(Settings):
    """Batteries, which are agents."""
