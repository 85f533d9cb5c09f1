"""Draws of the field at any places and times, eight at once.

A stored draw holds B'w for the resident coefficients that the data reach, and the rows' weights w,
from which the streamed ones are made again. Every coefficient's prior part comes from its key.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.covariance import NOTHING, Variances, convolve, variances_at
from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target
from dpcmpi.models.dpc.layered.algebra.strips import new_vectors
from dpcmpi.models.dpc.layered.geometry.design import (
    OFFSET,
    Design,
    Training,
    knots_of,
    locate,
    rows_of,
)
from dpcmpi.models.dpc.study.records import Coordinates

ERRORS = ("drift", "cast")
"""The offsets that a new row may share with fitted ones, and that are drawn as the field is."""


class Batch(NamedTuple):
    """Eight draws, on the last axis."""

    theta: NDArray[np.float64]
    mixture: NDArray[np.float64]
    streams: NDArray[np.uint64]
    resident: NDArray[np.floating]
    weights: NDArray[np.float64]
    """With no rows, if no sheet is streamed."""


def offsets_of(
    training: Training, term: str, batch: Batch
) -> Iterator[tuple[float, NDArray, NDArray]]:
    """For each layer of a term: its `months`, the platforms or platform-days that have an offset,
    ascending, and those offsets, as (offset, lane)."""
    for sheet, row in zip(training.basis.sheets, training.design.sheets, strict=True):
        if sheet.like.term == term:
            keys, sd = training.design.knots_of(row), np.exp(batch.theta[row["layer"]])
            noise = new_vectors(keys.size)
            passes.fill_normals(batch.streams, keys + (row["number"] << passes.SHEET_SHIFT), noise)
            values = sd * noise + sd**2 * batch.resident[row["start"] :][: keys.size]
            yield sheet.like.months, keys, values


def variances_anywhere(training: Training, theta: NDArray, gammas: tuple) -> Variances:
    """Season apart, the amplitude stops at the fitted rows' largest.

    Where it rises towards the edge of the data, its splines would carry on to several times that.
    """
    basis, plain = training.basis, training.basis.seasons(theta)[0]
    largest = variances_at(basis, plain, training.gammas).amplitude.max(axis=0)
    kept = np.minimum(largest / variances_at(basis, plain, gammas).amplitude, 1)
    sd, amplitude, unresolved = variances_at(basis, theta, gammas)
    return Variances(sd, np.multiply(amplitude, kept, out=amplitude), unresolved * kept**2)


class Field:
    """The coefficients that reach some rows, which must be in order of time."""

    def __init__(
        self, training: Training, where: Coordinates, streamed: bool = True, errors: bool = False
    ) -> None:
        """Without `streamed`, only resident sheets count. `errors` adds the `ERRORS`."""
        self.training, self.basis = training, training.basis
        stencils = locate(self.basis, where)
        knots = [np.append(each, np.iinfo(np.int64).max) for each in knots_of(stencils)]
        whole = Design.over(
            self.basis, knots
        )  # each level's last knot takes all that is not needed
        is_error = np.array([each.like.term in ERRORS for each in self.basis.sheets])
        wanted = (whole.sheets["kind"] != OFFSET) | (errors & is_error)
        wanted &= streamed | (whole.sheets["streamed"] == 0)
        self.design = whole._replace(sheets=whole.sheets[wanted])
        self.rows = self._source_rows = rows_of(self.basis, stencils, where, knots)
        self._streamed = bool(self.design.sheets["streamed"].any())
        if self._streamed:
            self._source_rows = rows_of(self.basis, training.stencils, training.where, knots)
        self._gammas, self.sums = self.basis.gammas_at(where), new_vectors(whole.size)
        self._stored, self._needed = self._common(wanted)

    def _common(self, wanted: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """The resident coefficients that the data reach too: their numbers there, and here."""
        theirs, mine, pairs = self.training.design, self.design, []
        for stored, needed in zip(theirs.sheets[wanted], mine.sheets, strict=True):
            if not needed["streamed"]:
                there, here = np.intersect1d(
                    theirs.knots_of(stored), mine.knots_of(needed), True, True
                )[1:]
                pairs.append([theirs.numbers(stored, there), mine.numbers(needed, here)])
        there, here = np.hstack(pairs)
        return there, here

    def take_up(self, batch: Batch) -> tuple[Source, Variances]:
        """Make the resident coefficients, over their variances, and say how to make the rest."""
        at, values, amplitude = (
            variances_anywhere(self.training, batch.theta, self._gammas),
            NOTHING,
            NOTHING,
        )
        if self._streamed:
            values = batch.weights
            amplitude = variances_at(self.basis, batch.theta, self.training.gammas).amplitude
        spread = np.divide(1, at.sd, out=np.zeros_like(at.sd), where=at.sd > 0)
        source = Source(self._source_rows, values, amplitude, batch.streams, spread)
        self.sums[: self.design.resident] = 0
        self.sums[self._needed] = batch.resident[self._stored]
        passes.add_prior(self.design, source, self.sums)
        return source, at

    def evaluate(self, source: Source, at: Variances, layers: NDArray | None = None) -> NDArray:
        """(row, lane), after `take_up`. `layers`, a mask, says which to count."""
        counted, sheets = (
            np.ones(len(self.basis.layers)) if layers is None else layers,
            self.design.sheets,
        )
        factor, out = self.basis.by_slot(counted)[:, None], new_vectors(self.rows.time.size)
        design = self.design._replace(
            sheets=sheets[(factor[sheets["sd"]] + factor[sheets["other_sd"]])[:, 0] > 0]
        )
        target = Target(self.rows, at.amplitude, at.sd**2 * factor, out, NOTHING, NOTHING[None])
        return convolve(design, source, target, self.sums)
