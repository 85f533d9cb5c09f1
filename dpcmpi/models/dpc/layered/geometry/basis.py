"""The layers' basis functions, in sheets.

A sheet is the unit of computation: the product of a lattice and a few functions of time, three of
which reach any date. Layers with one or two functions of time share a sheet.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import OFFSETS, TRANSIENT, Layer
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.results.arrays import Arrays

OVERLAP = 0.55
"""The mean sum of squares of the quadratic B-splines along one axis."""
_SHARED = {
    "annual": ("mean", "annual", "annual"),
    "semiannual": ("trend", "semiannual", "semiannual"),
}


class Sheet(NamedTuple):
    """`kind` is the term that sets its functions of time."""

    kind: str
    level: int
    layers: tuple[int, ...]
    """The layer of each of the functions that reach a date, or -1 for none."""
    functions: int
    """How many of time it has in all."""
    months: float = 0.0
    local: bool = False
    stepped: bool = False


@dataclass(frozen=True)
class Basis:
    """Everything about the model that does not depend on the values."""

    layers: list[Layer]
    lattices: list[SplineLattice]
    """By level."""
    amplitude: SplineLattice
    amplitude_knots: NDArray[np.int64]
    """Those that have a gamma, ascending. The amplitude is 1 far from them."""
    months: int
    dates: bool
    """Whether the seasonal terms see a row's date, or only its month."""

    @cached_property
    def sheets(self) -> list[Sheet]:
        number = {(each.term, each.level): k for k, each in enumerate(self.layers)}
        sheets, packed = [], set[int]()
        for k, (term, level, months, local, stepped) in enumerate(self.layers):
            if term in _SHARED:
                layers = tuple(number.get((each, level), -1) for each in _SHARED[term])
                sheets.append(Sheet(term, level, layers, 3))
                packed.update(layers)
            elif term == "cycle" or term in TRANSIENT:
                count = math.ceil(self.months / months) + 3 if months else 12
                sheets.append(Sheet(term, level, (k, k, k), count, months, local, stepped))
                packed.add(k)
        rest = ((k, each) for k, each in enumerate(self.layers) if k not in packed)
        return sheets + [Sheet(each.term, each.level, (k,), 1, 0, each.local) for k, each in rest]

    @property
    def parameters(self) -> int:
        """The length of theta."""
        return len(self.layers) + 1 + self.amplitude_knots.size

    @property
    def spacing(self) -> float:
        """The finest, in degrees of latitude."""
        return self.lattices[0].squares.height

    @property
    def tiles(self) -> SplineLattice:
        """By which rows of one time are ordered."""
        return self.lattices[min(3, len(self.lattices) - 1)]

    def variances(self, theta: NDArray) -> NDArray[np.float64]:
        """Each layer's, at a typical place and time, where the amplitude is 1."""
        axes = [
            0 if each.term in OFFSETS else 2 + (each.term in ("cycle", *TRANSIENT))
            for each in self.layers
        ]
        return np.exp(2 * theta[: len(axes)]) * OVERLAP ** np.array(axes)

    def gammas_at(self, lon: NDArray, lat: NDArray) -> tuple[NDArray[np.int32], NDArray]:
        """(place, 9): the gammas that make the log amplitude, and their weights."""
        cell, knots, _ = found = self.amplitude.locate(lon, lat)
        index = np.searchsorted(self.amplitude_knots, knots).clip(max=self.amplitude_knots.size - 1)
        known = self.amplitude_knots[index] == knots
        return index.astype(np.int32)[cell], found.weights * known[cell]

    def to_arrays(self) -> Arrays:
        columns = zip(Layer._fields, zip(*self.layers, strict=True), strict=True)
        arrays = {f"layer_{name}": np.array(values) for name, values in columns}
        for level, lattice in [*enumerate(self.lattices), ("amplitude", self.amplitude)]:
            arrays |= {f"{level}.{name}": each for name, each in lattice.to_arrays().items()}
        return arrays | {"amplitude_knots": self.amplitude_knots}

    @classmethod
    def from_arrays(cls, arrays: Arrays, months: int, dates: bool) -> Self:
        def lattice(level: int | str) -> SplineLattice:
            parts = (name.partition(".") for name in arrays)
            own = {name: arrays[f"{level}.{name}"] for of, _, name in parts if of == str(level)}
            return SplineLattice.from_arrays(own)

        columns = (arrays[f"layer_{name}"].tolist() for name in Layer._fields)
        layers = [Layer(*row) for row in zip(*columns, strict=True)]
        lattices = [lattice(level) for level in range(max(each.level for each in layers) + 1)]
        return cls(layers, lattices, lattice("amplitude"), arrays["amplitude_knots"], months, dates)
