"""The steady layers reach the rows through a few *carriers*.

A carrier is a fine lattice whose coefficients are the sum of several layers' values at its knots.
That of the seasons has splines on a ring of twelve months, which follow the harmonics too. So a
row costs the same however many steady layers there are.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import SEASONAL, Layer
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice

_FREQUENCIES = np.array([0, 1, 1, 2, 2])
_PHASES = np.array([0, 0, 1, 0, 1]) * np.pi / 2
RING = (
    np.cos(np.outer(np.arange(12) - 0.5, _FREQUENCIES) * np.pi / 6 - _PHASES)
    / np.sinc(_FREQUENCIES / 12) ** 3
)
"""(spline, function): the ring's coefficients of a constant, and of each harmonic's cosine and
sine. They are right to 0.1% for the annual one and 1.2% for the semiannual."""
ON_RING = {"mean": 0, "annual": 1, "semiannual": 3}
"""Each term's first function among those."""


def carriers_of(layers: list[Layer], level: int) -> list[Layer | None]:
    """Each layer's, described as a layer; or None for one that reaches the rows itself.

    A carrier has the knots of `level`, or of its finest layer if those are coarser.
    """

    def carrier(layer: Layer) -> Layer | None:
        def finest(*terms: str) -> float:
            alike = (x for x in layers if x._replace(term=layer.term, level=layer.level) == layer)
            return min((x.level for x in alike if x.term in terms), default=np.inf)

        if layer.term in ("mean", *SEASONAL) and layer.level >= finest(*SEASONAL):
            term, first = "cycle", finest(*SEASONAL)
        elif layer.term in ("mean", "trend"):
            term, first = layer.term, finest(layer.term)
        else:
            return None
        return layer._replace(term=term, level=int(min(layer.level, max(level, first))))

    found = [carrier(layer) for layer in layers]
    pairs = zip(layers, found, strict=True)
    return [None if own == layer and found.count(own) == 1 else own for layer, own in pairs]


class Transfers(NamedTuple):
    """The nine knots of a layer's level that reach each knot of its carrier's, as their places in
    that level's list; and their weights."""

    first: dict[tuple[int, int], int]
    length: dict[tuple[int, int], int]
    """Of the tables' rows, by the layer's level and the carrier's."""
    near: NDArray[np.uint32]
    weights: NDArray[np.float32]

    @classmethod
    def between(
        cls, lattices: list[SplineLattice], pairs: set[tuple[int, int]], knots: list[NDArray]
    ) -> Self:
        """`knots`, by level, gains those that reach the rows only through a carrier."""
        found: dict[tuple[int, int], tuple[NDArray, NDArray]] = {}
        for level, host in sorted(pairs):
            if level == host:
                middle = np.eye(1, 9, 4).repeat(knots[host].size, axis=0)
                found[level, host] = knots[host][:, None].repeat(9, axis=1), middle
            else:
                found[level, host] = lattices[level].at_knots(lattices[host], knots[host])
                knots[level] = np.union1d(knots[level], found[level, host][0])
        index = [np.searchsorted(knots[level], each) for (level, _), (each, _) in found.items()]
        starts, nothing = np.cumsum([0, *map(len, index)]).tolist(), np.zeros((0, 9))
        return cls(
            dict(zip(found, starts, strict=False)),
            dict(zip(found, map(len, index), strict=True)),
            np.vstack([nothing, *index]).astype(np.uint32),
            np.vstack([nothing, *(each for _, each in found.values())]).astype(np.float32),
        )
