"""The single-lattice model's stored draws, as values at any place and time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws
from dpcmpi.models.dpc.lattice.definition import TREND
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.geometry.sites import Sites, convolve
from dpcmpi.models.dpc.lattice.setup.pilot import within_month
from dpcmpi.models.dpc.study.fitted import (
    KERNEL_MAPS,
    Extras,
    FieldDraws,
    FittedModel,
    MapDescription,
    OffsetDraws,
    Quantity,
    RowDraws,
    RowOffsets,
    stored_facts,
)
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.results.arrays import Arrays

_NOISE = ("noise_shapes", "knot_variance")
_OFFSETS = ("platform", "daily")


def _ellipse(xx: NDArray, yy: NDArray, xy: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Semi-major and semi-minor axes, and the major's angle in degrees, from a kernel's shape."""
    mean, half = (xx + yy) / 2, np.hypot(xx - yy, xy) / 2
    return (mean - half) ** -0.5, (mean + half) ** -0.5, np.degrees(np.arctan2(-xy, yy - xx)) / 2


@dataclass(kw_only=True)
class FittedLattice(FittedModel):
    """See `FittedModel`. The stored draws are those of `LatticeSampler.fields`."""

    lattice: Lattice
    pilot: NDArray[np.float64]
    draws: Draws | None = None
    """None until the chains have run."""

    def to_arrays(self) -> Arrays:
        return super().to_arrays() | self.lattice.to_arrays() | {"pilot": self.pilot}

    @classmethod
    def from_arrays(cls, arrays: Arrays, draws: Draws) -> Self:
        lattice = Lattice.from_arrays(arrays)
        return cls(lattice=lattice, pilot=arrays["pilot"], draws=draws, **stored_facts(arrays))

    def _stored(self, *names: str, most: int | None = None) -> Iterator[Arrays]:
        return self.draws.fields(names, most) if self.draws else iter(())

    @property
    def draw_count(self) -> int:
        return len(self.draws.field_files()) if self.draws else 0

    @property
    def draw_size(self) -> int:
        return self.lattice.knots * self.months

    def covers(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        return self.lattice.covers(lon, lat)

    def field_draws(
        self,
        lon: NDArray,
        lat: NDArray,
        *,
        depth: NDArray | None = None,
        weights: NDArray | None = None,
        area: NDArray | None = None,
        most: int | None = None,
    ) -> Iterator[FieldDraws]:
        sites, (centre, unit) = Sites(self.lattice, lon, lat), self.scale
        origin = centre * (np.ones(self.months) if weights is None else weights.sum(axis=0))
        for draw in self._stored("field", "coefficients", "mean_shapes", most=most):
            field = draw["field"] if weights is None else draw["field"] @ weights
            kernel = np.float64(unit) * sites.weights(draw["mean_shapes"])
            trend = draw["coefficients"][:, TREND]
            if area is None:
                field = convolve(sites.corners, kernel, field, origin)
                yield FieldDraws(field[None], (kernel * trend[sites.corners]).sum(axis=1)[None])
            else:
                shares = (kernel * area[:, None]).ravel()
                by_knot = np.bincount(sites.corners.ravel(), shares, self.lattice.knots)[None, None]
                yield FieldDraws(area.sum() * origin + by_knot @ field, by_knot @ trend)

    def _offsets(self, draw: Arrays) -> OffsetDraws:
        return OffsetDraws(*(np.float64(self.scale.unit) * draw[name][None] for name in _OFFSETS))

    def offset_draws(self, days: slice) -> Iterator[OffsetDraws]:
        for draws in map(self._offsets, self._stored(*_OFFSETS)):
            yield draws._replace(daily=draws.daily[:, days])

    def at_rows(self, rows: Coordinates, seen: bool = False) -> Callable[[Arrays], RowDraws]:
        """What evaluates one draw at these rows, whether it is stored or fresh."""
        sites, month = Sites(self.lattice, rows.lon, rows.lat), rows.time.astype(np.int32)
        (centre, unit), cycle = self.scale, np.zeros(month.size)
        if self.terms.dates:
            laid = sites.lay_out(month), sites.lay_out((rows.time % 1).astype(np.float32))
            cycle += within_month(sites.points, self.lattice.reach, self.pilot, *laid)[sites.place]
        entries, offsets = sites.corners.astype(np.intp) * self.months + month[:, None], None
        if self.terms.platform_offsets:
            offsets = RowOffsets(self.platform_days, rows.platform_day, seen)

        def evaluate(draw: Arrays) -> RowDraws:
            kernel, corners = sites.weights(draw["mean_shapes"]), draw["field"].take(entries)
            field = centre + unit * (np.einsum("rc,rc->r", kernel, corners) + cycle)
            variance = sites.average(*(draw[name] for name in _NOISE)).astype(np.float64)
            chance, extra, *offset_variances = draw["noise"][:, None]
            offset = offsets.offset(self._offsets(draw)) if offsets else np.zeros(1)
            if offsets and not seen:
                variance += offsets.variance(*offset_variances)
            return RowDraws(field[None], offset, unit**2 * variance, chance, unit**2 * extra)

        return evaluate

    def row_draws(
        self, rows: Coordinates, *, seen: bool = False, most: int | None = None
    ) -> Iterator[RowDraws]:
        stored = self._stored("field", "mean_shapes", "noise", *_NOISE, *_OFFSETS, most=most)
        return map(self.at_rows(rows, seen), stored)

    def extras(self, quantity: Quantity, base: tuple[int, int]) -> Extras:
        text = f"standard deviation of {quantity.name} about the smooth field"
        maps = {"unresolved_sd": MapDescription(text, quantity.units, True)} | KERNEL_MAPS
        return Extras(maps, self._structure)

    def summary(self) -> dict[str, Any]:
        return {"knots": self.lattice.knots}

    def _structure(self, lon: NDArray, lat: NDArray, depth: NDArray) -> dict[str, NDArray]:
        sites, totals = Sites(self.lattice, lon, lat), np.zeros((7, lon.size))
        for draw in self._stored("discount", "mean_shapes", *_NOISE):
            shape = [sites.average(sites.blending, each) for each in draw["mean_shapes"].T]
            major, minor, _ = _ellipse(*shape[1:])
            totals += [
                np.log(sites.average(*(draw[name] for name in _NOISE))),
                sites.average(sites.blending, draw["discount"]),
                np.sqrt(np.maximum(1 - (minor / major) ** 2, 0)),
                *shape,
            ]
        log_variance, discount, eccentricity, power, *matrix = totals / self.draw_count
        major, minor, angle = _ellipse(*matrix)
        return {
            "unresolved_sd": self.scale.unit * np.exp(log_variance / 2),  # the tail is long
            "discount": discount,
            "kernel_eccentricity": eccentricity,
            "kernel_angle": angle,
            "kernel_power": power,
            "kernel_major": major * self.lattice.squares.height,
            "kernel_minor": minor * self.lattice.squares.height,
        }
