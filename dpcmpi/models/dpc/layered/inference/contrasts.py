"""About a hundred contrasts of the data, t = V'y, that carry most of what is known of the free sds.

Their covariance G = V'K V is small, and linear in the variances. The columns of V are

- K^-1 U, where U holds the columns of B of the layers with the fewest coefficients. Changing those
  layers' sds alters the likelihood only through these contrasts;
- w = K^-1 y, and its derivatives in the free sds. They give y'K^-1 y to third order.

All are taken at the mode. V need not be exact: it sets how often a move is accepted, and never the
posterior.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import (
    add_product,
    in_lanes,
    inner_products,
    product,
    product_transposed,
    side_by_side,
    summed_product,
)
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.inference.posterior import Posterior

COARSE_COEFFICIENTS, COARSE_CONTRASTS = 400, 96
"""The most columns of U near the rows, and the most combinations of them that are kept."""
MOST_GATHERED = 100_000
"""Coefficients that every rank may hold, to spare it passes over the rows."""
LEAST_SHARE = 0.002
"""Of a combination's variance that those layers must hold. Their variances may yet grow."""
_TOLERANCE = 1e-2
_REDUNDANT = 1e-3
"""A contrast with less of its variance left, given the others, is dropped."""


def _smallest(design: Design, among: NDArray, most: int) -> NDArray[np.intp]:
    """Of some layers, the resident ones with the fewest coefficients, up to so many in all."""
    size = design.layers["knots"] * design.layers["count"]
    able = among[design.layers["streamed"][among] == 0]
    able = able[np.argsort(size[able], kind="stable")]
    return np.sort(able[np.cumsum(size[able]) <= most])


def _best_informed(posterior: Posterior, columns: Columns) -> NDArray[np.float64]:
    """Combinations of the columns, of unit size in the metric of the preconditioner."""
    work, image = (new_vectors(posterior.error.size) for _ in range(2))
    inverse, shares = posterior.solver.preconditioner, [np.zeros((columns.count, 0))]
    for units in in_lanes(np.eye(columns.count)):
        shares.append(columns.collect(inverse.times(columns.spread(units, work), image)))
    matrix = np.hstack(shares)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = np.flatnonzero(values > LEAST_SHARE)[-COARSE_CONTRASTS:]
    return vectors[:, kept] / np.sqrt(values[kept])


def _orthonormal(gram: NDArray, sizes: list[int]) -> list[NDArray]:
    """Gram and Schmidt's method, by groups of vectors: each group's combinations, as columns."""
    scaled = np.diag(1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300)))
    groups = [scaled[:, :0]]
    for group in np.split(scaled, np.cumsum(sizes)[:-1], axis=1):
        before = np.hstack(groups)
        group = group - before @ (before.T @ gram @ group)
        values, vectors = np.linalg.eigh(group.T @ gram @ group)
        kept = values > _REDUNDANT
        groups.append(group @ vectors[:, kept] / np.sqrt(values[kept]))
    return groups[1:]


