"""The layers' basis functions, and what the parameters mean for them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.layered.definition import (
    SEASONAL,
    STEPS,
    TRANSIENT,
    YEAR,
    Layer,
    Priors,
    VariancePrior,
)
from dpcmpi.models.dpc.layered.geometry.carriers import carriers_of
from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice, Stencils, along
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.results.arrays import Arrays

OVERLAP = 0.55
"""The mean sum of squares of the quadratic B-splines along one axis."""
PROFILE_SPLINES = 6
PATCHY_LEVELS = 3
"""A steady layer's sd changes from place to place if it lies fewer levels above the spacing.
A trend's does at all but the two coarsest levels, since lively waters change most."""


def profile_splines(position: NDArray) -> NDArray[np.float64]:
    """(position, spline), in depth: each less its mean, which the layers' sds supply."""
    everywhere = np.linspace(0, 1, 64)
    return along(position, PROFILE_SPLINES) - along(everywhere, PROFILE_SPLINES).mean(axis=0)


def _profile_until_format_4(layer: Layer) -> int:
    shared = (("mean",), SEASONAL, ("trend", *TRANSIENT))
    found = (k for k, terms in enumerate(shared) if layer.term in terms)
    return -1 if layer.local else next(found, -1)


@dataclass(frozen=True)
class Basis:
    """Everything about the model but theta. The `fields` are flat until the pilot finds them."""

    layers: list[Layer]
    lattices: list[SplineLattice]
    """By level."""
    fields: SdFields
    months: int
    dates: bool
    """Whether the seasonal terms see a row's date, or only its month."""
    axes: tuple[str, ...] = ()
    """The kind of each further axis. Depth, if it is one, comes first."""
    carrier_level: int = 1
    """Coarser steady layers reach the rows through its knots: see `carriers`."""
    monthly: bool = False
    """Whether the rows are monthly means, which stand at the middle of their months."""
    epochs: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    """See `epochs.epoch_edges`."""
    unseen_cycle: float = 1.0
    """See `VariancePrior`."""
    most_resident: int = 0
    """A wide sheet with up to so many coefficients is not streamed: see `design`."""
    yearly: bool = False
    """Whether the rows stand for their whole years."""
    finer: int = 0
    """How many levels, which only steady layers have, lie below that of the `spacing`."""
    profiles: tuple[int, ...] = ()
    """In a water column, which profile in depth scales each layer's sd; or -1 for none."""
    amplitude: SplineLattice | None = None
    amplitude_knots: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    """Formats 2 to 4 have no fields, but a gamma at each of these knots."""

    def is_patchy(self, layer: Layer) -> bool:
        """Whether each of its coefficients' sds is multiplied by the steady field, at its knot."""
        is_steady = layer.term not in (*STEPS, *TRANSIENT) and not layer.local
        is_narrow_trend = layer.term == "trend" and layer.level < len(self.lattices) - 2
        return is_steady and (layer.level < self.finer + PATCHY_LEVELS or is_narrow_trend)

    @property
    def may_be_extreme(self) -> bool:
        """Whether a month can be: see `sd_fields.Extremes`."""
        return any(layer.local and layer.term in TRANSIENT for layer in self.layers)

    def timed(self, time: NDArray) -> NDArray[np.float64]:
        """Where rows of these times stand."""
        if self.yearly:
            return (np.floor(time / YEAR) + 0.5) * YEAR
        return np.floor(time) + 0.5 if self.monthly else time

    def edges_of(self, months: float) -> NDArray[np.float64]:
        """Those of the steps of a regional layer with these `months`."""
        return np.arange(0, self.months + 1.0, months) if months else self.epochs

    @cached_property
    def carriers(self) -> list[Layer | None]:
        """Each layer's."""
        return carriers_of(self.layers, self.carrier_level)

    @cached_property
    def offset_levels(self) -> list[tuple[str, float]]:
        """The term and `months` of each kind of step, which follow the lattices as levels."""
        kinds = ((each.term, each.months) for each in self.layers if each.term in STEPS)
        return list(dict.fromkeys(kinds))

    def level_of(self, layer: Layer) -> int:
        if layer.term not in STEPS:
            return layer.level
        return len(self.lattices) + self.offset_levels.index((layer.term, layer.months))

    @property
    def column(self) -> bool:
        return "depth" in self.axes

    @property
    def profile_count(self) -> int:
        """Formats 2 to 4 have three, whether or not layers use them."""
        return max(1 + max(self.profiles, default=-1), 3 * bool(self.amplitude))

    @property
    def depth_gammas(self) -> int:
        """Those of the amplitude, and then those of each profile. They end theta."""
        return self.column * PROFILE_SPLINES * (1 + self.profile_count)

    @cached_property
    def harmonics(self) -> NDArray[np.float64]:
        """(calendar month, gamma): the weights of the amplitude's seasonal gammas, if any."""
        angle, count = (
            (np.arange(12) + 0.5) * np.pi / 6,
            2 * any(x.term == "annual" for x in self.layers),
        )
        return np.column_stack([np.cos(angle), np.sin(angle)])[:, :count]

    @property
    def gammas(self) -> int:
        """Those of any `amplitude_knots`, of the season and of depth, in that order."""
        return self.amplitude_knots.size + self.harmonics.shape[1] + self.depth_gammas

    def seasons(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """Theta without the amplitude's seasonal cycle; and that, as (calendar month, lane)."""
        first, plain = len(self.layers) + 1 + self.amplitude_knots.size, theta.copy()
        plain[own := slice(first, first + self.harmonics.shape[1])] = 0
        return plain, np.exp((self.harmonics[:, :, None] * theta[own]).sum(axis=1))

    @property
    def parameters(self) -> int:
        """The length of theta."""
        return len(self.layers) + 1 + self.gammas

    def prior(self, priors: Priors) -> VariancePrior:
        return VariancePrior(self.layers, self.gammas, priors, self.depth_gammas, self.unseen_cycle)

    def term_of(self, layer: Layer) -> str:
        """As a run reports it: the layers on the sea bed or a covariate count as its term."""
        kind = self.axes[layer.axis] if layer.axis >= 0 else "depth"
        return layer.term if kind == "depth" or layer.term == "trend" else kind

    @cached_property
    def slots(self) -> NDArray[np.int64]:
        """Each layer has an sd for each of its splines along its axis. This is where they start,
        and where some ones do, for the carriers."""
        return np.cumsum([0, *(layer.span for layer in self.layers)])

    @cached_property
    def to_log_sds(self) -> sparse.csr_array:
        """(slot, parameter)"""
        matrix = np.zeros((self.slots[-1], self.parameters))
        for k, layer in enumerate(self.layers):
            own = matrix[self.slots[k] : self.slots[k + 1]]
            own[:, k] = 1
            if self.profiles and self.profiles[k] >= 0:
                first = (
                    self.parameters - self.depth_gammas + PROFILE_SPLINES * (1 + self.profiles[k])
                )
                centres = ((np.arange(layer.span) - 0.5) / layer.intervals).clip(0, 1)
                own[:, first : first + PROFILE_SPLINES] = profile_splines(centres)
        return sparse.csr_array(matrix)

    def by_slot(self, values: NDArray) -> NDArray:
        """From one value a layer, with the ones."""
        spans = [layer.span for layer in self.layers]
        return np.repeat(np.append(values, 1), [*spans, max(spans)])

    @property
    def spacing(self) -> float:
        """The finest of the layers that vary in time."""
        return self.spacing_of(self.finer)

    @property
    def stretch(self) -> float:
        return self.lattices[0].stretch

    def spacing_of(self, level: int) -> float:
        """The side of a square with the area of its cells, in degrees of latitude."""
        return self.lattices[level].squares.height * math.sqrt(self.stretch)

    def doubled(self, times: int) -> int:
        """The level at which the spacing has doubled so many times, or else the top one."""
        return min(self.finer + times, len(self.lattices) - 1)

    @property
    def ordering(self) -> SplineLattice:
        """By whose cells rows of one time are ordered."""
        return self.lattices[self.doubled(3)]

    def stencils(self, level: int, where: Coordinates) -> Stencils:
        """The knots of one level that reach some rows, each at its own depth."""
        depth = where.axes[:, 0] if self.column else None
        return self.lattices[level].locate(where.lon, where.lat, depth)

    def variances(self, theta: NDArray) -> NDArray[np.float64]:
        """Each layer's, at a typical place and time, where the amplitude is 1."""
        axes = [
            2 * (each.term not in STEPS) + (each.term in ("cycle", *TRANSIENT)) + (each.axis >= 0)
            for each in self.layers
        ]
        return np.exp(2 * theta[: len(axes)]) * OVERLAP ** np.array(axes)

    def gammas_at(self, where: Coordinates) -> tuple[NDArray[np.int32], NDArray]:
        """(row, term): the gammas that make the log amplitude, and their weights."""
        further = [self.harmonics[where.time.astype(np.int64) % 12]]
        further += [profile_splines(where.axes[:, 0])] if self.column else []
        weights = np.hstack(further, dtype=np.float32)
        numbers = self.amplitude_knots.size + np.arange(weights.shape[1], dtype=np.int32)
        index = np.tile(numbers, (len(weights), 1))
        if self.amplitude is None:
            return index, weights
        cell, knots, _ = found = self.amplitude.locate(where.lon, where.lat)
        near = np.searchsorted(self.amplitude_knots, knots).clip(max=self.amplitude_knots.size - 1)
        in_space = found.weights * (self.amplitude_knots[near] == knots)[cell]
        return np.hstack([near[cell], index], dtype=np.int32), np.hstack([in_space, weights])

    def to_arrays(self) -> Arrays:
        columns = zip(Layer._fields, zip(*self.layers, strict=True), strict=True)
        arrays = {f"layer_{name}": np.array(values) for name, values in columns}
        for level, lattice in enumerate(self.lattices):
            arrays |= {f"{level}.{name}": each for name, each in lattice.to_arrays().items()}
        arrays["carrier_level"] = np.array(self.carrier_level)
        arrays |= {"monthly": np.array(self.monthly), "epochs": self.epochs}
        arrays["yearly"] = np.array(self.yearly)
        arrays["most_resident"] = np.array(self.most_resident)
        arrays |= {"finer": np.array(self.finer), "profiles": np.array(self.profiles, np.int64)}
        return arrays | self.fields.to_arrays() | {"axes": np.array(self.axes, str)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, months: int, dates: bool) -> Self:
        def lattice(level: int | str) -> SplineLattice:
            parts = (name.partition(".") for name in arrays)
            own = {name: arrays[f"{level}.{name}"] for of, _, name in parts if of == str(level)}
            return SplineLattice.from_arrays(own)

        columns = (arrays[f"layer_{name}"].tolist() for name in Layer._fields)
        layers = [Layer(*row) for row in zip(*columns, strict=True)]
        lattices = [lattice(level) for level in range(max(each.level for each in layers) + 1)]
        basis = cls(
            layers=layers,
            lattices=lattices,
            fields=SdFields.from_arrays(arrays),
            months=months,
            dates=dates,
            axes=tuple(arrays["axes"].tolist()),
            carrier_level=int(arrays["carrier_level"]),
            monthly=bool(arrays.get("monthly", False)),
            epochs=arrays.get("epochs", np.zeros(0)),
            most_resident=int(arrays.get("most_resident", 0)),
            yearly=bool(arrays.get("yearly", False)),
            finer=int(arrays.get("finer", 0)),
        )
        if "amplitude_knots" not in arrays:
            return replace(basis, profiles=tuple(arrays["profiles"].tolist()))
        return replace(
            basis,
            profiles=tuple(map(_profile_until_format_4, layers)) if basis.column else (),
            amplitude=lattice("amplitude"),
            amplitude_knots=arrays["amplitude_knots"],
        )
