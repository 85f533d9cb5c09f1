"""Multigrid Monte Carlo for the Gaussian states (Goodman and Sokal, 1989).

Single-knot updates move basin-wide patterns very slowly. Each coarser level restricts the exact
conditional to shifts of hat shape, samples those, and adds them back, so one cycle moves every
scale at little more than the cost of the finest.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.lattice.data.strip import Strip
from dpcmpi.models.dpc.lattice.mcmc.gibbs import (
    Drift,
    LevelSystem,
    Smoothness,
    fill_gradients,
    relax,
)
from dpcmpi.numerics.kalman import ANOMALY, COEFFICIENTS, new_series
from dpcmpi.numerics.random import subkey
from dpcmpi.numerics.sparse_rows import colour_classes
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.halo import Halo, RowProduct, lazy_zeros, release

COARSENING = 3
NO_DRIFT = Drift(np.zeros((0, 0), np.float32), 1.0, np.zeros((0, 2)), False, 0.0)


class Graph(NamedTuple):
    """The fixed description of a level. `ring` is the number of columns if they wrap, or 0."""

    column: NDArray
    row: NDArray
    ring: int
    owner: NDArray
    pattern: sparse.csr_array
    laplacian: sparse.csr_array
    mass: sparse.csr_array

    def entries(self) -> tuple[NDArray, NDArray]:
        """The row and column of each entry of the pattern."""
        return np.repeat(
            np.arange(self.row.size), np.diff(self.pattern.indptr)
        ), self.pattern.indices

    def entry(self, row: NDArray, column: NDArray) -> NDArray:
        """The inverse of `entries`."""
        rows, columns = self.entries()
        size = np.int64(self.row.size)
        return np.searchsorted(rows * size + columns, row * size + column)

    def pairs(self) -> tuple[NDArray, NDArray]:
        """The entries on and above the diagonal, and which of them each entry is or mirrors."""
        ends = np.sort(self.entries(), axis=0)
        return np.unique(self.entry(*ends), return_inverse=True)


def _pattern(matrix: sparse.sparray) -> sparse.csr_array:
    pattern = sparse.csr_array(matrix).sign()
    pattern.sort_indices()
    return pattern


def _hats(position: NDArray, ring: int) -> tuple[NDArray, NDArray, int]:
    """Linear interpolation along one axis: (2, node) coarse indices and weights, and the ring."""
    position = position - (0 if ring else position.min())
    extent = ring or max(int(position.max()), 1)
    intervals = math.ceil(extent / COARSENING)
    nodes = np.rint(np.linspace(0, extent, intervals + 1))  # on fine nodes: the stencil stays 3 x 3
    below, above = np.divmod(np.interp(position, nodes, np.arange(intervals + 1)), 1)
    index, weights = np.stack([below, below + 1]).astype(np.int64), np.stack([1 - above, above])
    return (index % intervals, weights, intervals) if ring else (index, weights, 0)


def _coarsen(fine: Graph) -> tuple[Graph, sparse.csr_array]:
    """The next level, and the matrix that interpolates from it. The last level is one node."""
    columns, column_weights, ring = _hats(fine.column, fine.ring)
    rows, row_weights, _ = _hats(fine.row, 0)
    if fine.row.size <= 2 * COARSENING:
        columns, rows, ring = 0 * columns, 0 * rows, 0
    weight = (column_weights[:, None] * row_weights[None]).astype(np.float32).astype(float).ravel()
    site = (columns[:, None] * (rows.max() + 1) + rows[None]).ravel()[weight > 0]
    sites, coarse = np.unique(site, return_inverse=True)
    node = np.tile(np.arange(fine.row.size), 4)[weight > 0]
    spread = sparse.csr_array((weight[weight > 0], (node, coarse)))
    spread.data = spread.data.astype(np.float32).astype(float)  # as `RowProduct` will hold it
    owner = fine.owner[spread.argmax(axis=0)]
    pattern, laplacian, mass = (sparse.csr_array(spread.T @ m @ spread) for m in fine[-3:])
    column, row = np.divmod(sites, rows.max() + 1)
    return Graph(column, row, ring, owner, _pattern(pattern), laplacian, mass), spread


def _galerkin(fine: Graph, coarse: Graph, spread: sparse.csr_array) -> sparse.csr_array:
    """The map from the pairs of a symmetric fine matrix H to those of spread' H spread."""
    left, right = (sparse.coo_array(spread[nodes]) for nodes in fine.entries())
    first = np.searchsorted(right.row, np.arange(right.shape[0] + 1))
    count = np.diff(first)[left.row]
    i = np.repeat(np.arange(left.nnz), count)
    k = first[left.row[i]] + np.arange(i.size) - np.repeat(np.cumsum(count) - count, count)
    upper, pair = fine.pairs()
    place = coarse.entry(left.col[i], right.col[k]), pair[left.row[i]]
    shape = coarse.pattern.nnz, upper.size
    return sparse.csr_array((left.data[i] * right.data[k], place), shape)[coarse.pairs()[0]]