class Contrasts:
    """They are combined so that G = I at the mode. Building them, and every method, is collective.

    K is the sum of a *part* for each free sd, which is that at the mode times the ratio of the
    variances, and of a last part that is held.
    """

    def __init__(
        self, posterior: Posterior, mode: NDArray, free: NDArray, curvature: NDArray
    ) -> None:
        """`curvature` is about that of minus the log posterior."""
        self._posterior, self._free = posterior, free
        self.at_mode = posterior.at(mode)
        weights, info = posterior.solver.solve(self.at_mode, posterior.value, posterior.tolerance)
        self.unexplained = posterior.smooth_part.explaining(info.residual)
        self.weights = weights[:, 0].copy()
        """K^-1 y at the mode."""
        del weights
        design = posterior.covariance.share.whole
        layers = free[free < design.layers.size]
        plain = layers[design.layers["local"][layers] == 0]
        sizes = self._find_vectors(_smallest(design, plain, COARSE_COEFFICIENTS), curvature)
        self._gather(_smallest(design, layers, MOST_GATHERED))
        parts = np.array([self._covariance(part) for part in range(free.size + 1)])
        combinations = _orthonormal(parts.sum(axis=0), sizes)
        self._basis = np.hstack(combinations)
        self.coarse = combinations[0].shape[1]
        """How many contrasts, the first, are those of U."""
        self.parts = self._basis.T @ parts @ self._basis
        """Those of G."""

    def _columns_of(self, layers: NDArray) -> Columns:
        share, at = self._posterior.covariance.share, self.at_mode
        return Columns(share, share.whole.coefficients_of(layers), at.sd[:, 0], at.amplitude)

    def _solve_into(self, rights: Iterator[NDArray], out: NDArray) -> None:
        solver = self._posterior.solver
        side_by_side((solver.solve(self.at_mode, each, _TOLERANCE)[0] for each in rights), out)

    def _find_vectors(self, coarse: NDArray, curvature: NDArray) -> list[int]:
        """Returns the sizes of V's three groups."""
        columns, rows = self._columns_of(coarse), self.weights.size
        combinations = _best_informed(self._posterior, columns)
        free, middle = self._free, combinations.shape[1]
        self._vectors = np.empty((rows, middle + 1 + free.size), np.float32)
        rights = (columns.spread(each, new_vectors(rows)) for each in in_lanes(combinations))
        self._solve_into(rights, self._vectors[:, :middle])
        self._vectors[:, middle] = self.weights
        # Each direction is one posterior sd long, so a loose solve is as good in all of them.
        directions = np.zeros((len(curvature), free.size))
        directions[free] = np.linalg.inv(np.linalg.cholesky(curvature[np.ix_(free, free)])).T
        covariance, weights = self._posterior.covariance, in_every_lane(self.weights)
        derivatives = covariance.derivatives(self.at_mode, weights, directions)
        self._solve_into(derivatives, self._vectors[:, middle + 1 :])
        return [middle, 1, free.size]

    def _gather(self, layers: NDArray) -> None:
        """These layers' parts come from their coefficients, and any other's from the rows."""
        self._gathered = columns = self._columns_of(layers)
        layer = self._posterior.covariance.share.whole.owners(columns.numbers)[0]
        self._resident = {
            part: slice(*np.searchsorted(layer, [number, number + 1]))
            for part, number in enumerate(self._free)
            if number in layers
        }
        sums = np.empty((columns.count, self._vectors.shape[1]), np.float32)
        self._sums = side_by_side(map(columns.collect, in_lanes(self._vectors)), sums)

    def _part_times(self, part: int, vectors: NDArray) -> NDArray[np.float64]:
        sds, is_held = np.arange(self._posterior.prior.sds), part == self._free.size
        chosen = ~np.isin(sds, self._free) if is_held else sds == self._free[part]
        return self._posterior.covariance.part_times(self.at_mode, chosen, is_held, vectors)

    def _covariance(self, part: int) -> NDArray[np.float64]:
        """V' (a part of K) V, before the contrasts are combined."""
        if part in self._resident:
            sums = self._sums[self._resident[part]]
            return (sums.T @ sums).astype(np.float64)
        vectors = self._vectors
        images = (self._part_times(part, each) for each in in_lanes(vectors))
        found = inner_products(self._posterior.strip, vectors, images)
        return (found + found.T) / 2

    def products_with(self, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """For each part P of K: V'P vectors, as (part, contrast, lane), and vectors'P vectors."""
        sums, strip = self._gathered.collect(vectors), self._posterior.strip
        crossed, forms = [], []
        for part in range(self._free.size + 1):
            if own := self._resident.get(part):
                crossed.append(
                    product(self._basis.T, product_transposed(self._sums[own], sums[own]))
                )
                forms.append(np.square(sums[own]).sum(axis=0))
            else:
                image = self._part_times(part, vectors)
                crossed.append(self.of(image))
                forms.append(strip.dot(vectors, image))
        return np.array(crossed), np.array(forms)

    def of(self, vectors: NDArray) -> NDArray[np.float64]:
        """V' vectors"""
        sums = summed_product(self._posterior.strip, self._vectors, np.ascontiguousarray(vectors))
        return product(self._basis.T, sums)

    def added(self, vectors: NDArray, coordinates: NDArray) -> NDArray[np.float64]:
        """vectors + V coordinates"""
        total = new_vectors(len(vectors))
        total[:] = vectors
        add_product(self._vectors, product(self._basis, coordinates), total)
        return total
