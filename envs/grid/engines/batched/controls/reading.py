"""Read the settings of a circuit's controls from OpenDSS, and what each of them measures."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedergym.envs.arrays import Complexes, Ints
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.batched.controls import capacitor
from feedergym.envs.grid.engines.batched.controls.regulator import REGULATOR, settling_taps
from feedergym.envs.grid.engines.batched.controls.timeline import Controls
from feedergym.envs.grid.engines.batched.equations import Unsupported, built
from feedergym.envs.grid.engines.batched.terms import Admittances, Summands, voltage
from feedergym.envs.grid.engines.switchgear import NO_SWITCHGEAR, Switchgear, read_switchgear, thresholds
from feedergym.envs.grid.opendss.context import Context

_KINDS = "current", "voltage", "kvar", "time", "powerfactor"
_OF_PHASES = {"avg": capacitor.MEAN, "max": capacitor.HIGHEST, "min": capacitor.LOWEST}
_PASSIVE = "line", "transformer", "autotrans", "capacitor", "reactor"
_NOTHING = 0, 0


class _Properties:
    """Those of one element, by lower-case name."""

    def __init__(self, dss: Context, element: str) -> None:
        dss.Circuit.SetActiveElement(element)
        self.element = element
        self.text = {
            name.lower(): dss.Properties.Value(name).lower() for name in dss.Element.AllPropertyNames()
        }

    def __getitem__(self, name: str) -> float:
        return float(self.text[name])

    def says(self, name: str) -> bool:
        return self.text[name] in ("yes", "true")

    def ms(self, name: str) -> float:
        return round(1e3 * self[name])


class _Reader:
    """Collects the probes of one control after another."""

    def __init__(self, admittances: Admittances, switchgear: Switchgear) -> None:
        self._dss, self._admittances, self._gear = admittances.dss, admittances, switchgear
        self.probes: list[Summands] = []

    def regulator(self, name: str, device: int) -> dict[str, Any]:
        """The fields of `REGULATOR`."""
        gear, dss = self._gear, self._dss
        given, transformer = _Properties(dss, f"RegControl.{name}"), gear.elements[device]
        if not transformer.startswith("Transformer."):
            raise Unsupported(f"it has no model of {given.element}, which controls an autotransformer")
        winding, remote = int(given["winding"]), bool(given.text["bus"])
        across, conductors, base_v = self._winding(transformer, winding)
        phase = given.text["ptphase"]
        phases = range(len(across)) if phase in _OF_PHASES else [int(phase) - 1]
        local_volts = -1
        if remote:
            if phase not in (*_OF_PHASES, "1"):
                raise Unsupported(f"{given.element} has a remote bus, which has no PTPhase={phase}")
            local_volts = self._add([voltage(*across[0])], given["ptratio"])[0]
            volts = self._add([self._remote_voltage(given, transformer, winding)], given["remoteptratio"])
        else:
            volts = self._add([voltage(*across[k]) for k in phases], given["ptratio"])
        amps = _NOTHING
        if not remote and (given["r"] or given["x"] or given["ldc_z"] > 0):
            amps = self._add(
                self._admittances.currents(transformer, (conductors[k] for k in phases)), given["ctprim"]
            )
        reversible = not remote and (given.says("reversible") or given.says("cogen"))
        return {
            "volts": volts,
            "amps": amps,
            "terminal": self._terminal(transformer, conductors) if reversible else _NOTHING,
            "local_volts": local_volts,
            "most_taps": given["maxtapchange"],
            "settling_taps": settling_taps(gear.increment[device]),
            "set_point": (given["vreg"], given["revvreg"]),
            "band": (given["band"], given["revband"]),
            "drop_z": (given["ldc_z"], given["rev_z"]),
            "drop_rx": (complex(given["r"], given["x"]), complex(given["revr"], given["revx"])),
            "limit": given["vlimit"],
            "pu_per_volt": given["ptratio"] / base_v,
            "increment": gear.increment[device],
            "lowest": gear.lowest[device],
            "highest": gear.highest[device],
            "delay_ms": given.ms("delay"),
            "tap_delay_ms": given.ms("tapdelay"),
            "reverse_delay_ms": given.ms("revdelay"),
            "reverse_w": 1e3 * given["revthreshold"],
            "highest_phase": phase == "max",
            "inverse_time": given.says("inversetime"),
            "opposed": winding != gear.windings[device],
            "by_magnitudes": given["ldc_z"] != 0,
            "reversible": reversible,
            "cogeneration": given.says("cogen"),
            "to_neutral": given.says("revneutral"),
        }

    def capacitor(self, name: str, device: int) -> dict[str, Any]:
        """The fields of `CAPACITOR`."""
        dss, given = self._dss, _Properties(self._dss, f"CapControl.{name}")
        if given.text["type"] not in _KINDS:
            raise Unsupported(f"it has no model of {given.element}, which has Type={given.text['type']}")
        kind, watched = _KINDS.index(given.text["type"]), given.text["element"]
        dss.Capacitors.Name(self._gear.elements[device].partition(".")[2])
        kvar, steps, phases = dss.Capacitors.kvar(), dss.Capacitors.NumSteps(), dss.CktElement.NumPhases()
        delta = dss.Capacitors.IsDelta()
        if any(map(float, dss.Properties.Value("r").strip("[] ").replace(",", " ").split())):
            raise Unsupported(f"it has no model of {given.element}, whose bank has a resistance")
        dss.Circuit.SetActiveElement(watched)
        if not dss.CktElement.Enabled():
            raise Unsupported(f"{given.element} measures at {watched}, which is disabled")
        overridden = given.says("voltoverride") and kind != capacitor.VOLTAGE
        volts = amps = (*_NOTHING, capacitor.MEAN)
        terminal = _NOTHING
        if overridden or kind == capacitor.VOLTAGE:
            volts = self._bank_volts(given, phases, delta, given.text["vbus"] if overridden else "")
        if kind not in (capacitor.VOLTAGE, capacitor.TIME):
            if watched.partition(".")[0] not in _PASSIVE:
                raise Unsupported(
                    f"it has no model of {given.element}, which measures the current of {watched}"
                )
            conductors, phase = self._conductors(watched, int(given["terminal"])), given.text["ctphase"]
            if kind == capacitor.CURRENT:
                # OpenDSS takes a single phase from the first terminal, whichever is named.
                measured = conductors[:phases] if phase in _OF_PHASES else [int(phase) - 1]
                probes = self._add(self._admittances.currents(watched, measured), given["ctratio"])
                amps = (*probes, _OF_PHASES.get(phase, capacitor.MEAN))
            else:
                terminal = self._terminal(watched, conductors)
        on, off = thresholds(dss, name)
        if kind == capacitor.POWER_FACTOR:
            on, off = (factor + 2 * (factor < 0) for factor in (on, off))
        return {
            "volts": volts,
            "amps": amps,
            "terminal": terminal,
            "kind": kind,
            "steps": steps,
            "on": on,
            "off": off,
            "least_volts": given["vmin"] if overridden else -math.inf,
            "most_volts": given["vmax"] if overridden else math.inf,
            "first_kvar": kvar * given["pctminkvar"] / 100,
            "further_kvar": kvar / steps / 2,
            "on_ms": given.ms("delay"),
            "off_ms": given.ms("delayoff"),
            "dead_ms": given.ms("deadtime"),
        }

    def _add(self, probes: Iterable[Summands], ratio: float = 1.0) -> tuple[int, int]:
        """Measure these through a transformer of this ratio. Returns the first one's place, and the count."""
        first = len(self.probes)
        self.probes += [[(node, term, value / ratio) for node, term, value in probe] for probe in probes]
        return first, len(self.probes) - first

    def _conductors(self, element: str, terminal: int) -> range:
        self._dss.Circuit.SetActiveElement(element)
        count = self._dss.CktElement.NumConductors()
        return range((terminal - 1) * count, terminal * count)

    def _terminal(self, element: str, conductors: range) -> tuple[int, int]:
        nodes = self._admittances.nodes(element)
        return self._add(
            [*(voltage(nodes[k]) for k in conductors), *self._admittances.currents(element, conductors)]
        )

    def _winding(self, transformer: str, winding: int) -> tuple[list[tuple[int, int]], range, float]:
        """The ends of each of its phases, its conductors, and its rated voltage."""
        dss, conductors = self._dss, self._conductors(transformer, winding)
        nodes = self._admittances.nodes(transformer)[conductors.start : conductors.stop]
        phases, windings = len(nodes) - 1, dss.Transformers
        windings.Name(transformer.partition(".")[2])
        deltas, kvs = [], []
        for each in 1, 2, winding:
            windings.Wdg(each)
            deltas.append(windings.IsDelta())
            kvs.append(windings.kV())
        if not deltas[2]:
            base_v = 1e3 * kvs[2] / (math.sqrt(3) if phases in (2, 3) else 1)
            return [(node, nodes[-1]) for node in nodes[:-1]], conductors, base_v
        # A delta beside a wye is wound so that the high side leads, unless the transformer says otherwise.
        leads = dss.Properties.Value("leadlag").lower() in ("lead", "euro")
        turn = -1 if deltas[0] != deltas[1] and deltas[kvs[0] < kvs[1]] != leads else 1
        if phases < 3 and turn < 0:
            raise Unsupported(f"it has no model of a control on the open delta of {transformer}")
        ends = [(nodes[k], nodes[(k + turn) % 3]) for k in range(phases)]
        return ends, conductors, 1e3 * kvs[2]

    def _remote_voltage(self, given: _Properties, transformer: str, winding: int) -> Summands:
        first, second = self._admittances.nodes(given.element)
        self._dss.Transformers.Name(transformer.partition(".")[2])
        self._dss.Transformers.Wdg(winding)
        if not self._dss.Transformers.IsDelta():
            return voltage(first)
        across, conductors, _ = self._winding(transformer, winding)
        if across[0][1] != self._admittances.nodes(transformer)[conductors[1]]:
            raise Unsupported(
                f"it has no model of {given.element}, with a remote bus and a delta beside a wye"
            )
        return voltage(first, second)

    def _bank_volts(self, given: _Properties, phases: int, delta: bool, bus: str) -> tuple[int, int, int]:
        dss, watched, phase = self._dss, given.text["element"], given.text["ptphase"]
        conductors = self._conductors(watched, int(given["terminal"]))
        nodes, count = self._admittances.nodes(watched)[conductors.start :], dss.CktElement.NumPhases()
        if bus:
            nodes = self._admittances.at_bus(bus)[:phases]
        used = range(count) if phase in _OF_PHASES else [int(phase) - 1, *[int(phase) % phases] * delta]
        if max(used) >= (len(nodes) if bus else len(conductors)):
            raise Unsupported(f"{given.element} measures the voltage of a phase that is not there")
        if phase in _OF_PHASES:
            return (*self._add((voltage(nodes[k]) for k in used), given["ptratio"]), _OF_PHASES[phase])
        return (*self._add([voltage(*(nodes[k] for k in used))], given["ptratio"]), capacitor.MEAN)


