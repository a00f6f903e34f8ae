"""Numbers that one station sends to others, hop by hop along the relay tree.

They ride with the reports, so they share each link's delay, losses and outages. Every station on the way
keeps the newest that it has had and passes that on. Only the step in which they were read travels here: the
numbers themselves wait in a short history.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from feedergym.envs.arrays import Floats, Indices, Ints, Mask, indices
from feedergym.envs.comms.layer import Layer
from feedergym.envs.comms.plan import Plan
from feedergym.envs.comms.routes import delay_graph
from feedergym.envs.compiled.bound_kernel import Bound
from feedergym.envs.compiled.kernels import kernel, subroutine
from feedergym.envs.size_limits import MAX_DELAY_BYTES, require_within

_PATIENCE = 4
"""Numbers are forgotten once they are this many time-outs later than they should be."""
_NEVER = -(2**30)
_ORIGIN, _OFF_ROUTE = -1, -2


class Hops(NamedTuple):
    """Each station that holds an origin's numbers in some epoch of the routes.

    Attributes:
        first_step: (epochs,)
        order: (epochs, hops) Each after the one that it hears.
        link: (epochs, hops) The link on which it hears them, `_ORIGIN` or `_OFF_ROUTE`.
        before: (epochs, hops) The hop at the other end of that link.
        lag: (epochs, hops) The steps that they take from the origin.
        last: (deliveries,) The hop at each delivery's destination.
    """

    first_step: Ints
    order: Indices
    link: Ints
    before: Indices
    lag: Ints
    last: Indices


class Courier:
    """Carries items, each a few numbers known at one station, to the stations that want them.

    Args:
        origin: (items,) The station that knows each item.
        item, destination: (deliveries,) Which item goes to which station.
        fields: The numbers in an item.

    Attributes:
        held: (batch, deliveries, fields) What each destination has, or NaN if nothing.
        age: (batch, deliveries) The steps since that was read, or infinity.
    """

    def __init__(self, layer: Layer, origin: Ints, item: Ints, destination: Ints, fields: int) -> None:
        plan, batch = layer.plan, len(layer.buffers.key)
        hops = _plan_hops(plan, origin[item], destination)
        slots, count = max(plan.timing.slow_steps, plan.timing.fast_steps) + 2, hops.link.shape[1]
        kept = int(hops.lag.max(initial=0)) + _PATIENCE * plan.timing.timeout_steps + 1
        require_within(
            "bytes of delay buffers",
            batch * (4 * slots * count + 8 * kept * len(origin) * fields),
            MAX_DELAY_BYTES,
            "Use fewer environments, or shorter delays.",
        )
        self.held, self.age = np.zeros((batch, len(item), fields)), np.zeros((batch, len(item)))
        self._carry = Bound(
            _carry, hops, indices(item), _PATIENCE * plan.timing.timeout_steps, layer.buffers.heard_step,
            np.full((batch, slots, count), _NEVER, np.int32), np.zeros((batch, kept, len(origin), fields)),
            self.held, self.age,
        )  # fmt: skip

    def carry(self, items: Floats, steps: Ints, episodes: Mask) -> None:
        """Send these (batch, items, fields), once in each step and after the layer's own messages.

        At step 0, they have stood for as long as news travels.
        """
        self._carry(items, steps, episodes)


def _plan_hops(plan: Plan, origin: Ints, destination: Ints) -> Hops:
    size, ticks = len(plan.stations), plan.timing.ticks_of(plan.links).astype(float)
    origins, row = np.unique(origin, return_inverse=True)
    wanted = row * size + destination  # A hop is a cell of an (origins, stations) table.
    tables = [
        dijkstra(delay_graph(size, plan.links, ticks, tree), indices=origins, return_predecessors=True)
        for tree in plan.routes.relays
    ]
    routes = [_way_back(wanted, previous.ravel(), size) for _, previous in tables]
    cells = np.unique(np.concatenate(routes))
    delay, previous = (np.array([table[k].ravel()[cells] for table in tables]) for k in range(2))
    station, reached = cells % size, np.isfinite(delay) & np.array([np.isin(cells, each) for each in routes])
    hears = reached & (previous >= 0)
    link = np.where(reached, _ORIGIN, _OFF_ROUTE)
    link[hears] = plan.links.find(
        previous[hears].astype(np.int64), np.broadcast_to(station, link.shape)[hears]
    )
    return Hops(
        plan.routes.first_step,
        indices(np.argsort(delay, axis=1, kind="stable")),
        link,
        indices(np.searchsorted(cells, np.where(hears, cells - station + previous, cells))),
        np.ceil(np.where(reached, delay, 0) / plan.timing.ticks_per_step).astype(np.int64),
        indices(np.searchsorted(cells, wanted)),
    )


def _way_back(cells: Ints, previous: Ints, size: int) -> Ints:
    """These cells, and all between them and their origins."""
    found = [np.unique(cells)]
    while len(cells := found[-1][previous[found[-1]] >= 0]):
        found.append(np.unique(cells - cells % size + previous[cells]))
    return np.unique(np.concatenate(found))


@subroutine
def _pass_on(hops: Hops, epoch: int, heard: Floats, step: int, now: int, read_at: Ints) -> None:
    """Bring an episode's (slots, hops) `read_at` up to `now`, over the links that were `heard` at `step`."""
    slots = len(read_at)
    present, links, befores, lag = now % slots, hops.link[epoch], hops.before[epoch], hops.lag[epoch]
    for hop in hops.order[epoch]:
        link, newest = links[hop], read_at[present - 1, hop]  # A negative slot counts from the end.
        if link == _ORIGIN:
            newest = now
        elif link >= 0 and heard[link] == step:
            before = befores[hop]
            newest = max(newest, read_at[present - lag[hop] + lag[before], before])
        read_at[present, hop] = newest


@kernel
def _carry(
    hops: Hops, item: Indices, patience: int, heard_step: Floats, read_at: Ints, history: Floats,
    held: Floats, age: Floats, items: Floats, steps: Ints, episodes: Mask,
) -> None:  # fmt: skip
    lanes, kept = heard_step.shape[2], history.shape[1]
    for e in range(len(episodes)):
        if not episodes[e]:
            continue
        step, epoch = steps[e], len(hops.first_step) - 1
        while hops.first_step[epoch] > step:
            epoch -= 1
        if not step:
            read_at[e] = _NEVER
        slot = step % kept
        for each in range(items.shape[1]):
            for field in range(items.shape[2]):
                history[e, slot, each, field] = items[e, each, field]
        for now in range(step if step else 1 + patience - kept, step + 1):
            _pass_on(hops, epoch, heard_step[e // lanes, :, e % lanes], step, now, read_at[e])
        present = read_at[e, step % read_at.shape[1]]
        for delivery, hop in enumerate(hops.last):
            late = step - present[hop]
            known = late <= hops.lag[epoch, hop] + patience
            age[e, delivery] = late if known else np.inf
            back = slot - min(late, step) if known else slot
            for field in range(items.shape[2]):
                held[e, delivery, field] = history[e, back, item[delivery], field] if known else np.nan
