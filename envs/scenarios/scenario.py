"""The description of a scenario. Every section and key is also one in a scenario file."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from feedergym.envs.comms.settings import Communication, Period, Sensing
from feedergym.envs.errors import InputError
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.scenarios.profiles import Demand, Sun
from feedergym.envs.scenarios.sections.forecast import ForecastSettings
from feedergym.envs.scenarios.sections.inverters import InverterStandard
from feedergym.envs.scenarios.sections.ratings import RatingSettings
from feedergym.envs.scenarios.sections.storage import Storage
from feedergym.envs.scenarios.sections.switching import SwitchingSettings
from feedergym.envs.scenarios.validation import key_paths, validated
from feedergym.envs.settings import Settings
from feedergym.envs.size_limits import MAX_AGENTS, MAX_DELAY_STEPS, MAX_STEPS

_ORDINARY_DELAY_S = 30.0
"""Delays up to this are accepted in any episode, so that a scenario can be tried for a step or two."""


class Feeder(Settings):
    """The circuit: one of `path`, `public`, `design` and `metro_scale`."""

    path: str | None = None
    """An OpenDSS master file or run script, relative to the scenario file."""
    public: str | None = None
    """The name of a public feeder, such as ``ieee123``."""
    design: FeederDesign | None = None
    """A generated feeder."""
    metro_scale: float | None = Field(default=None, ge=0.01, le=4)
    """The generated twelve-feeder system; 1 gives about 109,000 nodes."""
    commands: tuple[str, ...] = ()
    """OpenDSS commands that change the circuit, such as regulator set-points."""
    controls: Literal["frozen", "live"] = "frozen"
    """Regulators and capacitors: frozen once settled without PV, or acting with their time delays.
    Default: ``live`` if the feeder is given by `path`."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(value is not None for value in (self.path, self.public, self.design, self.metro_scale)) != 1:
            raise ValueError("give exactly one of `path`, `public`, `design` and `metro_scale`")
        if self.path is not None and "controls" not in self.model_fields_set:
            object.__setattr__(self, "controls", "live")
        return self


class Site(Settings):
    """One inverter."""

    bus: str
    """``"83"`` for all of the bus's phases, or ``"83.1"`` for some."""
    peak_kw: float = Field(gt=0, le=1e6)
    rating_kva: float | None = Field(default=None, gt=0, le=1e6)
    """Default: `Solar.oversize` times `peak_kw`."""
    name: str | None = Field(default=None, min_length=1)


class Solar(Settings):
    """The inverters, which are the agents."""

    placement: Literal["auto", "existing", "sites", "random", "greedy"] = "auto"
    """Besides `sites`: the model's own PV systems, none, random customers, or the worst for voltage.
    ``auto`` is ``sites`` if any are listed, else ``existing`` if the model has PV, else ``random``."""
    sites: tuple[Site, ...] = Field(default=(), max_length=MAX_AGENTS)
    penetration: float = Field(default=1.0, gt=0, le=100)
    """Peak PV power, `sites` included, over the model's load, for ``random`` and ``greedy``."""
    count: int | None = Field(default=None, ge=1, le=MAX_AGENTS)
    """How many customers get PV. Default: all for ``random``, half for ``greedy``."""
    oversize: float = Field(default=1.1, gt=0, le=10)
    """Inverter rating over peak power."""
    seed: int = Field(default=0, ge=0)
    generators: tuple[str, ...] | None = None
    """Generators of the model that are solar plants, and so count among its own PV systems, with their kW as
    the peak. ``*`` in a name stands for any characters."""

    @model_validator(mode="after")
    def _generators_are_agents(self) -> Self:
        if self.generators and self.placement not in ("auto", "existing"):
            raise ValueError(f'`generators` need placement "existing" or "auto", not "{self.placement}"')
        return self


