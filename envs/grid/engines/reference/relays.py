"""The voltages that regulators' controls see, which OpenDSS does not show."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.grid.engines.reference.controls import ControlState
from feedergym.envs.grid.engines.switchgear import Switchgear
from feedergym.envs.grid.opendss.context import Context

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
