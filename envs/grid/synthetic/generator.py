"""Seeded OpenDSS feeders, from the substation to the customers' service drops.

Buses are named for where they are:

====================  ========================================================================
``source``, ``sub``   the 69 kV supply and the substation's regulated bus
``t4``, ``reg``       the trunk's fourth bus; the line regulator's output
``b2_3``, ``l7_1``    the third bus of three-phase branch 2; the first of single-phase lateral 7
``l7_1_x``            the 120/240 V terminals of the service transformer on that pole
``l7_1_h2``           its second home, or group of homes
``t4_c1``             the first 480 V commercial customer on that pole
====================  ========================================================================
"""

import math
from random import Random

from feedergym.envs.grid.script import Script
from feedergym.envs.grid.synthetic import equipment
from feedergym.envs.grid.synthetic.design import FeederDesign
from feedergym.envs.grid.synthetic.sizing import plan
from feedergym.envs.grid.synthetic.streets import LATERAL, Pole, Streets

__all__ = ["FeederDesign", "FeederParts", "assemble", "generate"]

_SOURCE_KV = 69
# A tap step is 0.75 V on the 120 V base, so this band holds a position without hunting.
_BAND_V = 1.0
_TAPS = "numtaps=32 mintap=0.9 maxtap=1.1"


def generate(design: FeederDesign) -> Script:
    """The design's feeder at peak load, controls not yet settled, with coordinates in metres.

    Raises:
        InputError: If the customers do not fit along the streets, or no conductor can supply them.
    """
    feeder = FeederParts(design)
    return assemble("suburb" if design == FeederDesign() else "generated", [feeder], design.source_mva)


def assemble(name: str, feeders: "list[FeederParts]", source_mva: float) -> Script:
    """One circuit of feeders that share the bus ``source``, which lies at the map's origin."""
    primaries_kv = sorted({feeder.design.primary_kv for feeder in feeders}, reverse=True)
    commands = [
        f"New Circuit.{name} bus1=source basekv={_SOURCE_KV} pu=1 mvasc3={source_mva:g} "
        f"mvasc1={source_mva:g} x1r1=15 x0r0=15",
        # Names are unique by construction, and OpenDSS's search for a duplicate grows with the circuit.
        "Set AllowDuplicates=yes",
        equipment.TRIPLEX,
        *sorted({code for feeder in feeders for code in feeder.codes}),
    ]
    coordinates = {"source": (0.0, 0.0)}
    for feeder in feeders:
        commands += feeder.commands
        coordinates |= feeder.coordinates
    commands += [
        "Set AllowDuplicates=no",
        f"Set VoltageBases=[{_SOURCE_KV} {' '.join(f'{kv:g}' for kv in primaries_kv)} 0.48 0.207846]",
        "CalcVoltageBases",
        "Set MaxIterations=50 MaxControlIter=100",
    ]
    return Script(name, tuple(commands), coordinates=coordinates)


