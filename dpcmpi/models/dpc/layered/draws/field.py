"""Draws of the field at any places and times, eight at once.

A stored draw holds B'w for the resident coefficients that the data reach, and the rows' weights w,
from which the streamed ones are made again. Every coefficient's prior part comes from its key.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.coefficients import Coefficients
from dpcmpi.models.dpc.layered.algebra.needs import Needs
from dpcmpi.models.dpc.layered.algebra.passes import NO_VALUES, Source, Target
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.strips import new_vectors
from dpcmpi.models.dpc.layered.algebra.variances import Amplitudes, Variances
from dpcmpi.models.dpc.layered.definition import STEPS, UNIFORM
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import Footing, drift_keys
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.results.pieces import Indexed

ERRORS = ("drift", "cast")
"""The offsets that a new row may share with fitted ones, and that are drawn as the field is."""
AT_ROWS = (*UNIFORM, *ERRORS)
NO_STREAMS = np.zeros(0, np.uint64)
_LEAST_SD = 1e-18
"""Its square is still a normal number in single precision."""


class Batch(NamedTuple):
    """Eight draws, on the last axis."""

    theta: NDArray[np.float64]
    mixture: NDArray[np.float64]
    streams: NDArray[np.uint64]
    """With none, there is no prior part, and the batch holds conditional means."""
    resident: Indexed
    weights: Indexed
    """By the rows' numbers. With no rows, if no sheet is streamed."""


@dataclass(frozen=True)
class OnDemand:
    """An array of a batch, whose rows are read or made only when they are asked for."""

    length: int
    rows: Callable[[NDArray], NDArray]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, numbers: NDArray) -> NDArray:
        return self.rows(numbers)


def steps_of(training: Training, number: int, keys: NDArray, batch: Batch) -> NDArray[np.float64]:
    """(key, lane): some coefficients of a layer of steps, whether or not the rows reach them."""
    row, sd = training.design.layers[number], np.exp(batch.theta[number])
    values = new_vectors(keys.size)
    if batch.streams.size:
        passes.fill_normals(batch.streams, keys + (number << passes.SHEET_SHIFT), values)
    fitted = training.design.knots_of(row)
    at = np.searchsorted(fitted, keys).clip(max=fitted.size - 1)
    return sd * values + sd**2 * batch.resident[row["start"] + at] * (fitted[at] == keys)[:, None]


def offsets_of(
    training: Training, term: str, platform_days: NDArray, batch: Batch
) -> Iterator[NDArray]:
    """For each layer of a term, its offsets of some platform-days that were fitted, by lane."""
    for number, layer in enumerate(training.basis.layers):
        if layer.term == term:
            yield steps_of(training, number, drift_keys(platform_days, layer.months), batch)


def variances_anywhere(training: Training, theta: NDArray, amplitudes: Amplitudes) -> Variances:
    """Season apart, the gammas' part of the amplitude stops at the fitted rows' largest.

    Where it rises towards the edge of the data, its splines would carry on to several times that.
    """
    plain = training.basis.seasons(theta)[0]
    largest = np.exp(training.loudest_amplitudes.logarithm(plain)).max(axis=0)
    kept = np.minimum(largest / np.exp(amplitudes.logarithm(plain)), 1)
    at = amplitudes.variances(theta)
    return at._replace(amplitude=at.amplitude * kept)


class Field:
    """The coefficients that reach some rows, which must be in order of time."""

    def __init__(
        self,
        training: Training,
        where: Coordinates,
        streamed: bool = True,
        steps: Sequence[str] = (),
    ) -> None:
        """Without `streamed`, only resident sheets count. Of the `STEPS`, only those named do."""
        self.training, self.basis = training, training.basis
        footing = Footing(self.basis, where)
        wanted = np.array([x.term not in STEPS or x.term in steps for x in self.basis.layers])
        wanted &= streamed | (training.design.layers["streamed"] == 0)
        self.design = Design.over(self.basis, footing.knots, wanted)
        self.coefficients = Coefficients(footing, self.design)
        self.rows = self._source_rows = footing.rows
        self._near = None
        if self.design.sheets["streamed"].any():
            self._near = training.streaming_to(footing.knots)
            self._source_rows = self._near.located.among(footing.knots)
        self._amplitudes = Amplitudes(self.basis, where)
        self._stored, self._needed = self._common(wanted)

    def _common(self, wanted: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """The resident coefficients that the data reach too: their numbers there, and here."""
        theirs, mine, pairs = self.training.design, self.design, []
        for stored, needed in zip(theirs.layers[wanted], mine.layers, strict=True):
            if not needed["streamed"]:
                there, here = np.intersect1d(
                    theirs.knots_of(stored), mine.knots_of(needed), True, True
                )[1:]
                pairs.append([theirs.numbers(stored, there), mine.numbers(needed, here)])
        there, here = np.hstack(pairs)
        return there, here

    @cached_property
    def _needs(self) -> Needs:
        return Needs.of(self.design, self.rows)

    def take_up(self, batch: Batch) -> tuple[Source, Variances]:
        """Make the resident coefficients, over their variances, and say how to make the rest."""
        at, values = variances_anywhere(self.training, batch.theta, self._amplitudes), NO_VALUES
        if near := self._near:
            weights = np.ascontiguousarray(batch.weights[near.numbers], np.float32)
            values = Values(weights, near.amplitudes.variances(batch.theta).amplitude)
            near.amplitudes.free_table()
        resident = self.coefficients.resident
        resident[:] = 0
        resident[self._needed] = batch.resident[self._stored]
        if not batch.streams.size:
            return Source(self._source_rows, values), at
        spread = (1 / np.maximum(at.sd, _LEAST_SD)).astype(np.float32)
        source = Source(self._source_rows, values, batch.streams, spread)
        self.coefficients.add_prior(source)
        return source, at

    def evaluate(self, source: Source, at: Variances, layers: NDArray | None = None) -> NDArray:
        """(row, lane), after `take_up`. `layers`, a mask, says which to count."""
        design, out = self.design, new_vectors(self.rows.time.size)
        target = Target(self.rows, self._needs, at.amplitude, at.factor, out)
        return self.coefficients.convolve(
            design if layers is None else design.only(layers), source, target
        )
