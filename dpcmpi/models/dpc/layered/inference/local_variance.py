"""Fisher scoring for the mode of the fields of log sd, one step in each round of the pilot.

Each field has a part of its own. The local layers' shares one more with the noise's, and another
with the steady layers'. A part is a Markov random field, whose neighbouring values differ by a
normal amount. The precision of those differences is learned by the update of Fellner and Schall.

The score of a cell is a quadratic form of w = K^-1 y, less its mean over simulated data, as in
`mode`. The information is taken to be zero between cells. That sets only the length of the steps
and the learned precisions. A strip sums over its own rows and knots, and every rank then holds the
few thousand cells.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.sd_fields import (
    FIELDS,
    LOCAL,
    NOISE,
    STEADY,
    SdFields,
    square_of,
)
from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.parallel.sums import order_free_bin_sums, order_free_column_sums

PRIOR_FREEDOM = 2.0
"""The degrees of freedom of each precision's gamma prior."""
LEAST_PRECISION = 0.5
"""Where the data tell little, the precisions would otherwise fall without end."""
CAUTION = 1.0
"""Added to the scores' dispersion. The fields are held at their mode, so without it they follow
chance, and the intervals on simulated oceans are too narrow."""
LONGEST_STEP = 1.0
"""Of a log sd in any cell."""
_PROBES = LANES - 1
_TRACE_PROBES = 4
_PARTS = np.column_stack([np.eye(len(FIELDS)), [1, 1, 0], [0, 1, 1]])
"""(field, part)"""


class CellScores(NamedTuple):
    """What the data say of the fields in each cell."""

    gradient: NDArray[np.float64]
    """(field, cell): of the log likelihood."""
    size: NDArray[np.float64]
    coupling: NDArray[np.float64]
    """A cell's information between fields g and h is size[g] * coupling[g, h] * size[h]."""
    share_of_rows: NDArray[np.float64]


class FieldSearch(NamedTuple):
    """The state of the scoring."""

    parts: NDArray[np.float64]
    """(part, row, column)"""
    precisions: NDArray[np.float64]

    @classmethod
    def starting_at(cls, fields: SdFields, priors: Priors) -> Self:
        parts = np.zeros((_PARTS.shape[1], *fields.values.shape[1:]))
        parts[: len(FIELDS)] = fields.values
        return cls(parts, np.full(len(parts), priors.field_precision))

    def applied_to(self, fields: SdFields) -> SdFields:
        return fields._replace(values=np.einsum("fp,prc->frc", _PARTS, self.parts))


def heaviness(moments: NDArray) -> NDArray[np.float64]:
    """Of the data's tails beside the model's, from sums of squared forms by lane. At least 1."""
    return np.maximum(moments[..., 0] / (moments[..., 1:].mean(axis=-1) + 1e-300), 1)


def cell_scores(covariance: Covariance, at: Variances, solved: NDArray) -> CellScores:
    """From K^-1 times the data, in lane 0, and times simulated data in the others. Collective.

    The layers' sds account for each field's level, so the observed forms are first scaled to the
    expected total. Heavy tails make scores vary more than the model expects, so they are divided by
    the ratio of the fourth moments, as in quasi-likelihood. The probes' own noise adds to that.
    """
    fields, strip = covariance.basis.fields, covariance.strip
    cells, most_terms = fields.values[0].size, strip.total_rows + covariance.share.whole.resident
    by_cell, fourth_moments = [], []
    for lon, lat, forms in covariance.local_forms(at, solved):
        cell = square_of(fields.squares, lon, lat)
        by_cell.append(order_free_bin_sums(cell, forms, cells, strip.team, most_terms))
        squares = np.square(forms, out=forms)
        fourth_moments.append(order_free_column_sums(squares, strip.team, most_terms))
        del forms, squares
    sums, moments = np.array(by_cell), np.array(fourth_moments)
    observed, simulated = sums[..., 0], sums[..., 1:]
    expected = simulated.mean(axis=2)
    totals = np.abs(expected).sum(axis=1) + 1e-100
    level = np.ones(len(FIELDS))
    is_positive = np.minimum(expected.sum(axis=1), observed.sum(axis=1)) > 0
    np.divide(expected.sum(axis=1), observed.sum(axis=1), out=level, where=is_positive)
    observed = observed * level[:, None]
    moments[:, 0] *= level**2
    dispersion = (CAUTION + heaviness(moments)[:, None]) * (1 + 1 / _PROBES)
    scatter = (simulated - expected[..., None]).reshape(len(FIELDS), -1)
    scatter /= np.sqrt(2 * (_PROBES - 1) * totals)[:, None]
    where = covariance.share.footing.where
    rows = strip.team.total(np.bincount(square_of(fields.squares, *where[:2]), minlength=cells))
    return CellScores(
        gradient=(observed - expected) / dispersion,
        size=np.sqrt((np.abs(observed) + np.abs(expected)) / dispersion),
        coupling=scatter @ scatter.T + 1e-9 * np.eye(len(FIELDS)),
        share_of_rows=rows / strip.total_rows,
    )


