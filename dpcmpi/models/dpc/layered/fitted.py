"""The layered model with its stored draws, as products see it. A run keeps it in model.h5."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws, evenly
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.algebra.variances import Amplitudes, Variances
from dpcmpi.models.dpc.layered.definition import OFFSETS, STEPS
from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.draws.effects import effect
from dpcmpi.models.dpc.layered.draws.field import (
    AT_ROWS,
    ERRORS,
    Batch,
    Field,
    OnDemand,
    offsets_of,
    steps_of,
    variances_anywhere,
)
from dpcmpi.models.dpc.layered.draws.kernels import KERNEL_SHAPE, kernel_shape
from dpcmpi.models.dpc.layered.draws.mean import PosteriorMean
from dpcmpi.models.dpc.layered.draws.monthly import MonthlyMeans
from dpcmpi.models.dpc.layered.draws.parameters import MONTHS_PER_DECADE, layer_labels
from dpcmpi.models.dpc.layered.draws.profile import MEAN_SPLINES, Profile
from dpcmpi.models.dpc.layered.draws.support import anomaly_supported, supported
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.draws.variogram import variograms
from dpcmpi.models.dpc.layered.draws.years import unsurveyed_shifts
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.study.axes import on_maps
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
    centred,
    stored_facts,
)
from dpcmpi.models.dpc.study.records import Coordinates, Scale
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.results import pieces
from dpcmpi.results.arrays import Arrays

CACHED_BYTES = 400e6
"""Stored draws stay in memory if they take no more."""
SomeDraws = TypeVar("SomeDraws", FieldDraws, RowDraws)


def read_draw(draw: Path | Arrays, names: Sequence[str]) -> Arrays:
    return pieces.load(draw, names) if isinstance(draw, Path) else draw


def _side_by_side(arrays: Sequence[pieces.Indexed]) -> OnDemand:
    return OnDemand(len(arrays[0]), lambda numbers: np.stack([x[numbers] for x in arrays], -1))


def _average(batches: Iterable[SomeDraws]) -> SomeDraws:
    """Over the draws of batches of one size, as one draw."""
    means = []
    for batch in batches:
        means.append([part.mean(axis=0, keepdims=True) for part in batch])
    return type(batch)(*(np.mean(part, axis=0) for part in zip(*means, strict=True)))


@dataclass(kw_only=True)
class FittedLayers(FittedModel):
    """The layers describe the values as `scaling.on_own_scale` leaves them."""

    batch: ClassVar[int] = LANES

    region: Region
    own: Scale
    background: Background | None
    profile: Profile | None
    training: Training
    scatter: float = 0.0
    """The variance of a row about the mean of its repeats: see `repeats`."""
    stored: Sequence[Path | Arrays] = ()
    mean: PosteriorMean | None = None
    held: Sequence[int] = ()
    """The sds that the chains held, as indices of theta, where a fit has just found them."""

    @property
    def basis(self) -> Basis:
        return self.training.basis

    def to_arrays(self) -> Arrays:
        arrays = super().to_arrays() | self.basis.to_arrays() | self.training.to_arrays()
        arrays |= {"region": np.array(self.region), "own_scale": np.array(self.own)}
        arrays |= {"tails": np.array(self.tails), "scatter": np.array(self.scatter)}
        arrays |= {"profile": np.concatenate(self.profile)} if self.profile else {}
        arrays |= self.mean.to_arrays() if self.mean else {}
        return arrays | (self.background.to_arrays() if self.background else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays, draws: Draws) -> Self:
        facts = stored_facts(arrays)
        basis = Basis.from_arrays(arrays, facts["months"], facts["terms"].dates)
        return cls(
            **facts,
            region=Region(*arrays["region"].tolist()),
            own=Scale(*arrays["own_scale"].tolist()),
            background=Background.from_arrays(arrays),
            profile=Profile(*np.split(arrays["profile"], [MEAN_SPLINES]))
            if "profile" in arrays
            else None,
            training=Training.from_arrays(arrays, basis),
            scatter=float(arrays.get("scatter", 0)),
            stored=draws.field_files(),
            mean=PosteriorMean.from_arrays(arrays),
        )

    @property
    def draw_count(self) -> int:
        return len(self.stored)

    @property
    def draw_size(self) -> int:
        return self.training.design.resident + self.training.size

    @cached_property
    def _cache(self) -> dict[int, Arrays]:
        return {}

    def _draw(self, number: int) -> Arrays:
        if number in self._cache:
            return self._cache[number]
        draw = read_draw(self.stored[number], Batch._fields)
        if 4 * self.draw_size * self.draw_count <= CACHED_BYTES:
            self._cache[number] = draw
        return draw

    def _batches(self, most: int | None = None) -> Iterator[tuple[int, Batch]]:
        """With how many of each one's lanes are draws of their own."""
        chosen = evenly(range(self.draw_count), most)
        for first in range(0, len(chosen), LANES):
            draws = [self._draw(number) for number in chosen[first : first + LANES]]
            lanes = draws + draws[-1:] * (LANES - len(draws))
            short = (np.stack([each[name] for each in lanes], -1) for name in Batch._fields[:3])
            long = (_side_by_side([each[name] for each in lanes]) for name in Batch._fields[3:])
            yield len(draws), Batch._make([*short, *long])

    def _thetas(self, most: int | None = None) -> NDArray[np.float64]:
        """(parameter, draw)"""
        return np.hstack([batch.theta[:, :count] for count, batch in self._batches(most)])

    def _mean_batches(self) -> Iterator[tuple[int, Batch]]:
        assert self.mean is not None
        return ((LANES, batch) for batch in self.mean.batches(self.training))

    def covers(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        """The region, and a margin of one spacing."""
        (west, east, south, north), margin = self.region, self.basis.spacing
        x = self.region.unwrap(lon)
        return (
            (x >= west - margin)
            & (x <= east + margin)
            & (lat >= south - margin)
            & (lat <= north + margin)
        )

    def _places(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None
    ) -> tuple[Coordinates, list[NDArray]]:
        """With their positions on the further axes by month. One that is not known is midway."""
        depth = np.full(lon.size, self.setting.level) if depth is None else depth
        axes = [
            np.nan_to_num(x, nan=0.5)
            for x in on_maps(self.setting.axes, lon, lat, depth, self.months)
        ]
        first = np.reshape([each[0] for each in axes], (len(axes), lon.size)).T
        return Coordinates.of_places(lon, lat, first), axes

    def _scale(self, where: Coordinates) -> tuple[NDArray, NDArray]:
        """Each row's centre, less any background, and its unit."""
        mean, spread = (
            self.profile.at(where.axes[:, 0]) if self.profile else (0, np.ones(where.lon.size))
        )
        return mean + spread * self.own.centre, spread * self.own.unit

    def _sd_about_the_mean(self, theta: NDArray, at: Variances) -> NDArray:
        """(lane, place, calendar month): the sd of an observation about its month's mean field."""
        layers = self.basis.layers
        months, local = np.array([[each.months, each.local] for each in layers]).T
        lost = (months > 0) * (1 - months / np.hypot(months, np.pi**-0.5))  # to the month's mean
        lost[[each.term in OFFSETS for each in layers]] = 1
        lost[[each.stepped or each.term == "regional" for each in layers]] = 0
        variances = np.array([self.basis.variances(each) for each in theta.T]) * lost
        wide, near = ((variances * share).sum(axis=1) for share in (1 - local, local))
        scaled, seasons = (at.unresolved + near * at.amplitude**2).T, self.basis.seasons(theta)[1].T
        return np.sqrt(
            self.scatter + wide[:, None, None] + scaled[:, :, None] * seasons[:, None] ** 2
        )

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
        """Sums over all the draws are centred on the posterior mean."""
        evaluate = self._monthly_means(lon, lat, depth, weights, area)
        draws = map(evaluate, self._batches(most))
        is_whole = most is None or most >= self.draw_count
        if (weights is None and area is None) or not (is_whole and self.knows_mean):
            return draws
        sampled = FieldDraws._make(map(np.concatenate, zip(*draws, strict=True)))
        return centred(lambda: [sampled], _average(map(evaluate, self._mean_batches())))

    @property
    def knows_mean(self) -> bool:
        """Under a logarithm the mean of the coefficients does not give that of the field."""
        return self.mean is not None and not self.transform

    def field_mean(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None = None
    ) -> FieldDraws | None:
        if not self.knows_mean:
            return None
        return _average(map(self._monthly_means(lon, lat, depth), self._mean_batches()))

    @property
    def _has_fixed_years(self) -> bool:
        return isinstance(self.transform, LogLink) and self.terms.yearly and self.terms.anomalies

    def _monthly_means(
        self,
        lon: NDArray,
        lat: NDArray,
        depth: NDArray | None,
        weights: NDArray | None = None,
        area: NDArray | None = None,
    ) -> Callable[[tuple[int, Batch]], FieldDraws]:
        places, axes = self._places(lon, lat, depth)
        means = MonthlyMeans(self.training, places, axes)
        baseline, unit = self._scale(places)
        if self.background:
            baseline = baseline + self.background.monthly(places)

        def evaluate(counted: tuple[int, Batch]) -> FieldDraws:
            count, batch = counted
            field, trend, at = means.of(batch, baseline, unit)
            if self._has_fixed_years:
                shifts = unsurveyed_shifts(self.training, batch).T.repeat(12, axis=1)
                field += unit[:, None] * shifts[:, None]
            if self.transform:
                sd = (unit[:, None] * self._sd_about_the_mean(batch.theta, at)).reshape(
                    trend.size, 12
                )
                slopes = self.transform.to_means(field.reshape(trend.size, -1), sd)
                trend *= slopes.reshape(trend.shape)
            field, trend = field[:count], trend[:count]
            if area is not None:
                field, trend = np.einsum("p,dpm->dm", area, field)[:, None], (trend @ area)[:, None]
            field = field if weights is None else field @ weights
            return FieldDraws(field, trend * MONTHS_PER_DECADE)

        return evaluate

    def _offsets(
        self, batch: Batch, count: int, days: NDArray, terms: Sequence[str]
    ) -> OffsetDraws:
        """For some of the fitted platform-days, whose offset is the sum of the `terms`."""
        platform, day = np.zeros((self.platforms.size + 1, LANES)), np.zeros((days.size, LANES))
        for number, layer in enumerate(self.basis.layers):
            if layer.term == "platform":
                fitted = self.training.knots[self.basis.level_of(layer)]
                platform[fitted] = steps_of(self.training, number, fitted, batch)
        for term in terms:
            day += sum(offsets_of(self.training, term, days, batch))
        return OffsetDraws(*(self.own.unit * each[:, :count].T for each in (platform, day)))

    def offset_draws(self, days: slice) -> Iterator[OffsetDraws]:
        for count, batch in self._batches():
            yield self._offsets(batch, count, self.platform_days[days], ("daily", "drift"))

    def row_draws(
        self, rows: Coordinates, *, seen: bool = False, most: int | None = None
    ) -> Iterator[RowDraws]:
        return self._at_rows(rows, seen, self._batches(most))

    def row_mean(self, rows: Coordinates) -> RowDraws | None:
        if self.mean is None:
            return None
        return _average(self._at_rows(rows, False, self._mean_batches()))

    def _at_rows(
        self, rows: Coordinates, seen: bool, batches: Iterable[tuple[int, Batch]]
    ) -> Iterator[RowDraws]:
        rows = rows._replace(time=self.basis.timed(rows.time))
        order = np.lexsort((rows.lat, rows.lon, rows.time))
        field, back = Field(self.training, rows.subset(order), steps=AT_ROWS), np.argsort(order)
        baseline, unit = self._scale(rows)
        baseline = baseline + (self.background.at(rows) if self.background else 0)
        terms = np.array([layer.term for layer in self.basis.layers])
        is_error = np.isin(terms, ERRORS)
        offsets = None
        if "platform" in terms:
            nearest = np.unique(np.searchsorted(self.platform_days, rows.platform_day))
            days = self.platform_days[nearest.clip(max=self.platform_days.size - 1)]
            offsets = RowOffsets(days, rows.platform_day, seen)
        for count, batch in batches:
            source, at = field.take_up(batch)
            values = baseline + unit * field.evaluate(source, at, ~is_error)[back, :count].T
            if self._has_fixed_years:
                year = rows.time.astype(np.intp) // 12
                values += unit * unsurveyed_shifts(self.training, batch)[year, :count].T
            offset, variance = np.zeros((1, 1)), at.unresolved[back, :count].T + self.scatter
            if offsets:
                squares = np.exp(2 * batch.theta[: terms.size, :count])
                unknown = (
                    squares[np.isin(terms, some)].sum(axis=0)[:, None]
                    for some in (("platform", "drift"), ("daily",))
                )
                offset = offsets.offset(self._offsets(batch, count, days, ["daily"]))
                offset = offset * (unit / self.own.unit)
                variance = variance + offsets.variance(*unknown)
            if is_error.any():
                offset = offset + unit * field.evaluate(source, at, is_error)[back, :count].T
            chance, extra = batch.mixture[:, :count, None] * self.terms.outliers
            if self.scatter:  # outliers stayed apart, while the other rows were averaged
                chance = chance * self.training.size / self.month_counts.sum()
            extra = extra * at.amplitude[back, :count].T ** 2
            yield RowDraws(values, offset, unit**2 * variance, chance, unit**2 * extra)

    def extras(self, quantity: Quantity, base: tuple[int, int]) -> Extras:
        name, units = (f"log {quantity.name}", "1") if self.transform else quantity
        maps = {
            "supported": MapDescription("1 where data carry the climatology", "1", dims=("month",)),
            "anomaly_supported": MapDescription(
                "1 where the month's own data carry the anomaly", "1", dims=("time",)
            ),
            "unresolved_sd": MapDescription(
                f"standard deviation of {name} about the field", units, True
            ),
        }
        maps |= {name: KERNEL_MAPS[name] for name in KERNEL_SHAPE}
        return Extras(maps, partial(self._structure, base))

    @property
    def labels(self) -> dict[str, list[str]]:
        return {"layer_sd": layer_labels(self.basis, [axis.name for axis in self.setting.axes])}

    def summary(self) -> dict[str, Any]:
        axes = self.setting.axes
        layers = [
            {
                "term": self.basis.term_of(each),
                "spacing": None if each.term in STEPS else self.basis.spacing_of(each.level),
                "days": round(each.months * 365.25 / 12, 1) or None,
            }
            | (
                {"axis": axes[each.axis].name, "intervals": each.intervals}
                if each.intervals
                else {}
            )
            for each in self.basis.layers
        ]
        effects = {
            axis.name: effect(self.training, k, axis, self._batches(), self.own.unit)
            for k, axis in enumerate(axes)
            if axis.kind != "depth"
        }
        found: dict[str, Any] = {
            "knots": sum(map(len, self.training.knots[: len(self.basis.lattices)]))
        }
        names = [f"layer_sd[{label}]" for label in self.labels["layer_sd"]] + ["noise_sd"]
        thetas = self._thetas().T
        found |= {
            "transform": self.transform.summary(),
            "layers": layers,
            "held": [names[k] for k in self.held],
            "variogram": variograms(self.training, thetas, self.own.unit),
        }
        return found | {"effects": effects} if effects else found

    def supported(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None, years: tuple[int, int]
    ) -> NDArray[np.bool_]:
        first, last = (year - self.first_year for year in years)
        months = range(12 * first, 12 * (last + 1))
        return supported(self.training, self._places(lon, lat, depth)[0], months)

    def anomaly_supported(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None
    ) -> NDArray[np.bool_]:
        return anomaly_supported(self.training, self._places(lon, lat, depth)[0])

    def _structure(
        self, base: tuple[int, int], lon: NDArray, lat: NDArray, depth: NDArray
    ) -> dict[str, NDArray]:
        theta = self._thetas(64)
        typical = np.repeat(theta.mean(axis=1, keepdims=True), LANES, axis=1)
        plain = self.basis.seasons(typical)[0]
        places = self._places(lon, lat, depth)[0]
        at = variances_anywhere(self.training, plain, Amplitudes(self.basis, places))
        return kernel_shape(self.basis, lat) | {
            "supported": self.supported(lon, lat, depth, base),
            "anomaly_supported": anomaly_supported(self.training, places),
            "unresolved_sd": self._scale(places)[1] * np.sqrt(at.unresolved[:, 0] + self.scatter),
        }
