"""The check for the ``train`` extra, which imports nothing from it."""

from importlib.util import find_spec

from feedergym.envs.errors import InputError

MISSING = 'Training needs Stable-Baselines3 and PyTorch. Install them with: pip install "feedergym[train]"'


def require_training_extra() -> None:
    """Raise an `InputError` that gives the install command, unless the extra is there."""
    try:
        present = find_spec("stable_baselines3") and find_spec("torch")
    except ImportError:
        present = None
    if not present:
        raise InputError(MISSING)
