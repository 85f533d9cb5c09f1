"""What products ask of a fitted model: a few facts, and draws at given places and times.

Draws come in batches with a leading axis of draws. Those of the field are in the data's units, and
those of rows and offsets are as the model's `transform` leaves them. No method is collective, and
none gives a result that depends on which other places or rows are asked for.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.geo.land import SeaMask
from dpcmpi.models.dpc.study.axes import Setting
from dpcmpi.models.dpc.study.calendar import ANY_GAP, LONGEST_GAP, mapped_months
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.records import Coordinates, Scale, coordinates_of
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.models.dpc.study.transform import Transform
from dpcmpi.results.arrays import Arrays

_PLAIN = ("first_year", "months", "error_variance", "platforms", "month_counts")


class Quantity(NamedTuple):
    """The name and the units, if known, of what is mapped."""

    name: str
    units: str | None

    @property
    def per_decade(self) -> str | None:
        return self.units and f"{self.units}/(10 year)"


class FieldDraws(NamedTuple):
    """A batch of draws of the smooth field."""

    field: NDArray[np.floating]
    """(draw, place, month): monthly means, or their weighted sums."""
    trend: NDArray[np.floating]
    """(draw, place): per decade; zero without that term."""


def centred(
    draws: Callable[[], Iterable[FieldDraws]], mean: FieldDraws | None
) -> Iterator[FieldDraws]:
    """Batches of draws, shifted so that they average to a known mean, if there is one.

    They are asked for twice, so that they need not all be in memory.
    """
    if mean is None:
        yield from draws()
        return
    totals, count = [np.zeros(part.shape) for part in mean], 0
    for batch in draws():
        count += len(batch.field)
        for total, part in zip(totals, batch, strict=True):
            total += part.sum(axis=0, dtype=np.float64)
    shifts = [known - total / count for known, total in zip(mean, totals, strict=True)]
    for batch in draws():
        pairs = zip(batch, shifts, strict=True)
        yield FieldDraws._make(part + shift.astype(part.dtype) for part, shift in pairs)


class RowDraws(NamedTuple):
    """A batch of draws of what observations depend on. Each part broadcasts to (draw, row).

    value ~ N(field + offset, variance + its error variance), and with `outlier_probability` the
    variance is `outlier_variance` more.
    """

    field: NDArray[np.floating]
    """(draw, row), at each row's own date."""
    offset: NDArray[np.floating]
    variance: NDArray[np.floating]
    """Of all that the field leaves unresolved, and of any offset that is not in `offset`."""
    outlier_probability: NDArray[np.floating]
    outlier_variance: NDArray[np.floating]


class OffsetDraws(NamedTuple):
    """A batch of draws of the offsets."""

    platform: NDArray[np.floating]
    """(draw, platform + 1). The first is that of the rows that name no platform."""
    daily: NDArray[np.floating]
    """(draw, platform-day), in the order of `FittedModel.platform_days`."""


class MapDescription(NamedTuple):
    """A variable of the atlas."""

    long_name: str
    units: str | None
    difference: bool = False
    dims: tuple[str, ...] = ()
    """Before latitude and longitude: none, "month" or "time"."""


KERNEL_MAPS = {
    "discount": MapDescription("discount factor of the seasonal cycle", "1"),
    "kernel_eccentricity": MapDescription("eccentricity of the kernel", "1"),
    "kernel_angle": MapDescription(
        "angle of the kernel's long axis, anticlockwise from east", "degree"
    ),
    "kernel_power": MapDescription("exponent of the kernel", "1"),
    "kernel_major": MapDescription("semi-major axis of the kernel", "degree"),
    "kernel_minor": MapDescription("semi-minor axis of the kernel", "degree"),
}


class Extras(NamedTuple):
    """What a model adds to atlas.nc."""

    maps: dict[str, MapDescription]
    at: Callable[[NDArray, NDArray, NDArray], dict[str, NDArray]]
    """Those maps at some longitudes, latitudes and depths, which make the last axis."""


