"""The layered model with its stored draws, as products see it. A run keeps it in model.h5."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws, evenly
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.covariance import variances_at
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.definition import OFFSETS
from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.draws.field import Batch, Field, Training, offsets_of
from dpcmpi.models.dpc.layered.draws.monthly import MonthlyMeans
from dpcmpi.models.dpc.layered.draws.parameters import MONTHS_PER_DECADE
from dpcmpi.models.dpc.layered.draws.support import supported
from dpcmpi.models.dpc.layered.geometry.basis import Basis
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
from dpcmpi.models.dpc.study.records import Coordinates, Scale
from dpcmpi.results.arrays import Arrays, load_arrays

MAPPED_DRAWS = 320
"""The most that maps and averages rest on. Predictions use every stored draw."""


@dataclass(kw_only=True)
class FittedLayers(FittedModel):
    """The layers describe the values less the background, on the scale `own`."""

    batch: ClassVar[int] = LANES

    region: Region
    own: Scale
    background: Background | None
    basis: Basis
    where: Coordinates
    """Of the fitted rows, in strip order."""
    stored: Sequence[Path | Arrays] = ()

    def to_arrays(self) -> Arrays:
        arrays = super().to_arrays() | self.basis.to_arrays()
        arrays |= {f"row_{name}": each for name, each in self.where._asdict().items()}
        arrays |= {"region": np.array(self.region), "own_scale": np.array(self.own)}
        return arrays | (self.background.to_arrays() if self.background else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays, draws: Draws) -> Self:
        facts = stored_facts(arrays)
        return cls(
            **facts,
            region=Region(*arrays["region"].tolist()),
            own=Scale(*arrays["own_scale"].tolist()),
            background=Background.from_arrays(arrays),
            basis=Basis.from_arrays(arrays, facts["months"], facts["terms"].dates),
            where=Coordinates(*(arrays[f"row_{name}"] for name in Coordinates._fields)),
            stored=draws.field_files(),
        )

    @cached_property
    def training(self) -> Training:
        return Training(self.basis, self.where)

    @property
    def draw_count(self) -> int:
        return min(len(self.stored), MAPPED_DRAWS)

    @property
    def draw_size(self) -> int:
        return self.training.design.resident + self.where.time.size

    def _batches(self, most: int | None, *names: str) -> Iterator[tuple[int, Arrays]]:
        """How many lanes are draws of their own, and the arrays named."""
        chosen = evenly(self.stored, most)
        for first in range(0, len(chosen), LANES):
            some = chosen[first : first + LANES]
            draws = [load_arrays(each, names) if isinstance(each, Path) else each for each in some]
            lanes = draws + draws[-1:] * (LANES - len(draws))
            yield len(some), {name: np.stack([each[name] for each in lanes], -1) for name in names}

    def _whole(self, most: int | None) -> Iterator[tuple[int, Batch]]:
        for count, arrays in self._batches(most, *Batch._fields):
            weights = new_vectors(len(arrays["weights"]))
            weights[:] = arrays["weights"]
            yield count, Batch(**arrays)._replace(weights=weights)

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

    def field_draws(
        self,
        lon: NDArray,
        lat: NDArray,
        *,
        weights: NDArray | None = None,
        area: NDArray | None = None,
        most: int | None = None,
    ) -> Iterator[FieldDraws]:
        (centre, unit), nothing = self.own, np.zeros(lon.size, np.int64)
        means = MonthlyMeans(
            Field(self.training, Coordinates(lon, lat, np.zeros(lon.size), nothing))
        )
        baseline = centre + (
            self.background.monthly(lon, lat) if self.background else np.zeros((12, 1))
        )
        for count, batch in self._whole(min(most or MAPPED_DRAWS, MAPPED_DRAWS)):
            field, trend = (each[:count] for each in means.of(batch, baseline, unit))
            if area is not None:
                field, trend = np.einsum("p,dpm->dm", area, field)[:, None], (trend @ area)[:, None]
            yield FieldDraws(
                field if weights is None else field @ weights, trend * MONTHS_PER_DECADE
            )

    def _offsets(self, batch: Batch, count: int) -> OffsetDraws:
        sizes, found = (self.platforms.size + 1, self.platform_days.size), []
        for term, size in zip(OFFSETS, sizes, strict=True):
            found.append(values := np.zeros((count, size)))
            keys, offsets = offsets_of(self.training, term, batch)
            place = keys if term == "platform" else np.searchsorted(self.platform_days, keys)
            values[:, place] = self.own.unit * offsets[:, :count].T
        return OffsetDraws(*found)

    def offset_draws(self) -> Iterator[OffsetDraws]:
        return (self._offsets(batch, count) for count, batch in self._whole(MAPPED_DRAWS))

    def row_draws(
        self, rows: Coordinates, *, seen: bool = False, most: int | None = None
    ) -> Iterator[RowDraws]:
        order, (centre, unit) = np.argsort(rows.time, kind="stable"), self.own
        field, back = (
            Field(self.training, Coordinates._make(each[order] for each in rows)),
            np.argsort(order),
        )
        baseline = centre + (self.background.at(rows) if self.background else 0)
        terms = [layer.term for layer in self.basis.layers]
        offsets = (
            RowOffsets(self.platform_days, rows.platform_day, seen) if "platform" in terms else None
        )
        for count, batch in self._whole(most):
            source, at = field.take_up(batch)
            values = baseline + unit * field.evaluate(source, at)[back, :count].T
            offset, variance = np.zeros((1, 1)), at.unresolved[back, :count].T
            if offsets:
                spread = (
                    at.sd[terms.index(term) if term in terms else -1, :count, None]
                    for term in OFFSETS
                )
                offset = offsets.offset(self._offsets(batch, count))
                variance = variance + offsets.variance(*map(np.square, spread))
            chance, extra = batch.mixture[:, :count, None] * self.terms.outliers
            extra = extra * at.amplitude[back, :count].T ** 2
            yield RowDraws(values, offset, unit**2 * variance, chance, unit**2 * extra)

    def extras(self, quantity: Quantity) -> Extras:
        noise = f"standard deviation of {quantity.name} about the field"
        maps = {
            "supported": MapDescription("1 where data carry the climatology", "1", dims=("month",)),
            "unresolved_sd": MapDescription(noise, quantity.units, True),
        }
        layers = [
            {
                "term": each.term,
                "spacing": None if each.term in OFFSETS else self.basis.spacing * 2**each.level,
            }
            | {"days": round(each.months * 365.25 / 12, 1) or None}
            for each in self.basis.layers
        ]
        summary = {"knots": sum(map(len, self.training.knots[: -len(OFFSETS)])), "layers": layers}
        return Extras(maps | KERNEL_MAPS, self._structure, summary)

    def supported(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        return supported(self.training, lon, lat)

    def _structure(self, lon: NDArray, lat: NDArray) -> dict[str, NDArray]:
        """The kernels' maps describe the finest layer's splines, which are the same everywhere."""
        theta = np.hstack([each["theta"][:, :count] for count, each in self._batches(64, "theta")])
        typical = np.repeat(theta.mean(axis=1, keepdims=True), LANES, axis=1)
        at = variances_at(typical, len(self.basis.layers), self.basis.gammas_at(lon, lat))
        reach = 1.5 * self.basis.spacing
        fixed = {"discount": 1, "kernel_power": 2, "kernel_major": reach, "kernel_minor": reach}
        return {name: np.full(lon.size, fixed.get(name, 0.0)) for name in KERNEL_MAPS} | {
            "supported": self.supported(lon, lat),
            "unresolved_sd": self.own.unit * np.sqrt(at.unresolved[:, 0]),
        }
