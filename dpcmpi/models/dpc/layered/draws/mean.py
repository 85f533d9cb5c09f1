"""The posterior mean of the coefficients, free of the noise of their draws.

Given theta, a layer's coefficients have the mean sd^2 B'w, where w = K^-1 y. Each stored draw keeps
its w. Their average has Monte Carlo error from theta alone (it is Rao-Blackwellised).
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.draws.field import NO_STREAMS, Batch, OnDemand
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.pieces import Cutter, Indexed

STORED = ("theta", "mean_resident", "mean_weights")
"""What a stored draw has for it."""
_ABSENT = -40.0
"""The log sd of a layer that a lane leaves out."""


def _streamed(training: Training) -> NDArray[np.int64]:
    layers = training.design.layers
    return layers["number"][layers["streamed"] == 1]


class PosteriorMean(NamedTuple):
    """Each layer's coefficients are its mean variance times B' (its weighted mean of w)."""

    theta: NDArray[np.float64]
    resident: Indexed
    weights: Indexed
    """(row, streamed layer)"""

    @classmethod
    def of(cls, training: Training, draws: Iterable[Arrays], cutter: Cutter) -> Self:
        """From draws with the same gammas. Of a long array, this rank makes only its share."""
        design, streamed, layers = training.design, _streamed(training), len(training.basis.layers)
        coefficients, rows = cutter.numbers(design.resident), cutter.numbers(training.size)
        owner = design.owners(coefficients)[0]
        total, resident = np.zeros(layers), np.zeros(owner.size)
        weights, count = np.zeros((streamed.size, rows.size)), 0
        for draw in draws:
            variance = np.exp(2 * draw["theta"][:layers])
            total += variance
            resident += variance[owner] * draw["mean_resident"][coefficients]
            drawn = draw["mean_weights"][rows] if streamed.size else 0
            for own, layer in zip(weights, streamed, strict=True):
                own += variance[layer] * drawn
            count += 1
        return cls(
            np.append(np.log(total / count) / 2, draw["theta"][layers:]),
            cutter.share(design.resident, (resident / total[owner]).astype(np.float32)),
            cutter.share(training.size, (weights.T / total[streamed]).astype(np.float32)),
        )

    def batches(self, training: Training) -> Iterator[Batch]:
        """The mean is the average of all their lanes. Each streamed layer has one to itself."""
        streamed = _streamed(training)
        lanes = LANES * max(-(-streamed.size // LANES), 1)
        theta = np.repeat(self.theta[:, None], lanes, axis=1)
        theta[streamed] = _ABSENT
        theta[streamed, np.arange(streamed.size)] = self.theta[streamed] + np.log(lanes) / 2
        resident = OnDemand(len(self.resident), lambda numbers: self.resident[numbers][:, None])
        for first in range(0, lanes, LANES):
            weights = OnDemand(len(self.weights), partial(self._in_lanes, first))
            some = theta[:, first : first + LANES]
            yield Batch(some, np.zeros((2, LANES)), NO_STREAMS, resident, weights)

    def _in_lanes(self, first: int, numbers: NDArray) -> NDArray[np.float32]:
        weights = self.weights[numbers][:, first : first + LANES]
        return np.pad(weights, ((0, 0), (0, LANES - weights.shape[1])))

    def to_arrays(self) -> dict[str, Any]:
        return {f"mean_{name}": each for name, each in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self | None:
        """None for a run of format 2, which has none."""
        names = [f"mean_{name}" for name in cls._fields]
        return cls._make(arrays[name] for name in names) if names[0] in arrays else None