class Switched(NamedTuple):
    """All that live controls add to a circuit's `Equations`.

    Attributes:
        at, term, constant: (entries, 2) nodes, and the rest, of what settings add to the settled admittances.
    """

    switchgear: Switchgear
    controls: Controls
    probes: list[Summands]
    term_start: Ints
    at: Ints
    term: Ints
    constant: Complexes


def read_switched(circuit: Circuit) -> Switched:
    """The circuit's live controls; none if they are frozen."""
    gear, term_start = NO_SWITCHGEAR, [1]
    regulators, banks, probes, change = [], [], [], []
    if circuit.live_controls:
        with built(circuit.script, circuit.network.nodes.names) as (dss, node_of):
            gear = read_switchgear(dss)
            tapping = [control.Name() for control in dss.RegControls]
            switching = sorted((control.Capacitor().lower(), control.Name()) for control in dss.CapControls)
            moved = [*gear.elements[: len(tapping)], *(f"Capacitor.{bank}" for bank, _ in switching)]
            if len(set(moved)) < len(moved):
                raise Unsupported(f"{max(moved, key=moved.count)} has more than one control")
            admittances = Admittances(dss, node_of, gear)
            reader = _Reader(admittances, gear)
            regulators = [reader.regulator(name, device) for device, name in enumerate(tapping)]
            banks = [
                reader.capacitor(name, device) for device, (_, name) in enumerate(switching, len(tapping))
            ]
            probes, term_start, change = reader.probes, admittances.term_start, admittances.change
    controls = Controls(
        _records(regulators, REGULATOR), _records(banks, capacitor.CAPACITOR), gear.origin, gear.increment
    )
    places = np.array([entry[:3] for entry in change], np.int64).reshape(-1, 3)
    constant = np.array([entry[3] for entry in change], complex)
    return Switched(gear, controls, probes, np.array(term_start), places[:, :2], places[:, 2], constant)


def _records(rows: list[dict[str, Any]], kind: np.dtype[Any]) -> NDArray[Any]:
    return np.array([tuple(row[name] for name in kind.names or ()) for row in rows], kind)
