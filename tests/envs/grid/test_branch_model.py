import numpy as np
import pytest

from feedergym.envs.errors import InputError, PowerFlowError
from feedergym.envs.grid.branch_model import BranchModel

SIZE = 30
SOURCE_PU = 1.03


def random_case(seed):
    """A tree whose buses are in no particular order, with both load and generation."""
    rng = np.random.default_rng(seed)
    label = rng.permutation(SIZE)
    parent = np.full(SIZE, -1)
    parent[label[1:]] = [label[rng.integers(max(0, bus - 4), bus)] for bus in range(1, SIZE)]
    r, x = rng.uniform(0.002, 0.02, (2, SIZE))
    p, q = rng.uniform(-0.08, 0.05, (2, SIZE))
    return parent, r, x, p, q


def phasor_flow(parent, r, x, p, q):
    """Complex voltages and branch currents from the nodal equations, the source being the last node."""
    admittance = np.zeros((SIZE + 1, SIZE + 1), dtype=complex)
    for bus, above in enumerate(parent):
        admittance[np.ix_([bus, above], [bus, above])] += np.array([[1, -1], [-1, 1]]) / (
            r[bus] + 1j * x[bus]
        )
    impedance = np.linalg.inv(admittance[:-1, :-1])
    voltage = np.full(SIZE, SOURCE_PU, dtype=complex)
    for _ in range(200):
        voltage = SOURCE_PU + impedance @ np.conj((p + 1j * q) / voltage)
    return voltage, (np.append(voltage, SOURCE_PU)[parent] - voltage) / (r + 1j * x)


def paths(parent):
    on_path = np.zeros((SIZE, SIZE))
    for bus in range(SIZE):
        branch = bus
        while branch >= 0:
            on_path[bus, branch], branch = 1, parent[branch]
    return on_path


@pytest.mark.parametrize("seed", range(10))
def test_the_model_is_exact(seed):
    parent, r, x, p, q = random_case(seed)
    r[3] = 0
    voltage, current = phasor_flow(parent, r, x, p, q)
    flow = BranchModel(parent, r, x).solve(p, q, SOURCE_PU)
    assert np.abs(flow.voltage_pu - np.abs(voltage)).max() < 1e-11
    assert np.abs(flow.current_squared_pu - np.abs(current) ** 2).max() < 1e-10
    assert np.abs(flow.p_pu + 1j * flow.q_pu - voltage * current.conj()).max() < 1e-10


def test_the_printed_voltage_equation_is_not_exact():
    parent, r, x, p, q = random_case(0)
    voltage, current = phasor_flow(parent, r, x, p, q)
    on_path = paths(parent)
    common_r, common_x = on_path * r @ on_path.T, on_path * x @ on_path.T

    def residual(share):
        primed = (common_r - share * r) + x / r * (common_x - share * x)
        squared = SOURCE_PU**2 + 2 * (common_r @ p + common_x @ q - primed @ (r * np.abs(current) ** 2))
        return np.abs(squared - np.abs(voltage) ** 2).max()

    assert residual(on_path / 2) < 1e-11
    assert residual(on_path - np.eye(SIZE)) > 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_lemma_1_matches_finite_differences(seed):
    parent, r, x, p, q = random_case(seed)
    model = BranchModel(parent, r, x)
    step = 1e-5 * np.eye(SIZE)[7]
    derivatives = model.sensitivities(model.solve(p, q, SOURCE_PU), 7)
    for derivative, (dp, dq) in zip(derivatives, [(step, 0), (0, step)], strict=True):
        up, down = (np.abs(phasor_flow(parent, r, x, p + s * dp, q + s * dq)[0]) for s in (1, -1))
        assert np.abs(derivative - (up - down) / 2e-5).max() < 1e-7


def test_lemma_2_is_the_common_path_and_holds_without_load():
    parent, r, x, p, q = random_case(1)
    model, on_path = BranchModel(parent, r, x), paths(parent)
    common_r, common_x = on_path * r @ on_path.T, on_path * x @ on_path.T
    np.testing.assert_allclose(model.common_path(5), [common_r[5], common_x[5]])
    np.testing.assert_allclose(model.common_path_change(p, q), common_r @ p + common_x @ q)
    np.testing.assert_allclose(model.sensitivities(model.solve(0 * p, 0 * q), 5), model.common_path(5))


@pytest.mark.parametrize(
    ("parent", "r", "message"),
    [([-1, 2, 1], [1, 1, 1], "loop"), ([-1, 5, 1], [1, 1, 1], "index"), ([-1, 0, 1], [1, 1], "r_pu")],
)
def test_bad_trees_are_refused(parent, r, message):
    with pytest.raises(InputError, match=message):
        BranchModel(parent, r, [1, 1, 1])


def test_voltage_collapse_is_an_error():
    with pytest.raises(PowerFlowError):
        BranchModel([-1], [0.1], [0.1]).solve([-10.0], [0.0])
