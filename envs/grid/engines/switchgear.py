"""The regulators and capacitor banks that controls move, and where they stand.

A device's *setting* is its tap ratio, or the number of its capacitor steps in service. Its *position* is a
whole number: taps above the middle of the range, or again the steps in service.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedergym.envs.arrays import Floats, Ints
from feedergym.envs.errors import InputError
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

MAX_ROUNDS = 100
"""Rounds of actions at one instant, after which hunting controls are left where they are."""
_BY_POWER_FACTOR = 4
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Switchgear:
    """Each enabled regulator control's winding, and then each bank with an enabled capacitor control.

    Attributes:
        elements: As OpenDSS names them, such as ``Transformer.reg1a`` or ``Capacitor.c83``.
        windings: The tapped winding of each regulator.
        lowest, highest, increment, settled: (devices,) Of the setting.
        raising: (devices,) 1 where a higher position raises the voltage, and -1 where it lowers it.
        dead_s: How long a bank must stay open before it may close again.
        outputs: The names of the nodes of each regulated winding, and of each bank.
    """

    elements: tuple[str, ...]
    windings: tuple[int, ...]
    lowest: Floats
    highest: Floats
    increment: Floats
    settled: Floats
    raising: Floats
    dead_s: Floats
    outputs: tuple[tuple[str, ...], ...]

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def regulators(self) -> int:
        """How many of the devices are regulators."""
        return len(self.windings)

    @property
    def names(self) -> tuple[str, ...]:
        """As agents: ``regulator_`` or ``capacitor_``, and the element's own name."""
        kinds = ["regulator"] * self.regulators + ["capacitor"] * (len(self) - self.regulators)
        return tuple(
            f"{kind}_{name.partition('.')[2]}" for kind, name in zip(kinds, self.elements, strict=True)
        )

    @property
    def origin(self) -> Floats:
        """(devices,) The setting at position 0."""
        return (self.lowest + self.highest) / 2 * (np.arange(len(self)) < self.regulators)

    def positions(self, settings: Floats) -> Ints:
        """(..., devices)"""
        return np.rint((settings - self.origin) / self.increment).astype(np.int64)

    def settings(self, positions: Floats, batch: int) -> Floats:
        """(batch, devices) The settings of commanded positions, within their ranges. NaN stays NaN."""
        positions = np.asarray(positions, dtype=float)
        if positions.shape != (batch, len(self)):
            hint = "" if len(self) else ' Only live controls can be commanded: set feeder.controls = "live".'
            raise InputError(f"Positions need the shape {(batch, len(self))}, not {positions.shape}.{hint}")
        return np.clip(self.origin + np.rint(positions) * self.increment, self.lowest, self.highest)

    def commands(self, settings: Sequence[float]) -> list[str]:
        """OpenDSS commands that put the devices at these settings."""
        return [line for device, setting in enumerate(settings) for line in self.moving(device, setting)]

    def moving(self, device: int, setting: float) -> list[str]:
        """The commands for one device."""
        element = quoted(self.elements[device])
        if device < self.regulators:
            return [f"Edit {element} wdg={self.windings[device]} tap={float(setting)!r}"]
        states = [int(step < setting) for step in range(int(self.highest[device]))]
        # A capacitor control reads the terminal, not the states, to learn whether its bank is on.
        return [f"Edit {element} states={states}", f"{'Close' if setting else 'Open'} {element} 1"]


NO_SWITCHGEAR = Switchgear((), (), _NONE, _NONE, _NONE, _NONE, _NONE, _NONE, ())
"""That of a circuit with frozen controls."""


def read_switchgear(dss: Context) -> Switchgear:
    """The devices of the circuit in this context. Controls of disabled ones are disabled there too."""
    transformers = {name.lower() for name in dss.Transformers.AllNames()}

    def transformer(name: str) -> str:
        return f"{'Transformer' if name.lower() in transformers else 'AutoTrans'}.{name.lower()}"

    moved = [(f"RegControl.{each.Name()}", transformer(each.Transformer())) for each in dss.RegControls]
    moved += [(f"CapControl.{each.Name()}", f"Capacitor.{each.Capacitor()}") for each in dss.CapControls]
    for name, element in moved:
        dss.Circuit.SetActiveElement(element)
        if not dss.CktElement.Enabled():
            dss.Text.Command(f"Disable {quoted(name)}")
    elements = [transformer(control.Transformer()) for control in dss.RegControls]
    windings, ranges = tuple(control.TapWinding() for control in dss.RegControls), []
    for element, winding in zip(elements, windings, strict=True):
        dss.Text.Command(f"Edit {quoted(element)} wdg={winding}")
        dss.Circuit.SetActiveElement(element)
        low, high, count = (float(dss.Properties.Value(name)) for name in ("mintap", "maxtap", "numtaps"))
        ranges.append((low, high, (high - low) / max(count, 1)))
    for name in sorted({control.Capacitor().lower() for control in dss.CapControls}):
        dss.Capacitors.Name(name)
        elements.append(f"Capacitor.{name}")
        ranges.append((0, dss.Capacitors.NumSteps(), 1))
    lowest, highest, increment = np.array(ranges, float).reshape(-1, 3).T.copy()
    regulated = [control.Winding() for control in dss.RegControls]
    raising = [1.0 if held == tapped else -1.0 for held, tapped in zip(regulated, windings, strict=True)]
    dead_s = {f"Capacitor.{control.Capacitor().lower()}": control.DeadTime() for control in dss.CapControls}
    banks = len(elements) - len(windings)
    return Switchgear(
        tuple(elements),
        windings,
        lowest,
        highest,
        increment,
        read_settings(dss, elements, windings),
        np.array(raising + [1.0] * banks),
        np.array([dead_s.get(element, 0.0) for element in elements]),
        tuple(_nodes(dss, *terminal) for terminal in zip(elements, regulated + [1] * banks, strict=True)),
    )


def _nodes(dss: Context, element: str, terminal: int) -> tuple[str, ...]:
    """Those of a terminal's phases."""
    dss.Circuit.SetActiveElement(element)
    bus, *given = dss.CktElement.BusNames()[terminal - 1].lower().split(".")
    numbers = [*given, *map(str, range(len(given) + 1, 4))]
    return tuple(f"{bus}.{number}" for number in numbers[: dss.CktElement.NumPhases()])


def read_settings(dss: Context, elements: Sequence[str], windings: Sequence[int]) -> Floats:
    """(devices,) Where the devices of a `Switchgear` stand now."""
    settings = []
    for element, winding in zip(elements, windings, strict=False):
        dss.Circuit.SetActiveElement(element)
        settings.append(float(dss.Properties.Value("taps").strip("[] ").split(",")[winding - 1]))
    for element in elements[len(windings) :]:
        dss.Capacitors.Name(element.partition(".")[2])
        settings.append(0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States()))
    return np.array(settings, float)


def thresholds(dss: Context, name: str) -> tuple[float, float]:
    """The on and off settings that a capacitor control heeds.

    One that follows the power factor ignores those given before its type, and keeps 0.95 lagging and leading.
    """
    dss.CapControls.Name(name)
    on, off = dss.CapControls.ONSetting(), dss.CapControls.OFFSetting()
    if dss.CapControls.Mode() != _BY_POWER_FACTOR:
        return on, off
    in_order = [key.lower() for key in json.loads(dss.Element.ToJSON())]
    heeded = in_order[in_order.index("type") :]
    return on if "onsetting" in heeded else 0.95, off if "offsetting" in heeded else -0.95
