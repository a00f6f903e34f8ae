"""The numbers that describe a generated feeder."""

from dataclasses import dataclass, fields

from feedergym.envs.errors import InputError


@dataclass(frozen=True)
class FeederDesign:
    """A radial feeder to generate. The defaults give the feeder of the ``suburb`` scenario.

    Attributes:
        seed: Draws the streets, the customers' places and their loads.
        customers: Number of homes.
        customer_kw: Mean demand of a home at the feeder's peak.
        customers_per_transformer: Mean number of homes on a service transformer.
        customers_per_bus: Mean number of those that share a bus at the end of their service drops.
        lump_customers: Whether the homes on a bus are one load, rather than a load each.
        commercial_customers: Number of three-phase 480 V customers.
        commercial_kw: Their mean demand at the feeder's peak.
        power_factor: Of every load, lagging.
        primary_kv: Line-to-line voltage of the feeder.
        trunk_km: Length of the three-phase trunk.
        branches: Number of three-phase branches off the trunk.
        branch_km: Length of the first branch; the others average `branch_ratio` times this.
        branch_ratio: See `branch_km`.
        town_share: Share of the customers gathered on the outer half of the first branch.
        span_m: Distance between buses on three-phase streets.
        lateral_span_m: Distance between service transformers on single-phase laterals.
        lateral_share: Share of the service transformers that stand on laterals.
        underground: Whether lines are cables rather than overhead wires.
        max_drop_pu: Conductors are sized to keep the primary's drop at peak load within this, counted from
            the substation or the line regulator. Services drop up to 0.02 pu more.
        capacitors: Most switched banks to install; a street with under 125 kvar of demand gets none.
        regulator_position: Share of the trunk before the line regulator; 0 for no regulator.
        source_mva: Short-circuit power of the 69 kV supply.
        min_substation_kva: Least rating of the substation transformer, which is otherwise sized to the load.
        substation_pu: Set-point of the substation's tap changer.
        regulator_pu: Set-point of the line regulator.
    """

    seed: int = 20
    customers: int = 340
    customer_kw: float = 6.0
    customers_per_transformer: float = 11.0
    customers_per_bus: float = 20.0
    lump_customers: bool = True
    commercial_customers: int = 5
    commercial_kw: float = 350.0
    power_factor: float = 0.97
    primary_kv: float = 12.47
    trunk_km: float = 5.0
    branches: int = 3
    branch_km: float = 5.0
    branch_ratio: float = 0.25
    town_share: float = 0.7
    span_m: float = 500.0
    lateral_span_m: float = 125.0
    lateral_share: float = 0.9
    underground: bool = False
    max_drop_pu: float = 0.04
    capacitors: int = 2
    regulator_position: float = 0.4
    source_mva: float = 60.0
    min_substation_kva: float = 0.0
    substation_pu: float = 1.02
    regulator_pu: float = 1.024

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                if not isinstance(value, bool):
                    raise InputError(f"{field.name} is {value!r}: give true or false.")
                continue
            low, high = _RANGES[field.name]
            kinds, kind = ((int,), "whole number") if field.type is int else ((int, float), "number")
            if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
                raise InputError(f"{field.name} is {value!r}: give a {kind} from {low} to {high}.")
        if self.lateral_span_m > self.span_m:
            raise InputError(f"lateral_span_m is {self.lateral_span_m}: give at most span_m, {self.span_m}.")
        spans = self.spans(self.trunk_km)
        if spans < max(2, self.branches + 1):
            raise InputError(
                f"A trunk of {self.trunk_km} km has {spans} span(s), and needs two or more and more than its "
                f"{self.branches} branches: raise trunk_km, or lower span_m or branches."
            )
        if self.town_share and not self.branches:
            raise InputError("The town lies on the first branch: set town_share to 0 or raise branches.")
        if spans + self.branches * self.spans(self.branch_km) > 20_000:
            raise InputError("The streets have over 20,000 spans: raise span_m, or shorten them.")

    def spans(self, length_km: float) -> int:
        """Number of spans in a three-phase street of this length."""
        return max(1, round(1e3 * length_km / self.span_m))


_RANGES: dict[str, tuple[float, float]] = {
    "seed": (0, 2**63 - 1),
    "customers": (1, 50_000),
    "customer_kw": (0.1, 50),
    "customers_per_transformer": (1, 50),
    "customers_per_bus": (1, 100),
    "commercial_customers": (0, 1000),
    "commercial_kw": (10, 5000),
    "power_factor": (0.8, 1),
    "primary_kv": (4, 35),
    "trunk_km": (0.05, 100),
    "branches": (0, 200),
    "branch_km": (0.02, 50),
    "branch_ratio": (0.05, 1),
    "town_share": (0, 1),
    "span_m": (20, 2000),
    "lateral_span_m": (20, 500),
    "lateral_share": (0, 1),
    "max_drop_pu": (0.005, 0.1),
    "capacitors": (0, 50),
    "regulator_position": (0, 0.95),
    "source_mva": (10, 100_000),
    "min_substation_kva": (0, 100_000),
    "substation_pu": (0.95, 1.05),
    "regulator_pu": (0.95, 1.05),
}
