"""Who neighbours whom: sites (a sea bin in one period), edges, and edges of the same kind."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

KINDS = ("lat", "lon", "time")


class Graph(NamedTuple):
    """Site s is period `s % periods` of bin `s // periods`.

    One past the last edge is the index of "no edge", whose precision is always zero.
    """

    periods: int
    ends: NDArray
    """(2, edges): the sites that each edge joins."""
    kind: NDArray
    """(edges,): an index into KINDS."""
    alike: NDArray
    """(6, edges): the parallel edges one step away."""
    colours: NDArray
    """Where each run of edges begins and ends. No two edges of a run are `alike`."""
    side_sites: NDArray
    side_edges: NDArray
    """(sites, 4): the neighbours in space, and the edges to them."""
    next_edge: NDArray
    """(sites,): the edge to the next period."""

    @property
    def edges(self) -> int:
        return self.kind.size


def _shifted(numbers: NDArray, axis: int, step: int, periodic: bool) -> NDArray:
    """The number `step` places along an axis, or -1 beyond its end."""
    moved = np.roll(numbers, -step, axis)
    if not (periodic and axis == 1 and numbers.shape[1] > 2):
        np.moveaxis(moved, axis, 0)[-1 if step > 0 else 0] = -1
    return moved


def _numbered(present: NDArray) -> NDArray:
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


def build_graph(wet: NDArray, periods: int, periodic: bool = False) -> Graph:
    """For the (lat, lon) bins that are `wet`. A periodic graph joins its two ends."""
    live = np.repeat(wet[:, :, None], periods, axis=2)
    site = _numbered(live)
    ahead = np.array([_shifted(site, axis, 1, periodic) for axis in range(3)])
    kind, *place = np.nonzero(live & (ahead >= 0))
    seam = periodic & (place[1] == wet.shape[1] - 1) & bool(wet.shape[1] % 2)
    colour = sum(place) % 2 + 2 * seam
    order = np.argsort(colour, kind="stable")
    kind, where = kind[order], tuple(index[order] for index in place)
    edge = np.full(ahead.shape, -1)
    edge[(kind, *where)] = np.arange(kind.size)
    steps = [(axis, step) for axis in range(3) for step in (1, -1)]
    alike = [np.array([_shifted(e, *s, periodic) for e in edge])[(kind, *where)] for s in steps]
    sides = [
        edge[0],
        _shifted(edge[0], 0, -1, periodic),
        edge[1],
        _shifted(edge[1], 1, -1, periodic),
    ]

    def index(numbers: object, absent: int) -> NDArray:
        array = np.asarray(numbers)
        return np.ascontiguousarray(np.where(array < 0, absent, array), np.uint32)

    return Graph(
        periods,
        ends=index([site[where], ahead[(kind, *where)]], 0),
        kind=kind,
        alike=index(alike, kind.size),
        colours=np.unique(np.searchsorted(colour[order], np.arange(5))),
        side_sites=index(np.transpose([_shifted(site, *s, periodic)[live] for s in steps[:4]]), 0),
        side_edges=index(np.transpose([each[live] for each in sides]), kind.size),
        next_edge=index(edge[2][live], kind.size),
    )


def reached(wet: NDArray, observed: NDArray, periodic: bool) -> NDArray:
    """The wet bins with a path by sea to an observed one. Nothing fixes the others' level."""
    ends, size = build_graph(wet, 1, periodic).ends, int(wet.sum())
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    basin = connected_components(links, directed=False)[1]
    kept = wet.copy()
    kept[wet] = np.isin(basin, basin[observed[wet]])
    return kept
