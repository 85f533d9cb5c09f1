"""The few contrasts of the data that say all that is known of the widest layers.

Let U be those layers' columns of B, and V span K^-1 U. Changing their sds alters the likelihood
only through t = V'y, which is normal with covariance G = V'K V. G is small, and linear in the
variances. The auxiliary z has coordinates a = V^+ z along V, with covariance G^-1.

None of this need be exact: it sets how often a move is accepted, and never the posterior.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance, Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import add_product, eights, transposed_product
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior

WIDE_TERMS = ("mean", "annual", "trend")
"""Those whose sds move the maps far from the data."""
WIDE_COEFFICIENTS, NEAR_COEFFICIENTS = 330, 3000
"""The most, among those near the rows, of all the wide layers, and of each other layer whose part
in G follows its sd."""
LEAST_SHARE = 0.002
"""Of a direction's variance that the wide layers hold. Their variances may yet grow many times."""
_TOLERANCE = 3e-3


def _choose_layers(covariance: Covariance) -> tuple[NDArray, list[NDArray], int]:
    """The layers that G follows, smallest first; their coefficients; and how many are wide.

    In a water column none is, because G would not follow their profiles in depth.
    """
    basis, layer, table = covariance.basis, covariance.design.owners()[0], covariance.design.layers
    near = np.array([np.unique(each.knots).size for each in covariance.training.stencils])
    size = near[table["level"]] * table["count"] * table["span"]
    size *= table["streamed"] + table["local"] == 0
    order = np.argsort(size, kind="stable")
    order = order[(size[order] > 0) & (size[order] <= NEAR_COEFFICIENTS)]
    wide = np.array([basis.layers[k].term in WIDE_TERMS for k in order], bool)
    wide &= np.cumsum(size[order] * wide) <= WIDE_COEFFICIENTS * (not basis.column)
    order = np.append(order[wide], order[~wide])
    return order, [np.flatnonzero(layer == k) for k in order], int(wide.sum())


def _informed(posterior: Posterior, columns: Columns) -> NDArray[np.float64]:
    """Combinations of the columns, each of unit size in the metric of K^-1, as the preconditioner
    sees that. The best informed come first."""
    work, image = (new_vectors(posterior.error.size) for _ in range(2))
    shares, inverse = np.eye(columns.count), posterior.solver.preconditioner
    for some in eights(shares):
        shares[:, some] = columns.collect(
            inverse.times(columns.spread(shares[:, some], work), image)
        )
    values, vectors = np.linalg.eigh(-(shares + shares.T) / 2)
    kept = -values > LEAST_SHARE
    return vectors[:, kept] / np.sqrt(-values[kept])


class Contrasts:
    """About one theta. Building it, and every method, is collective."""

    def __init__(self, posterior: Posterior, theta: NDArray) -> None:
        self._posterior, covariance = posterior, posterior.covariance
        self.layers, numbers, self.wide = _choose_layers(covariance)
        """The layers whose sds G follows, of which so many, the first, are the wide ones."""
        at = covariance.variances(in_every_lane(theta))
        self._columns = Columns(
            covariance, np.sort(np.hstack([[], *numbers[: self.wide]])).astype(int), at
        )
        directions = _informed(posterior, self._columns)
        self.size = directions.shape[1]
        self._vectors = self._solved(at, np.pad(directions, ((0, 0), (0, -self.size % LANES))))
        self._measure(at, numbers, directions)
        self.observe()

    def _solved(self, at: Variances, directions: NDArray) -> NDArray[np.float32]:
        """V"""
        work = new_vectors(self._posterior.error.size)
        vectors = np.empty((len(work), directions.shape[1]), np.float32)
        for some in eights(vectors):
            right = self._columns.spread(directions[:, some], work)
            vectors[:, some] = self._posterior.solver.solve(at, right, _TOLERANCE)
        return vectors

    def _measure(self, at: Variances, numbers: list[NDArray], directions: NDArray) -> None:
        """Find G's parts, and V^+."""
        covariance, vectors, size = self._posterior.covariance, self._vectors, self.size
        sd = at.sd[covariance.design.owners()[1], 0]
        followed = np.isin(np.arange(len(covariance.basis.layers)), self.layers)
        others = at._replace(sd=at.sd * covariance.basis.by_slot(~followed)[:, None])
        work, image = (new_vectors(len(vectors)) for _ in range(2))
        every = np.hstack([[], *numbers]).astype(int)
        rest, sums = (
            np.zeros((count, vectors.shape[1])) for count in (vectors.shape[1], every.size)
        )
        wide = np.zeros((self._columns.count, vectors.shape[1]))
        for some in eights(vectors):
            work[:] = vectors[:, some]
            rest[:, some] = transposed_product(
                covariance.strip, vectors, covariance.times(others, work, image)
            )
            sums[:, some] = covariance.resident_sums(at, work)[every] * sd[every, None]
            wide[:, some] = self._columns.collect(work)
        by_layer = np.split(sums[:, :size], np.cumsum([each.size for each in numbers]))[:-1]
        self.parts = np.reshape([each.T @ each for each in by_layer], (len(numbers), size, size))
        """Each layer's in G."""
        self.rest = ((rest + rest.T) / 2)[:size, :size]
        self._to_coordinates = np.linalg.solve(directions.T @ wide[:, :size], directions.T)

    def observe(self) -> None:
        """Take t from the posterior's values."""
        posterior = self._posterior
        self.values = transposed_product(posterior.strip, self._vectors, posterior.value)[
            : self.size
        ]

    def coordinates(self, vectors: NDArray) -> NDArray:
        """V^+ vectors"""
        add_product(
            self._to_coordinates, self._columns.collect(vectors), found := new_vectors(self.size)
        )
        return found

    def add(self, coordinates: NDArray, vectors: NDArray) -> NDArray:
        """vectors += V coordinates"""
        add_product(self._vectors, np.ascontiguousarray(coordinates), vectors)
        return vectors
