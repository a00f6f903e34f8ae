"""The check for the ``train`` extra, which imports nothing from it."""

from importlib.util import find_spec

from feedergym.envs.errors import InputError
from feedergym.envs.shell import install_command

MISSING = f"Training needs Stable-Baselines3 and PyTorch. Install them with: {install_command('train')}"


def require_training_extra() -> None:
    """Raise an `InputError` that gives the install command, unless the extra is there."""
    try:
        present = find_spec("stable_baselines3") and find_spec("torch")
    except ImportError:
        present = None
    if not present:
        raise InputError(MISSING)
