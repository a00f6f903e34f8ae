"""What the reference controller is compared with: the oracle and learned policies."""

from feedergym.envs import moved as _moved  # noqa: F401  It keeps released module paths importing.