@dataclass(kw_only=True)
class FittedModel(ABC):
    """A model with its stored draws. `most` thins the draws evenly over the chains."""

    batch: ClassVar[int] = 1
    """The most draws in a batch, by which products size their blocks."""

    terms: Terms
    sea: SeaMask
    first_year: int
    months: int
    scale: Scale
    """Its unit is the standard one: about the size of a typical misfit."""
    error_variance: float
    """The mean over the rows, in standard units, for a new row that states none."""
    platforms: NDArray[np.str_]
    platform_days: NDArray[np.int64]
    """Those of the fit's rows, ascending. Empty without offsets."""
    month_counts: NDArray[np.int64]
    transform: Transform = field(default_factory=Transform)
    setting: Setting = field(default_factory=Setting)
    tails: Tails = field(default_factory=Tails)
    longest_gap: int = LONGEST_GAP
    calibration: dict[str, Any] | None = None
    """That of the summary, where a fit has just checked it."""

    @property
    def depths(self) -> NDArray[np.float64]:
        """Those that a water column maps. None for a single level."""
        return np.array(self.setting.depths, np.float64)

    def at_depth(self, depth: float) -> Self:
        """A water column as a single level: that which is meant where no depth is given."""
        level = copy.copy(self)
        level.setting = self.setting._replace(level=depth)
        return level

    def coordinates(self, frame: pd.DataFrame) -> Coordinates:
        """Of rows within the period."""
        return coordinates_of(frame, self.first_year, self.platforms, self.setting.axes)

    def has_covariates(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        """Which places have, in every month, a value on each of the gridded axes."""
        found = np.ones(lon.shape, bool)
        for axis in (each for each in self.setting.axes if each.grid):
            for part in np.array_split(np.arange(lon.size), lon.size // 20_000 + 1):
                values = axis.on_maps(lon.flat[part], lat.flat[part], self.months)
                found.flat[part] &= np.isfinite(values).all(axis=0)
        return found

    def above_bed(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None = None
    ) -> NDArray[np.bool_]:
        """True at the surface, and wherever the sea bed is not known. Arguments broadcast."""
        deep = np.asarray(self.setting.level if depth is None else depth)
        bed = np.full(lon.shape, np.nan)
        if self.setting.bed:
            bed = self.setting.bed.at(lon.ravel(), lat.ravel()).reshape(lon.shape)
        return ~(deep > np.maximum(bed, 0))

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The 15th of every month."""
        months = np.datetime64(f"{self.first_year:04d}-01") + np.arange(self.months)
        return months.astype("datetime64[D]") + 14

    @property
    def mapped_months(self) -> NDArray[np.bool_]:
        """The calendar months that can be mapped."""
        mapped = mapped_months(self.month_counts, self.terms.seasons, self.longest_gap)
        return mapped | self.terms.yearly

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those of the entries of its vector parameters."""
        return {}

    @property
    @abstractmethod
    def draw_count(self) -> int:
        """How many draws are stored."""

    @property
    @abstractmethod
    def draw_size(self) -> int:
        """About how many numbers make one draw: the cost of reading it."""

    @abstractmethod
    def covers(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        """Which places the model can be asked about."""

    @abstractmethod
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
        """Every month's mean field at some places, and the trend.

        `weights`, (month, k), turns the months into k weighted sums. `area`, a weight for each
        place, turns the places into one weighted sum. In a water column each place may have its
        own `depth`; it is quickest if those of one position follow each other.

        With neither, a batch may be overwritten by the next.
        """

    @abstractmethod
    def row_draws(
        self, rows: Coordinates, *, seen: bool = False, most: int | None = None
    ) -> Iterator[RowDraws]:
        """For new rows or, if `seen`, for some of those that were fitted. See `RowOffsets`."""

    @property
    def knows_mean(self) -> bool:
        """Whether it has the field's mean more exactly than as the average of its draws."""
        return False

    def field_mean(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None = None
    ) -> FieldDraws | None:
        """As one draw, if it `knows_mean`."""
        return None

    def row_mean(self, rows: Coordinates) -> RowDraws | None:
        """That of the field and the offsets at new rows, as one draw, if it has one."""
        return None

    @abstractmethod
    def offset_draws(self, days: slice) -> Iterator[OffsetDraws]:
        """With some of the `platform_days`. Asked only of a model with platform offsets."""

    @abstractmethod
    def extras(self, quantity: Quantity, base: tuple[int, int]) -> Extras:
        """The model's own maps, for a climatology of the years of `base`."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The model's own keys of summary.json."""

    def supported(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None, years: tuple[int, int]
    ) -> NDArray[np.bool_] | None:
        """(calendar month, place): where data carry the years' means, if the model can tell."""
        return None

    def anomaly_supported(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None
    ) -> NDArray[np.bool_] | None:
        """(month, place): where the month's own data carry it, if the model can tell."""
        return None

    def to_arrays(self) -> Arrays:
        """The facts, for model.h5. A model adds its own."""
        return {name: np.asarray(getattr(self, name)) for name in _PLAIN} | {
            "scale": np.array(self.scale),
            "voyages": self.platform_days,
            "longest_gap": np.array(self.longest_gap),
            "terms": np.array([name for name in Terms._fields if getattr(self.terms, name)], str),
            **self.sea.to_arrays(),
            **self.transform.to_arrays(),
            **self.setting.to_arrays(),
        }


def stored_facts(arrays: Arrays) -> dict[str, Any]:
    """The inverse of `FittedModel.to_arrays`, as keywords."""
    return {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN} | {
        "scale": Scale(*arrays["scale"].tolist()),
        "platform_days": arrays["voyages"],
        "terms": Terms(*(name in arrays["terms"] for name in Terms._fields)),
        "sea": SeaMask.from_arrays(arrays),
        "transform": Transform.from_arrays(arrays),
        "setting": Setting.from_arrays(arrays),
        "longest_gap": int(arrays.get("longest_gap", ANY_GAP)),  # formats 1 and 2 mapped any gap
        "tails": Tails(*map(float, arrays.get("tails", ()))),
    }


class RowOffsets:
    """A platform or platform-day that the fit saw gives a row its offset; any other, its variance.

    The fit's rows that name no platform share one offset, which says nothing of a new such row.
    """

    def __init__(self, fitted_days: NDArray, platform_day: NDArray, seen: bool) -> None:
        self._platform = platform_of(platform_day)
        self._day = np.searchsorted(fitted_days, platform_day).clip(max=fitted_days.size - 1)
        self._known_platform = (self._platform > 0) | seen
        self._known_day = (fitted_days[self._day] == platform_day) & self._known_platform

    def offset(self, draws: OffsetDraws) -> NDArray:
        """(draw, row)"""
        platform, daily = draws.platform[:, self._platform], draws.daily[:, self._day]
        return self._known_platform * platform + self._known_day * daily

    def variance(self, platform_variance: Any, daily_variance: Any) -> NDArray:
        """Of the offsets that are unknown. The arguments are numbers, or (draw, 1)."""
        return ~self._known_platform * platform_variance + ~self._known_day * daily_variance
