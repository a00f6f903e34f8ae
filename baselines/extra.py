"""The checks for extras, which import nothing from them."""

from importlib.util import find_spec

from feedergym.envs.errors import InputError
from feedergym.envs.shell import install_command

_EXTRAS = {
    "train": ("Training needs Stable-Baselines3 and PyTorch", ("stable_baselines3", "torch")),
    "marl": ("This needs TorchRL and BenchMARL", ("torchrl", "benchmarl", "torch")),
    "offline": ("A dataset needs Minari and h5py", ("minari", "h5py")),
}


def missing(extra: str) -> str:
    """What to tell a user who lacks an extra."""
    return f"{_EXTRAS[extra][0]}. Install them with: {install_command(extra)}"


MISSING = missing("train")


def require_extra(extra: str) -> None:
    """Raise an `InputError` that gives the install command, unless the extra is there."""
    try:
        present = all(map(find_spec, _EXTRAS[extra][1]))
    except ImportError:
        present = False
    if not present:
        raise InputError(missing(extra))


def require_training_extra() -> None:
    """`require_extra` for ``train``."""
    require_extra("train")
