"""Power flows with frozen controls, block by block: from the inputs to voltages and losses."""

from typing import NamedTuple

from feedergym.envs.arrays import Floats, Ints, Mask
from feedergym.envs.compiled.episode_blocks import lanes_for, occupied
from feedergym.envs.compiled.kernels import kernel, subroutine
from feedergym.envs.compiled.simd import (
    Vector,
    any_of,
    element,
    fma,
    if_above,
    if_equal,
    sqrt,
)
from feedergym.envs.compiled.simd_arrays import LANES, load, spread, store
from feedergym.envs.compiled.simd_views import LaneView, lanes_in, rows_in
from feedergym.envs.grid.engines.batched.convergence import begin
from feedergym.envs.grid.engines.batched.equations import INVERTER, LOAD
from feedergym.envs.grid.engines.batched.float32_start import Float32Start, approach
from feedergym.envs.grid.engines.batched.iteration import Workspace, across, iterate, sweep
from feedergym.envs.grid.engines.batched.model import Attempt, Legs, Outputs
from feedergym.envs.grid.engines.batched.sparse_lu import Sweeps

_NUMBERS = lanes_for(LANES)


class State(NamedTuple):
    """Each episode's last converged solve.

    Attributes:
        leg_v: (blocks, legs, 2, LANES) Where the next solve starts; (batch + 1, legs, 2) with live controls.
        leg_a: Likewise shaped; with `attempt`, these currents give every node's voltage again.
        attempt: (batch,) Which attempt converged.
        voltage_pu: (batch + 1, nodes) The last row takes the writes of idle lanes.
        losses_kw: (batch + 1,)
    """

    leg_v: Floats
    leg_a: Floats
    attempt: Ints
    voltage_pu: Floats
    losses_kw: Floats


@subroutine
def drive(legs: Legs, load_scale: Floats, p_kw: Floats, q_kvar: Floats, rows: Vector, leg_s: Floats) -> None:
    """Set the legs' nominal power."""
    loads, real, reactive = rows_in(load_scale, rows), rows_in(p_kw, rows), rows_in(q_kvar, rows)
    for leg in range(len(legs.ends)):
        column = legs.column[leg]
        p = q = spread(p_kw, 1.0)
        if legs.driver[leg] == LOAD:
            p = q = loads[column]
        elif legs.driver[leg] == INVERTER:
            p, q = real[column], reactive[column]
        store(leg_s, 2 * leg, p * legs.nominal_s[leg, 0])
        store(leg_s, 2 * leg + 1, q * legs.nominal_s[leg, 1])


@subroutine
def keep(
    legs: Legs,
    slope_s: Floats,
    outputs: Outputs,
    work: Workspace,
    leg_v: LaneView,
    leg_a: LaneView,
    state: State,
    rows: Vector,
) -> None:
    """Write results to these rows. Losses are what the sources deliver, less what shunts and legs draw."""
    x = work.x
    drawn_w = zero = spread(x, 0.0)
    for leg in range(len(legs.ends)):
        re, im = across(x, legs.ends[leg, 0], legs.ends[leg, 1])
        a_re, a_im = load(work.leg_a, 2 * leg), load(work.leg_a, 2 * leg + 1)
        drawn_w = drawn_w + (slope_s[leg, 0] * fma(re, re, im * im) - fma(re, a_re, im * a_im))
        leg_v[leg, 0], leg_v[leg, 1], leg_a[leg, 0], leg_a[leg, 1] = re, im, a_re, a_im
    shunt_w = zero
    for entry in range(len(outputs.shunt_s)):
        row, column = outputs.shunt_ends[entry, 0], outputs.shunt_ends[entry, 1]
        g, b = outputs.shunt_s[entry, 0], outputs.shunt_s[entry, 1]
        re, im = load(x, 2 * column), load(x, 2 * column + 1)
        shunt_w = shunt_w + fma(load(x, 2 * row), g * re - b * im, load(x, 2 * row + 1) * (g * im + b * re))
    rows_in(state.losses_kw, rows)[0] = (drawn_w + shunt_w) * -1e-3
    voltage_pu = rows_in(state.voltage_pu, rows)
    for node in range(len(outputs.ends)):
        re, im = across(x, outputs.ends[node, 0], outputs.ends[node, 1])
        voltage_pu[node] = sqrt(fma(re, re, im * im)) * outputs.per_v[node]


@kernel
def solve_blocks(
    legs: Legs,
    sweeps: Sweeps,
    outputs: Outputs,
    attempt: Attempt,
    number: int,
    converged: Mask,
    state: State,
    rough: Float32Start,
    work: Workspace,
    load_scale: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    pending: Mask,
) -> int:
    """Try the `pending` episodes with the attempt of this number. Returns how many are still pending."""
    batch, failed = len(pending), 0
    for block in range(len(state.leg_v)):
        episode, active = occupied(_NUMBERS, block, pending)
        if not any_of(active):
            continue
        drive(legs, load_scale, p_kw, q_kvar, episode, work.leg_s)
        last_v = lanes_in(state.leg_v, block, active)
        for row in range(2 * len(legs.ends)):
            store(work.start_v, row, last_v[row])
        begin(work.progress, active)
        warm = if_equal(rows_in(state.attempt, episode)[0], 0.0, active, 0.0)
        if number == 0 and any_of(warm):
            approach(rough, sweeps, None, lanes_in(state.leg_a, block, warm), warm, work)
        iterate(legs, sweeps, attempt, None, work, None)
        for lane in range(LANES):
            if element(active, lane):
                row = block * LANES + lane
                converged[row] = work.progress.solved[lane] > 0.0
                if converged[row]:
                    pending[row], state.attempt[row] = False, number
                else:
                    failed += 1
        sweep(sweeps, attempt.factors, work.x, sweeps.iterated, len(sweeps.target))
        solved = load(work.progress.solved, 0)
        leg_v, leg_a = lanes_in(state.leg_v, block, solved), lanes_in(state.leg_a, block, solved)
        written = if_above(solved, 0.0, episode, float(batch))
        keep(legs, attempt.slope_s, outputs, work, leg_v, leg_a, state, written)
    return failed