class Limits(Settings):
    """The voltage band and the nodes held to it."""

    v_min_pu: float = Field(default=0.95, ge=0.5)
    v_max_pu: float = Field(default=1.05, le=1.5)
    monitored: Literal["all", "customers"] = "all"
    """Every energised node past the substation, or only those at buses with a load. With either, the
    agents' own terminals."""
    excluded_buses: tuple[str, ...] = ()
    excuse_base_case: bool = False
    """Stations report a node that is too high without PV as inside the limit, until PV makes it worse.
    Reward and metrics still count the violation. Default: true if the feeder is given by `path`."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_max_pu - self.v_min_pu < 0.02:
            raise ValueError(
                f"v_max_pu ({self.v_max_pu}) must be 0.02 or more above v_min_pu ({self.v_min_pu})"
            )
        return self


class Fault(Period):
    """An inverter that misbehaves."""

    kind: Literal["stuck", "false-reports"]
    """It keeps its last set-points, or adds `offset_pu` to every voltage that it sends."""
    inverter: str | None = None
    """Its name. Default: the one that moves its own voltage most."""
    offset_pu: float = Field(default=0.02, ge=-0.5, le=0.5)


class RewardWeights(Settings):
    """The weight of each cost in the reward."""

    violation: float = Field(default=1.0, ge=0)
    curtailment: float = Field(default=1.0, ge=0)
    losses: float = Field(default=0.1, ge=0)
    effort: float = Field(default=0.1, ge=0)
    loading: float | None = Field(default=None, ge=0)
    """Version 1 alone has this and the following, with the defaults in `V1_WEIGHTS`."""
    reactive: float | None = Field(default=None, ge=0)
    operations: float | None = Field(default=None, ge=0)
    wear: float | None = Field(default=None, ge=0)
    messages: float | None = Field(default=None, ge=0)


V1_WEIGHTS = {"loading": 1.0, "reactive": 0.02, "operations": 0.05, "wear": 0.1, "messages": 0.0}
_V1_SECTIONS: dict[str, type[Settings] | None] = {
    "inverters": InverterStandard, "ratings": RatingSettings, "forecast": ForecastSettings,
    "storage": None, "switching": None,
}  # fmt: skip
"""The sections of version 1, with the class of those that it always has."""


class Scenario(Settings):
    """A feeder, its inverters and communication, and how episodes are drawn."""

    format_version: Literal[1] = 1
    environment_version: Literal[0, 1] = 0
    """0 is the paper's task, and 1 the feeder as a utility runs it."""
    name: str = Field(default="custom", min_length=1)
    description: str = ""
    step_s: float = Field(default=0.5, ge=0.001, le=3600)
    steps: int = Field(default=600, ge=1, le=MAX_STEPS)
    """The length of an episode."""
    split: Literal["train", "validation", "test"] = "train"
    """Which of three disjoint sets of episodes the seeds pick from."""
    feeder: Feeder
    solar: Solar = Solar()
    sun: Sun = Sun()
    demand: Demand = Demand()
    limits: Limits = Limits()
    communication: Communication = Communication()
    sensing: Sensing = Sensing()
    faults: tuple[Fault, ...] = ()
    reward: RewardWeights = RewardWeights()
    inverters: InverterStandard | None = None
    ratings: RatingSettings | None = None
    forecast: ForecastSettings | None = None
    storage: Storage | None = None
    switching: SwitchingSettings | None = None
    message_size: int | None = Field(default=None, ge=0, le=64)
    """How many further numbers of an action an agent says to the others."""
    message_bits: int | None = Field(default=None, ge=1, le=32)
    """The bits that a link has for each of them."""

    @model_validator(mode="after")
    def _fit_version(self) -> Self:
        """Version 1 gets the defaults of its own settings, and version 0 refuses them."""
        weights = {name: weight for name, weight in V1_WEIGHTS.items() if getattr(self.reward, name) is None}
        if self.environment_version == 1:
            object.__setattr__(self, "reward", self.reward.model_copy(update=weights))
            for name, section in _V1_SECTIONS.items():
                if section is not None and getattr(self, name) is None:
                    object.__setattr__(self, name, section())
            return self
        stated = [f"[{name}]" for name in _V1_SECTIONS if getattr(self, name) is not None]
        stated += [name for name in ("message_size", "message_bits") if getattr(self, name)]
        if stated := stated + [f"reward.{name}" for name in V1_WEIGHTS if name not in weights]:
            raise ValueError(
                f"{stated[0]} is a setting of feedergym/VoltageControl-v1. Use that id, or "
                "--environment-version 1, or set environment_version = 1"
            )
        return self

    @model_serializer(mode="wrap")
    def _version_if_new(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Records know a scenario by its dump, and those of version 0 have never stated the version."""
        return {key: value for key, value in dump(self).items() if (key, value) != ("environment_version", 0)}

    @model_validator(mode="after")
    def _excuse_own_model(self) -> Self:
        if self.feeder.path is not None and "excuse_base_case" not in self.limits.model_fields_set:
            object.__setattr__(self, "limits", self.limits.model_copy(update={"excuse_base_case": True}))
        return self

    def updated(self, **changes: Any) -> "Scenario":
        """A validated copy with changes. A dict changes only its own keys of a section.

        >>> scenario.updated(steps=100, communication={"packet_loss": 0.2})
        """
        values = dict(self)
        for key, change in changes.items():
            section = values.get(key)
            merge = isinstance(change, dict) and isinstance(section, Settings)
            values[key] = dict(values[key]) | change if merge else change
        return validate(values, f"scenario {self.name!r}")


def validate(values: Mapping[str, Any], origin: str) -> Scenario:
    """A scenario from plain values, or one error that lists what is wrong with them."""
    scenario = validated(Scenario, values, origin)
    check_delays(scenario, origin)
    return scenario


def check_delays(scenario: Scenario, origin: str) -> None:
    """Refuse a delay after which no message would be of use, or that needs too long a buffer."""
    links, episode_s = scenario.communication, scenario.steps * scenario.step_s
    for key in "node_delay_s", "cluster_delay_s":
        delay_s = getattr(links, key)
        stated = f"{origin}: communication.{key} = {delay_s:g}"
        if delay_s > max(episode_s, _ORDINARY_DELAY_S):
            raise InputError(
                f"{stated} is longer than the episode of {episode_s:g} s, so no message would arrive. "
                "Delays are in seconds: shorten it, or raise steps."
            )
        if delay_s / scenario.step_s > MAX_DELAY_STEPS:
            raise InputError(
                f"{stated} is {delay_s / scenario.step_s:,.0f} steps, and the limit is {MAX_DELAY_STEPS:,}. "
                "Shorten it, or lengthen step_s."
            )
    if links.cluster_delay_s > max(scenario.sensing.meter_period_s, scenario.step_s):
        raise InputError(
            f"{origin}: communication.cluster_delay_s = {links.cluster_delay_s:g} is longer than "
            f"sensing.meter_period_s = {scenario.sensing.meter_period_s:g}, and meter readings must arrive "
            "before the next are taken. Shorten the delay, or lengthen the period."
        )


def scenario_keys() -> tuple[tuple[str, ...], ...]:
    """Every section and key of a scenario file, as a path."""
    return tuple(key_paths(Scenario))
