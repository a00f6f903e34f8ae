"""The check of a model against OpenDSS, before any episode relies on it."""

from contextlib import closing

import numpy as np

from feedergym.envs.arrays import Ints
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.engines.batched.batches import new_batch
from feedergym.envs.grid.engines.batched.equations import Unsupported
from feedergym.envs.grid.engines.batched.model import Model
from feedergym.envs.grid.engines.reference.engine import OpenDSSEngine
from feedergym.envs.grid.engines.switchgear import Switchgear

_AGREEMENT_PU = 1e-6

# The check's operating points: load, as a multiple of the settled load; P, of peak; Q, of the rating.
_CHECKED = np.array([(1.0, 0.1, 0.0), (0.4, 0.8, 0.2), (1.3, 0.2, -0.3)])
_REACHES = 1.0, 0.3, 0.03  # Where OpenDSS fails, a point moves towards the settled case.


def check_model(circuit: Circuit, model: Model) -> None:
    """Raise `Unsupported` unless OpenDSS's solutions at a few operating points are the model's too.

    Each solve starts from OpenDSS's answer, so that a second valid solution does not pass for an error.
    Live controls are held, with their devices at other positions each time.
    """
    loads, inverters, random = circuit.network.loads, circuit.inverters, np.random.default_rng(0)
    batch, only = new_batch(model, 1, circuit.step_s), np.ones(1, bool)
    settled = model.switchgear.positions(model.switchgear.settled)
    with closing(OpenDSSEngine(circuit, 1, 1e-8)) as reference:
        for point, positions in zip(_CHECKED, _checked_positions(model.switchgear), strict=True):
            for reach in _REACHES:
                load, p, q = reach * point + (1 - reach, 0, 0)
                means = np.full(len(loads), load * (circuit.load_scale or 1.0)), p * inverters.peak_kw
                load_scale, p_kw, q_kvar = (
                    mean * (1 + reach * random.uniform(-0.2, 0.2, (1, len(mean))))
                    for mean in (*means, q * inverters.rating_kva)
                )
                commanded = (settled + reach * (positions - settled))[None]
                reference.command(commanded)
                expected = reference.solve(load_scale, p_kw, q_kvar, only)
                if expected.converged[0]:
                    break
            else:
                raise Unsupported("OpenDSS does not converge tightly enough to check it against")
            batch.command(model.switchgear.settings(commanded, 1))
            batch.start_from(0, reference.phasors(0))
            found = batch.solve([load_scale, p_kw, q_kvar], only.copy())
            where = f"at {load:g} times the settled load"
            if not found.converged[0]:
                raise Unsupported(f"it does not converge {where}, and OpenDSS does")
            error_pu = np.abs(found.voltage_pu[0] - expected.voltage_pu[0])
            if not error_pu.max() <= _AGREEMENT_PU:
                node = circuit.network.nodes.names[error_pu.argmax()]
                raise Unsupported(f"it differs from OpenDSS by {error_pu.max():.1e} pu at {node} {where}")
            error_kw = abs(found.losses_kw[0] - expected.losses_kw[0])
            flow_kw = np.abs(loads.kw) @ load_scale[0] + p_kw.sum()
            if not error_kw <= 1e-3 + _AGREEMENT_PU * flow_kw + model.rounding_kw:
                raise Unsupported(f"its losses differ from OpenDSS's by {error_kw:.2g} kW {where}")


def _checked_positions(gear: Switchgear) -> Ints:
    """(points, devices) As settled; two taps down, with every bank open; and two up, with all closed."""
    settled, tapped = gear.positions(gear.settled), np.arange(len(gear)) < gear.regulators
    return np.array([settled, np.where(tapped, settled - 2, 0), np.where(tapped, settled + 2, gear.highest)])
