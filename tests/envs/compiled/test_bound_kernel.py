import pickle

import numpy as np
import pytest

from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.inverters import dispatch, new_fleet

SUN, ALL = np.ones((1, 2)), np.ones(1, bool)


@pytest.fixture
def bound():
    fleet = new_fleet(1, 2)
    return fleet, Bound(dispatch, fleet, np.array([10.0, 20.0]), np.array([50.0, 50.0]))


def test_arrays_of_another_type_or_layout_are_not_misread(bound):
    fleet, call = bound
    actions = np.array([[[0.0, 0.5], [0.0, 0.25]]])
    for given in actions, actions.astype(np.float32), np.asfortranarray(actions), actions:
        fleet.p_kw[:] = 0
        call(given, SUN, ALL)
        assert fleet.p_kw.tolist() == [[5, 15]]


def test_a_pickled_call_works_on_the_copied_arrays(bound):
    bound[1](np.zeros((1, 2, 2)), SUN, ALL)
    fleet, call = pickle.loads(pickle.dumps(bound))
    call(np.ones((1, 2, 2)), SUN, ALL)
    assert (fleet.p_kw.tolist(), bound[0].p_kw.tolist()) == ([[0, 0]], [[10, 20]])
