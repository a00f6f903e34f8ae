"""The voltages that regulators' controls see, which OpenDSS does not show."""

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.grid.engines.reference.controls import ControlState
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.grid.network import GROUND, Nodes
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.sensitivity import Probe

_NUMBERS = (
    "winding", "ptratio", "remoteptratio", "ctprim", "vreg", "band", "r", "x", "ldc_z",
    "revvreg", "revband", "revr", "revx", "rev_z",
)  # fmt: skip


class Relays:
    """The settings of a circuit's regulator controls."""

    def __init__(self, dss: Context, gear: Switchgear) -> None:
        self._dss, self._transformers, value = dss, gear.elements, dss.Properties.Value
        self._controls = [
            (
                dss.CktElement.Name() if value("bus") else "",
                value("ptphase").lower(),
                value("cogen")[0] in "YT",
                {name: float(value(name)) for name in _NUMBERS},
            )
            for _ in dss.RegControls
        ]

    def errors(self, state: ControlState) -> Floats:
        """See `Engine.relay_errors`. OpenDSS must have been told the solution. An autotransformer gives 0."""
        dss, errors = self._dss, np.zeros(len(self._controls))
        for device, (remote, phase, cogeneration, given) in enumerate(self._controls):
            kind, _, name = self._transformers[device].partition(".")
            if kind != "Transformer":
                continue
            winding, mode = int(given["winding"]), "rev" * bool(state.reversed[device])
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            if remote:
                delta = dss.Transformers.IsDelta()
                dss.Circuit.SetActiveElement(remote)
                first, second = np.array(dss.CktElement.Voltages()).view(complex)
                volts = abs(first - second * delta) / given["remoteptratio"]
            else:
                across = np.array(dss.Transformers.WdgVoltages()).view(complex) / given["ptratio"]
                pick = {"max": np.abs(across).argmax(), "min": np.abs(across).argmin()}.get(phase)
                index = int(phase) - 1 if pick is None else pick
                into = np.array(dss.CktElement.Currents()).view(complex).reshape(-1, len(across) + 1)
                amps = (
                    into[winding - 1, index]
                    / given["ctprim"]
                    * bool(given["r"] or given["x"] or given["ldc_z"])
                )
                if given["ldc_z"]:
                    volts = abs(abs(across[index]) - abs(amps) * given["rev_z" if mode else "ldc_z"])
                else:
                    volts = abs(across[index] + complex(given[f"{mode}r"], given[f"{mode}x"]) * amps)
            volts /= state.settings[device] if mode and not cogeneration else 1
            errors[device] = 2 * (volts - given[f"{mode}vreg"]) / given[f"{mode}band"]
        return errors

    def probes(self, nodes: Nodes) -> tuple[Probe, ...]:
        """How each error changes around the base case, in the forward mode."""
        dss, probes = self._dss, []
        index, phasor_v = {name: node for node, name in enumerate(nodes.names)}, np.append(nodes.phasor_v, 0)
        for element, (remote, phase, _, given) in zip(self._transformers, self._controls, strict=False):
            dss.Circuit.SetActiveElement(element)
            winding, phases = int(given["winding"]) - 1, dss.CktElement.NumPhases()
            delta = dss.Properties.Value("conns").strip("[] ").split(",")[winding].strip() == "delta"
            touched, each = _conductors(dss, index), dss.CktElement.NumConductors()
            admittance = np.array(dss.CktElement.YPrim()).view(complex).reshape(len(touched), -1)
            first = winding * each + np.arange(phases)
            back = np.roll(first, -1) if delta and phases > 1 else np.full(phases, first[0] + phases)
            across = np.eye(len(touched))[first] - np.eye(len(touched))[back]
            heights = np.abs(across @ phasor_v[touched])
            pick = {"max": heights.argmax(), "min": heights.argmin()}.get(phase)
            which = int(phase) - 1 if pick is None else pick
            volts, amps = across[which] / given["ptratio"], admittance[first[which]] / given["ctprim"]
            if remote:
                dss.Circuit.SetActiveElement(remote)
                touched = _conductors(dss, index)[:2]
                weights = _magnitude(np.array([1.0, -delta]) / given["remoteptratio"], phasor_v[touched])
            elif given["ldc_z"]:
                drop = given["ldc_z"] * _magnitude(amps, phasor_v[touched])
                weights = _magnitude(volts, phasor_v[touched]) - drop
            else:
                weights = _magnitude(volts + complex(given["r"], given["x"]) * amps, phasor_v[touched])
            probes.append(Probe(touched, 2 * weights / given["band"]))
        return tuple(probes)


def _conductors(dss: Context, index: dict[str, int]) -> Ints:
    """The node of each of the active element's conductors."""
    buses = np.repeat(dss.CktElement.BusNames(), dss.CktElement.NumConductors())
    names = (f"{bus.partition('.')[0]}.{n}" for bus, n in zip(buses, dss.CktElement.NodeOrder(), strict=True))
    return np.array([index.get(name.lower(), GROUND) for name in names])


def _magnitude(weights: Complexes, phasor_v: Complexes) -> Complexes:
    """From the weights of a phasor, those of its magnitude."""
    return weights * np.exp(-1j * np.angle(weights @ phasor_v))
