"""The branch model and Lemma 1 against a phasor power flow, and Lemma 2 against OpenDSS."""

from collections.abc import Sequence

import numpy as np

from feedergym.envs.arrays import Complexes, Floats, Ints
from feedergym.envs.grid.branch_model import BranchModel
from feedergym.envs.grid.engine import Circuit
from feedergym.envs.grid.extraction.feeder import load_feeder
from feedergym.envs.grid.network import Inverters
from feedergym.envs.grid.script import Script
from feedergym.envs.grid.sensitivity import Sensitivity
from feedergym.experiments.paper.findings import Claim, Columns, Findings, stacked
from feedergym.experiments.paper.operating_points import power_flows

_TREES, _BUSES = 20, 30
_EXACT = 1e-9
_LOAD_SCALES = (0.01, 0.5, 1.0)
_REASONABLE = 0.25


def branch_model() -> Findings:
    """The model's errors on random single-phase trees with both load and generation."""
    table = stacked(_tree_errors(seed) for seed in range(_TREES))
    printed, exact, lemma = (
        table[key].max() for key in ("as_printed_pu", "corrected_pu", "lemma_1_relative")
    )
    trees = f"on {_TREES} random trees"
    claims = [
        Claim(
            "The DER-explicit model is exact, as printed",
            f"off by up to {printed:.1e} pu {trees}",
            f"within {_EXACT:g} pu of a phasor power flow",
            printed <= _EXACT,
            "a branch's loss passes through half of its own impedance, which the primed terms miss",
        ),
        Claim(
            "The model is exact once corrected, and Lemma 1 gives its derivatives",
            f"voltages within {exact:.0e} pu, derivatives within {lemma:.0e} of the largest",
            f"{_EXACT:g} pu, and 1e-06 of central differences",
            exact <= _EXACT and lemma <= 1e-6,
            "the model and the phasor power flow disagree",
        ),
    ]
    return Findings(claims, tables={"branch_model": table})


def common_path(scripts: Sequence[Script]) -> Findings:
    """The per-phase Lemma 2's worst error at any node, as a share of the injection's largest true effect.

    One kW and one kvar are injected at each feeder's farthest customer and at four random ones.
    """
    table = stacked(
        {"feeder": script.name, "load_scale": scale, "relative_error": _common_path_error(script, scale)}
        for script in scripts
        for scale in _LOAD_SCALES
    )
    errors = table["relative_error"].reshape(len(scripts), -1)
    ranges = (
        f"{100 * column.min():.2g} to {100 * column.max():.2g}% at {scale:.0%} load"
        for scale, column in zip(_LOAD_SCALES, errors.T, strict=True)
    )
    claim = Claim(
        "Lemma 2 is a reasonable approximation",
        f"worst error on each of {len(scripts)} feeders: {', '.join(ranges)}",
        f"under {_REASONABLE:.0%} of the largest true change",
        errors.max() < _REASONABLE,
        f"it leaves out how losses and loads respond to voltage, "
        f"which matters on {scripts[errors.max(axis=1).argmax()].name}",
    )
    return Findings([claim], tables={"lemma_2_error": table})


def _tree_errors(seed: int) -> Columns:
    rng = np.random.default_rng(seed)
    parent = np.array([rng.integers(max(bus - 4, -1), bus) for bus in range(_BUSES)])
    (r, x), (p, q) = rng.uniform(0.002, 0.02, (2, _BUSES)), rng.uniform(-0.08, 0.05, (2, _BUSES))
    on_path = _paths(parent)
    common = on_path * (r + 1j * x) @ on_path.T

    def phasors(power: Complexes) -> Complexes:
        voltage = np.ones(_BUSES, dtype=complex)
        for _ in range(100):
            voltage = 1 + common @ np.conj(power / voltage)
        return voltage

    power = p + 1j * q
    voltage = np.abs(phasors(power))
    loss = r * np.abs(on_path.T @ (power / phasors(power))) ** 2
    primed = common - (on_path - np.eye(_BUSES)) * (r + 1j * x)
    printed = 1 + 2 * (common.real @ p + common.imag @ q - (primed.real + x / r * primed.imag) @ loss)

    model, bus = BranchModel(parent, r, x), int(rng.integers(_BUSES))
    flow, step = model.solve(p, q), 1e-5
    nudges = step * np.outer([1, 1j], np.arange(_BUSES) == bus)
    slopes = np.array([np.abs(phasors(power + n)) - np.abs(phasors(power - n)) for n in nudges]) / (2 * step)
    return {
        "seed": seed,
        "as_printed_pu": np.abs(np.sqrt(printed) - voltage).max(),
        "corrected_pu": np.abs(flow.voltage_pu - voltage).max(),
        "lemma_1_relative": np.abs(model.sensitivities(flow, bus) - slopes).max() / np.abs(slopes).max(),
    }


def _paths(parent: Ints) -> Floats:
    """(buses, branches) Whether the branch lies on the way to the bus. Parents come first."""
    on_path = np.eye(len(parent))
    for bus in np.flatnonzero(parent >= 0):
        on_path[bus] += on_path[parent[bus]]
    return on_path


def _common_path_error(script: Script, load_scale: float) -> float:
    feeder = load_feeder(script, load_scale)
    network, customers = feeder.network, feeder.network.loads.ports
    farthest = network.buses.distance_km[customers.bus].argmax()
    ports = customers.take(np.append(farthest, np.random.default_rng(0).choice(len(customers), 4)))
    count = len(ports)
    probes = Inverters(tuple(f"probe{k}" for k in range(count)), ports, np.ones(count), np.ones(count))
    sensitivity, errors = Sensitivity(network), []
    with power_flows(Circuit(feeder.script, network, probes, load_scale=load_scale)) as solve:
        for p_kw, q_kvar in np.eye(2 * count).reshape(-1, 2, count):
            true = (
                (solve(load_scale, p_kw, q_kvar) - solve(load_scale, -p_kw, -q_kvar)) / 2 * network.nodes.live
            )
            errors.append(
                np.abs(sensitivity.voltage_change(ports, p_kw, q_kvar) - true).max() / np.abs(true).max()
            )
    return max(errors)
