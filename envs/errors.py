"""Errors that a user can mend. The command line prints them without a traceback."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class FeederError(InputError):
    """A feeder cannot be found, read or solved."""


class BaseCaseError(FeederError):
    """A feeder was read, but has no power-flow solution even without PV."""


class PowerFlowError(RuntimeError):
    """A power flow failed where there is no episode to end, such as in a reset."""


class ProfileWarning(UserWarning):
    """A user's series may not be what they meant."""
