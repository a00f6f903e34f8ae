import numpy as np
import pytest

from feedergym.envs.grid.extraction.map_positions import map_positions

PARENT = np.array([-1, 0, 1, 2, 1, 4])
ORDER = np.arange(6)
XY_M = np.array([[0, 0], [300, 0], [500, 0], [900, 0], [300, 400], [300, 500]], dtype=float)
LENGTH_M = np.linalg.norm(XY_M - XY_M[np.maximum(PARENT, 0)], axis=1)
DEGREES = XY_M / [111_195 * np.cos(np.radians(52)), 111_195] + [13, 52]


@pytest.mark.parametrize(
    "given",
    [XY_M, XY_M / 0.3048 + 1e6, XY_M / 1000, XY_M / 37, DEGREES, DEGREES[:, ::-1]],
    ids=["metres", "feet", "km", "drawing", "longitude first", "latitude first"],
)
def test_any_unit_becomes_metres(given):
    xy = map_positions(given, PARENT, ORDER, LENGTH_M)
    np.testing.assert_allclose(xy - xy[0], XY_M, atol=1)


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_gaps_are_filled_from_neighbours(blank):
    given = XY_M + 1e5
    given[[2, 5]] = blank
    xy = map_positions(given, PARENT, ORDER, LENGTH_M) - 1e5
    np.testing.assert_allclose(xy[:5], XY_M[:5], atol=1e-6)
    assert np.linalg.norm(xy[5] - xy[4]) == pytest.approx(100)


def test_without_coordinates_branches_get_rows_of_their_own():
    xy = map_positions(np.full((6, 2), np.nan), PARENT, ORDER, LENGTH_M)
    np.testing.assert_allclose(xy[:, 0] - xy[0, 0], [0, 300, 500, 900, 700, 800])
    assert xy[2, 1] == xy[3, 1] < xy[1, 1] < xy[4, 1] == xy[5, 1]
