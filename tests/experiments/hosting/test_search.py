import pytest

from feedergym.experiments.hosting.search import FINEST, search


@pytest.mark.parametrize("edge", [0.03, 0.2, 0.77, 1.0, 3.3, 9.9])
@pytest.mark.parametrize("precision", [0, 0.02, 0.1])
def test_the_edge_lies_within_the_precision(edge, precision):
    held, failed, again = search(lambda penetration: penetration <= edge, 10, precision)
    assert held <= edge < failed and again is None
    assert failed - held <= max(precision * failed, FINEST)


def test_what_holds_above_a_failure_is_reported_and_does_not_count():
    held, failed, again = search(
        lambda penetration: not 0.8 < penetration < 1.2 and penetration < 3.5, 10, 0.02
    )
    assert held <= 0.8 < failed < 0.82 and again == 3


def test_a_failure_at_the_lowest_penetrations_leaves_no_capacity():
    held, failed, again = search(lambda penetration: penetration > 0.3, 1.2, 0.02)
    assert (held, again) == (0, 1.2) and failed <= FINEST


@pytest.mark.parametrize("top", [0.05, 1, 7.5])
def test_the_upper_end_is_tried_and_is_not_called_a_limit(top):
    tried = []
    assert search(lambda penetration: tried.append(penetration) is None, top, 0.02) == (top, None, None)
    assert max(tried) == top