class LocalLevel:
    """One level as a rank holds it: its own nodes, and their neighbours as a halo."""

    def __init__(
        self, graph: Graph, team: Communicator, months: int, period: int = 2, finest: bool = False
    ) -> None:
        self.graph = graph
        rows, columns = graph.entries()
        nodes, (upper, pair) = np.arange(graph.row.size), graph.pairs()
        shape = nodes.size, COEFFICIENTS + 2 * months
        self.level = LevelSystem(
            graph.pattern.indptr.astype(np.int64),
            columns.astype(np.int32),
            graph.entry(nodes, nodes),
            graph.laplacian[rows, columns],
            graph.mass[rows, columns],
            pair,
            lazy_zeros((upper.size, months), np.float32),
            lazy_zeros((nodes.size, COEFFICIENTS + months) if finest else shape),
            lazy_zeros(shape),
        )
        self.gradient = lazy_zeros(shape)
        """Working memory, which any move may use."""
        self.entry_owner = graph.owner[rows]
        self.pair_owners = graph.owner[np.stack([rows[upper], columns[upper]])]
        self.halo = Halo(team, graph.owner, columns, self.entry_owner)
        self.owned = np.flatnonzero(graph.owner == team.rank)
        self.held = np.union1d(self.owned, columns[self.entry_owner == team.rank]).astype(np.intp)
        self.colours = []
        preferred = graph.column % period * period + graph.row % period
        for members in colour_classes(graph.pattern, preferred):
            sent = np.isin(columns, members)
            halo = Halo(team, graph.owner, columns[sent], self.entry_owner[sent])
            self.colours.append((members[graph.owner[members] == team.rank], halo))

    def total(self, fill: Callable[..., None], shape: tuple[int, ...], *arguments: Any) -> NDArray:
        """The sum of what `fill` gives each node, added in the same order on every rank."""
        shares = np.zeros((self.graph.row.size, *shape))
        fill(self.level, self.owned, *arguments, shares)
        return self.halo.team.total(shares).sum(axis=0)


class Transfer(NamedTuple):
    """Between a level and the next coarser one."""

    precision: RowProduct
    restrict: RowProduct
    interpolate: RowProduct


class Multigrid:
    """The knots' level, which an `Assembly` feeds, and the coarser levels above it."""

    def __init__(
        self, strip: Strip, laplacian: sparse.csr_array, mass: NDArray, coarse_levels: bool
    ) -> None:
        lattice, team, months = strip.lattice, strip.team, strip.months
        observed = lattice.incidence()[:, strip.counts > 0]
        graph = Graph(
            lattice.knot_column.astype(np.int64),
            lattice.knot_row.astype(np.int64),
            lattice.squares.columns * lattice.squares.periodic,
            strip.knot_owner,
            _pattern(observed @ observed.T + abs(laplacian)),
            laplacian,
            sparse.diags_array(mass, format="csr"),
        )
        self.fine = LocalLevel(graph, team, months, 2 * lattice.reach, finest=True)
        self.grids, self.transfers = [self.fine], []
        while coarse_levels and graph.row.size > 1:
            graph, spread = _coarsen(graph)
            below, above = self.grids[-1], LocalLevel(graph, team, months)
            galerkin = _galerkin(below.graph, graph, spread)
            self.grids.append(above)
            self.transfers.append(
                Transfer(
                    RowProduct(team, galerkin, above.pair_owners, below.pair_owners[0]),
                    RowProduct(team, spread.T, graph.owner, below.graph.owner),
                    RowProduct(team, spread, below.graph.owner, graph.owner),
                )
            )
        self._series = new_series(months)

    def release(self) -> None:
        """Give back the memory of the equations, which every sweep makes afresh."""
        for grid in self.grids:
            for array in (grid.level.precision, grid.level.linear, grid.gradient):
                release(array)

    def smooth(
        self, prior: Smoothness, drift: Drift, overrelaxation: float, key: Any, depth: int = 0
    ) -> None:
        """Update one level, colour by colour."""
        grid = self.grids[depth]
        months, has_anomaly = prior.design.shape[0], prior.variance[ANOMALY] > 0
        moving = grid.level.state[:, : None if has_anomaly else COEFFICIENTS + months]
        for nodes, halo in grid.colours:
            relax(grid.level, prior, drift, nodes, self._series, overrelaxation, subkey(key, depth))
            halo.update(moving)

    def cycle(
        self, prior: Smoothness, drift: Drift, overrelaxation: float, key: Any, depth: int = 0
    ) -> None:
        """Update a level, then the levels above it."""
        self.smooth(prior, drift, overrelaxation, key, depth)
        if depth < len(self.transfers):
            (grid, above), transfer = self.grids[depth : depth + 2], self.transfers[depth]
            fill_gradients(grid.level, prior, grid.owned, grid.gradient)
            transfer.restrict.apply(grid.gradient, above.level.linear)
            transfer.precision.apply(grid.level.precision, above.level.precision)
            above.level.state[above.held] = 0
            self.cycle(prior, NO_DRIFT, overrelaxation, key, depth + 1)
            transfer.interpolate.apply(above.level.state, grid.level.state, add=True)
            grid.halo.update(grid.level.state)