def roughness(squares: Squares) -> sparse.csr_array:
    """The matrix of the sum of squared differences between neighbouring cells.

    Where the meridians converge, the cells of a row are tied closer. A slight pull towards zero
    makes it definite.
    """
    lat = squares.south + (np.arange(squares.rows) + 0.5) * squares.height
    width = np.cos(np.radians(lat.clip(-89, 89)))
    width /= width[squares.rows // 2]

    def differences(count: int, ring: bool) -> sparse.csr_array:
        first = np.arange(count if ring else count - 1)
        identity = sparse.eye_array(count, format="csr")
        return identity[(first + 1) % count] - identity[first]

    across, up = differences(squares.columns, squares.periodic), differences(squares.rows, False)
    between = sparse.eye_array(squares.rows - 1) * np.minimum(width[1:], width[:-1])
    matrix = sparse.kron(sparse.diags_array(1 / width), across.T @ across)
    matrix += sparse.kron(up.T @ between @ up, sparse.eye_array(squares.columns))
    cells = squares.rows * squares.columns
    return sparse.csr_array(matrix + sparse.eye_array(cells) / cells)


def _information_root(scores: CellScores) -> sparse.csr_array:
    """R, where R R' is the information of the parts."""
    identity = sparse.eye_array(scores.size.shape[1])
    of_fields = sparse.kron(np.linalg.cholesky(scores.coupling), identity)
    return sparse.kron(_PARTS.T, identity) @ sparse.diags_array(scores.size.ravel()) @ of_fields


class FieldStep(NamedTuple):
    """From one state of the scoring."""

    start: FieldSearch
    change: NDArray[np.float64]
    """Of the parts."""
    precisions: NDArray[np.float64]
    share_of_rows: NDArray[np.float64]

    @property
    def longest(self) -> float:
        """The largest change of any field in any cell."""
        return float(np.abs(np.tensordot(_PARTS, self.change, 1)).max())

    def taken(self, share: float, basis: Basis) -> tuple[FieldSearch, NDArray]:
        """The state after this share of it, with a mean of zero over the rows; and the change of
        theta that stands for the mean."""
        parts = self.start.parts + share * self.change
        means = parts.reshape(len(parts), -1) @ self.share_of_rows
        of_fields, change = _PARTS @ means, np.zeros(basis.parameters)
        for number, layer in enumerate(basis.layers):
            change[number] = of_fields[LOCAL] * layer.local
            change[number] += of_fields[STEADY] * basis.is_patchy(layer)
        change[len(basis.layers)] = of_fields[NOISE]
        return FieldSearch(parts - means[:, None, None], self.precisions), change


def newton_step(
    search: FieldSearch, scores: CellScores, squares: Squares, priors: Priors
) -> FieldStep:
    """With new precisions."""
    parts = search.parts.reshape(len(search.parts), -1)
    root, rough = _information_root(scores), roughness(squares)
    prior = sparse.kron(sparse.diags_array(search.precisions), rough)
    factor = splu(
        sparse.csc_array(root @ root.T + prior),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    gradient = (_PARTS.T @ scores.gradient).ravel() - prior @ parts.ravel()
    step = factor.solve(gradient).reshape(parts.shape)

    probes = root @ np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _TRACE_PROBES))
    freedom = (probes * factor.solve(probes)).reshape(len(parts), -1).sum(axis=1) / _TRACE_PROBES
    squared_differences = np.array([each @ (rough @ each) for each in parts + step])
    squared_differences += PRIOR_FREEDOM / priors.field_precision
    precisions = (freedom.clip(0) + PRIOR_FREEDOM) / squared_differences
    precisions = precisions.clip(np.maximum(search.precisions / 2, LEAST_PRECISION))

    of_fields = _PARTS @ step
    step[: len(FIELDS)] += of_fields.clip(-LONGEST_STEP, LONGEST_STEP) - of_fields
    return FieldStep(search, step.reshape(search.parts.shape), precisions, scores.share_of_rows)
