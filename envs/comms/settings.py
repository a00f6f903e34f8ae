"""The sections of a scenario that describe communication and sensing."""

from typing import Literal, Self

from pydantic import Field, model_validator

from feedergym.envs.settings import Settings


class Period(Settings):
    """Something that lasts from `start_s` to `stop_s` of each episode."""

    start_s: float = Field(default=0.0, ge=0)
    stop_s: float | None = None
    """Left out: to the end of the episode."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise ValueError(f"stop_s ({self.stop_s}) must come after start_s ({self.start_s})")
        return self

    @property
    def end_s(self) -> float:
        """`stop_s`, or infinity."""
        return float("inf") if self.stop_s is None else self.stop_s


class Outage(Period):
    """Links that carry nothing for a while."""

    links: tuple[tuple[str, str], ...] = ()
    """Pairs of station names: an inverter's name, ``leader0``, ``sensor0``."""
    clusters: tuple[int, ...] = ()
    """Clusters that are cut off, together, from all others."""
    partition: bool = False
    """Cut the clusters into two connected groups with about half of the inverters in each."""

    @model_validator(mode="after")
    def _cuts_something(self) -> Self:
        if not (self.links or self.clusters or self.partition):
            raise ValueError("an outage needs `links`, `clusters` or `partition = true`")
        return self


class Communication(Settings):
    """Clusters and the links within and between them."""

    clusters: int | tuple[tuple[str, ...], ...] | None = None
    """How many, or each cluster's buses; a bus left out joins the bus above it. Default: by feeder size."""
    scope: Literal["network", "feeder", "cluster"] = "network"
    """How far leaders relay extremes and curtailment, and so who shares a curtailment."""
    node_delay_s: float = Field(default=0.1, ge=0, le=3600)
    """Delay of a link inside a cluster."""
    cluster_delay_s: float = Field(default=0.8, ge=0, le=3600)
    """Delay of a link between leaders, and of meter readings."""
    packet_loss: float = Field(default=0.0, ge=0, le=1)
    """Chance that one direction of a link drops all that it would deliver in a step."""
    timeout_s: float = Field(default=5.0, gt=0)
    """Silence after which a neighbour is forgotten and routes avoid an outage; at least three steps."""
    max_hops_per_step: int = Field(default=30, ge=1, le=1000)
    """How finely a step is divided for relaying. Delays round up to a whole division."""
    outages: tuple[Outage, ...] = Field(default=(), max_length=200)


class Sensing(Settings):
    """Real-time sensors, periodic meters, and inference between them."""

    sensors_per_cluster: int = Field(default=2, ge=1, le=20)
    """Besides the inverters: one at the cluster's head, the rest where sensors are farthest away."""
    sensor_buses: tuple[str, ...] = ()
    """Further buses with a real-time sensor."""
    meter_period_s: float = Field(default=900.0, gt=0)
    """How often all other nodes report, starting at t = 0."""
    noise_pu: float = Field(default=0.0, ge=0, le=0.1)
    """Standard deviation of the error of every reading."""
    inference: Literal["weighted", "ratio", "stale"] = "weighted"
    """Weighted sensor changes, the paper's ratio form, or the last meter reading as it is."""
