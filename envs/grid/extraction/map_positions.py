"""Map positions in metres, from a model's coordinates where it has them and from its tree where not."""

import numpy as np

from feedergym.envs.arrays import Floats, Ints

_METRES_PER_DEGREE = 111_195.0
_METRES_PER_UNIT = np.array([1.0, 0.3048, 1000.0, 304.8, 1609.344])
_SHORTEST_M = 5.0  # Transformers and switches have no length, but their buses must not coincide.


def map_positions(given: Floats, parent: Ints, order: Ints, length_m: Floats) -> Floats:
    """(buses, 2) A position for every bus.

    Args:
        given: (buses, 2) The model's coordinates in any unit, or as longitude and latitude; NaN if missing.
        parent: Bus towards the source, or -1.
        order: The energised buses, each after its parent.
        length_m: Length of the branch from the parent.
    """
    known = np.isfinite(given[:, 0] + given[:, 1])
    at_origin = known & (given == 0).all(axis=1)
    others = given[known & ~at_origin]
    # Exports put buses of unknown position at the origin, far from all the rest.
    if len(others) > 1 and np.abs(others).max(axis=1).min() > 3 * np.ptp(others, axis=0).max():
        known &= ~at_origin
    xy = _tidy_tree(parent, order, length_m)
    if known[order].sum() >= 2 and np.ptp(given[known], axis=0).max() > 0:
        metres = _in_metres(np.where(known[:, None], given, np.nan), parent, order, length_m)
        xy = _fill_gaps(metres, parent, order, length_m)
    xy[np.isnan(xy).any(axis=1)] = np.nanmin(xy, axis=0)
    return xy


def _in_metres(xy: Floats, parent: Ints, order: Ints, length_m: Floats) -> Floats:
    """Scale coordinates so that distances on the map match the lengths of the lines."""
    known = np.isfinite(xy[:, 0])
    anchor, route_m = np.full(len(parent), -1), length_m.copy()
    for bus in order[parent[order] >= 0].tolist():
        above = parent[bus]
        anchor[bus] = above if known[above] else anchor[above]
        route_m[bus] += 0 if known[above] else route_m[above]
    spans = np.flatnonzero(known & (anchor >= 0) & (route_m > 0))

    def scale(points: Floats) -> float:
        drawn = np.linalg.norm(points[spans] - points[anchor[spans]], axis=1)
        return float(np.median(route_m[spans][drawn > 0] / drawn[drawn > 0])) if drawn.any() else 1.0

    metres_per_unit = scale(xy)
    extent = np.nanmax(np.abs(xy), axis=0)
    if metres_per_unit > 0.2 * _METRES_PER_DEGREE and extent.max() <= 360 and extent.min() <= 90:
        centre = np.nanmean(xy, axis=0)
        globes = [
            (degrees * _METRES_PER_DEGREE * [np.cos(np.radians(latitude)), 1.0])
            for degrees, latitude in ((xy - centre, centre[1]), ((xy - centre)[:, ::-1], centre[0]))
            if abs(latitude) <= 90
        ]
        # Longitude comes first unless the line lengths clearly say otherwise.
        misfit = [abs(np.log(scale(globe))) + 0.1 * swapped for swapped, globe in enumerate(globes)]
        if min(misfit) < np.log(2):
            return globes[int(np.argmin(misfit))]
    error = np.abs(np.log(_METRES_PER_UNIT / metres_per_unit))
    return xy * (_METRES_PER_UNIT[error.argmin()] if error.min() < 0.2 else metres_per_unit)


def _fill_gaps(xy: Floats, parent: Ints, order: Ints, length_m: Floats) -> Floats:
    """Put a bus between its placed neighbours, or else fan it out from its parent."""
    points = xy[:, 0] + 1j * xy[:, 1]
    missing = np.isnan(points)
    step_m = np.maximum(length_m, _SHORTEST_M)
    beyond, beyond_m = points.copy(), np.where(missing, np.inf, 0.0)
    for bus in order[::-1].tolist():
        above = parent[bus]
        if above >= 0 and beyond_m[bus] + step_m[bus] < beyond_m[above]:
            beyond[above], beyond_m[above] = beyond[bus], beyond_m[bus] + step_m[bus]
    heading = 2.399963 * np.arange(len(parent))  # The golden angle keeps siblings apart.
    corner = np.nanmin(xy[:, 0]) + 1j * np.nanmin(xy[:, 1])
    for bus in order[missing[order]].tolist():
        above = parent[bus]
        if above < 0:
            points[bus] = beyond[bus] if np.isfinite(beyond_m[bus]) else corner
        elif np.isfinite(beyond_m[bus]):
            share = step_m[bus] / (step_m[bus] + beyond_m[bus])
            points[bus] = points[above] + share * (beyond[bus] - points[above])
        else:
            if missing[above]:
                heading[bus] = heading[above] + 0.6 * np.sin(heading[bus])
            points[bus] = points[above] + step_m[bus] * np.exp(1j * heading[bus])
    return np.column_stack([points.real, points.imag])


def _tidy_tree(parent: Ints, order: Ints, length_m: Floats) -> Floats:
    """Distance from the source runs east; each subtree has a band of its own, a row for each leaf."""
    count = len(parent)
    parents, buses = parent.tolist(), order.tolist()
    step_m = np.maximum(length_m, _SHORTEST_M).tolist()
    # The extra last entry, which a parent of -1 reaches, is a root above all the sources.
    leaves, east_m, free_row = [0] * (count + 1), [0.0] * (count + 1), [0] * (count + 1)
    for bus in reversed(buses):
        leaves[bus] = max(leaves[bus], 1)
        leaves[parents[bus]] += leaves[bus]
    row = np.full(count, np.nan)
    for bus in buses:
        above = parents[bus]
        east_m[bus] = east_m[above] + step_m[bus]
        free_row[bus] = free_row[above]
        free_row[above] += leaves[bus]
        row[bus] = free_row[bus] + leaves[bus] / 2
    return np.column_stack([east_m[:-1], row * 0.6 * max(east_m) / leaves[-1]])
