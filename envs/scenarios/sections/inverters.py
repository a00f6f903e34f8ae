"""The ``[inverters]`` section of a scenario."""

from feedergym.envs.settings import Settings


class InverterStandard(Settings):
    """What IEEE 1547-2018 asks of every inverter."""