class FeederParts:
    """One feeder's elements, from its substation transformer on, with `prefix` before every name.

    Attributes:
        codes: The line and transformer codes that `commands` use.
        commands: The elements.
        coordinates: Of each bus, in metres; the trunk runs east from near the origin.
    """

    def __init__(self, design: FeederDesign, prefix: str = "") -> None:
        self.design = design
        self.codes: set[str] = set()
        self.commands: list[str] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._prefix = prefix
        self._phase_kv = design.primary_kv / math.sqrt(3)
        self._random = Random(design.seed + 2**63).random
        self._streets = Streets(design)
        self._plan = plan(design, self._streets.poles)
        self._add_substation()
        for index, pole in enumerate(self._streets.poles[1:], 1):
            self._add_span(index, pole)
            if index == self._plan.regulator:
                self._add_regulator(index, pole)
            if index in self._plan.capacitor_kvar:
                self._add_capacitor(pole, self._plan.capacitor_kvar[index])
            if pole.homes_kw:
                self._add_homes(pole)
            for number, kw in enumerate(pole.commercial_kw, 1):
                self._add_commercial(pole, number, kw)

    def _bus(self, name: str, pole: Pole, along: float = 0.0, across: float = 0.0) -> str:
        x_m, y_m = self._streets.position_m(pole, along, across)
        self.coordinates[self._prefix + name] = (round(x_m + self.design.lateral_span_m, 1), y_m)
        return self._prefix + name

    def _add_tap_control(self, transformer: str, set_point_pu: float, delay_s: int) -> None:
        self.commands.append(
            f"New RegControl.{transformer} transformer={transformer} winding=2 vreg={120 * set_point_pu:.2f} "
            f"band={_BAND_V} ptratio={self._phase_kv / 0.12:.4f} delay={delay_s} tapdelay=2"
        )

    def _add_substation(self) -> None:
        bus = self._bus("sub", self._streets.poles[0])
        kva = self._plan.substation_kva
        self.commands.append(
            f"New Transformer.{bus} phases=3 windings=2 buses=[source {bus}] conns=[delta wye] "
            f"kvs=[{_SOURCE_KV} {self.design.primary_kv:g}] kvas=[{kva} {kva}] %loadloss=0.5 "
            f"xhl={100 * equipment.SUBSTATION_REACTANCE_PU:g} wdg=2 {_TAPS}"
        )
        self._add_tap_control(bus, self.design.substation_pu, delay_s=30)

    def _add_regulator(self, index: int, pole: Pole) -> None:
        """Three single-phase units, which wait longer than the substation so that it acts first."""
        bus = self._bus("reg", pole, along=0.45)
        kva = round(self._phase_kv * self._plan.conductors[index].ampacity_a)
        for phase in (1, 2, 3):
            self.commands.append(
                f"New Transformer.{bus}{phase} phases=1 windings=2 "
                f"buses=[{self._prefix}{pole.name}.{phase} {bus}.{phase}] "
                f"kvs=[{self._phase_kv:.4f} {self._phase_kv:.4f}] kvas=[{kva} {kva}] xhl=0.1 %loadloss=0.02 "
                f"wdg=2 {_TAPS}"
            )
            self._add_tap_control(f"{bus}{phase}", self.design.regulator_pu, delay_s=45)

    def _add_span(self, index: int, pole: Pole) -> None:
        bus = self._bus(pole.name, pole)
        regulated = pole.parent == self._plan.regulator == index - 1
        start = self._prefix + ("reg" if regulated else self._streets.poles[pole.parent].name)
        phases, nodes = (1, f".{pole.phase}") if pole.street == LATERAL else (3, "")
        conductor = self._plan.conductors[index]
        self.codes.add(equipment.line_code(conductor, phases))
        self.commands.append(
            f"New Line.{bus} bus1={start}{nodes} bus2={bus}{nodes} linecode={conductor.name}_{phases}ph "
            f"length={pole.span_m / 1e3:.4f} units=km"
        )

    def _add_capacitor(self, pole: Pole, kvar: int) -> None:
        """A bank switched by the reactive flow into its bus, with a dead band wider than the bank."""
        bus = self._prefix + pole.name
        self.commands += [
            f"New Capacitor.{bus} bus1={bus} phases=3 kv={self.design.primary_kv:g} kvar={kvar}",
            f"New CapControl.{bus} capacitor={bus} element=Line.{bus} terminal=1 type=kvar "
            f"onsetting={0.75 * kvar:g} offsetting={-0.55 * kvar:g} delay=60 delayoff=60",
        ]

    def _add_load(self, name: str, connection: str, kw: float) -> None:
        self.commands.append(
            f"New Load.{name} {connection} kw={kw:.3f} pf={self.design.power_factor:g} "
            "vminpu=0.85 vmaxpu=1.15"
        )

    def _add_homes(self, pole: Pole) -> None:
        """A centre-tapped transformer, and triplex drops; those to one bus are in parallel."""
        design = self.design
        kva = equipment.rating_kva(math.fsum(pole.homes_kw) / design.power_factor, equipment.SPLIT_PHASE_KVA)
        code = f"split_{kva:g}kva_{design.primary_kv:g}kv".replace(".", "_")
        self.codes.add(
            f"New XfmrCode.{code} phases=1 windings=3 kvs=[{self._phase_kv:.4f} 0.12 0.12] "
            f"kvas=[{kva} {kva} {kva}] %rs=[0.55 1.1 1.1] xhl=2.1 xht=2.1 xlt=1.4 %noloadloss=0.2 %imag=0.4"
        )
        terminals = self._bus(f"{pole.name}_x", pole, 0.12, 0.08)
        self.commands.append(
            f"New Transformer.{terminals} xfmrcode={code} "
            f"buses=[{self._prefix}{pole.name}.{pole.phase}.0 {terminals}.1.0 {terminals}.0.2]"
        )
        groups = max(1, int(len(pole.homes_kw) / design.customers_per_bus + self._random()))
        for group in range(groups):
            homes_kw = pole.homes_kw[group::groups]
            along = 0.7 * (group // 2 + 0.5) / ((groups + 1) // 2) - 0.3
            bus = self._bus(f"{pole.name}_h{group + 1}", pole, along, -0.3 if group % 2 else 0.3)
            length_km = (0.015 + 0.025 * self._random()) / len(homes_kw)
            self.commands.append(
                f"New Line.{bus} bus1={terminals}.1.2 bus2={bus}.1.2 linecode=triplex length={length_km:.5f} "
                "units=km" + (f" normamps={200 * len(homes_kw)}" if len(homes_kw) > 1 else "")
            )
            for number, kw in enumerate([math.fsum(homes_kw)] if design.lump_customers else homes_kw):
                name = f"{bus}_{number + 1}" if number else bus
                self._add_load(name, f"phases=1 bus1={bus}.1.2 conn=delta kv=0.24", kw)

    def _add_commercial(self, pole: Pole, number: int, kw: float) -> None:
        bus = self._bus(f"{pole.name}_c{number}", pole, -0.42, -0.42 / number)
        kva = equipment.rating_kva(kw / self.design.power_factor, equipment.THREE_PHASE_KVA)
        self.commands.append(
            f"New Transformer.{bus} phases=3 windings=2 buses=[{self._prefix}{pole.name} {bus}] "
            f"conns=[wye wye] kvs=[{self.design.primary_kv:g} 0.48] kvas=[{kva} {kva}] xhl=3.5 "
            "%loadloss=0.9 %noloadloss=0.15"
        )
        self._add_load(bus, f"phases=3 bus1={bus} kv=0.48", kw)
