"""Options of the questions that a finished run answers, and of cross-validation.

Each class's docstring is its command's help.
"""

import math
import os
import re
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.observations.options import Selection
from dpcmpi.options import Options, option

GROUP = "Question"
FOLDS = "Cross-validation"

Box = tuple[float, float, float, float]
Years = tuple[int, int]
Place = tuple[float, float]
Layer = tuple[float, float]


class InRegion(Options):
    region: Box | None = option(
        None, "Bounds in degrees east and north. Default: the run's.", GROUP, "W E S N"
    )

    @model_validator(mode="after")
    def _check_region(self) -> Self:
        Selection.parse({"region": self.region})
        return self


class OnGrid(InRegion):
    resolution: float | None = option(
        None, "Step of the output grid. Default: the run's.", GROUP, "DEG", gt=0
    )


class InMonths(Options):
    months: str | None = option(
        None,
        "The months to use, such as 7 or 6,7,8. A list like 12,1,2 is one season. Default: all.",
        GROUP,
        "LIST",
    )

    @field_validator("months", mode="before")
    @classmethod
    def _spell_months(cls, months: Any) -> str | None:
        if months is None:
            return None
        text = ",".join(map(str, months)) if isinstance(months, list | tuple | range) else months
        parts = re.split(r"[,\s]+", str(text).strip())
        if not all(re.fullmatch(r"0?[1-9]|1[0-2]", part) for part in parts):
            raise ValueError("list months by number from 1 to 12, such as 6,7,8")
        return ",".join(dict.fromkeys(str(int(part)) for part in parts))


class OverYears(Options):
    period: Years | None = option(
        None, "First and last year. Default: the run's base period.", GROUP, "FIRST LAST"
    )


class WithBase(Options):
    base_period: Years | None = option(
        None,
        "Years over which the climatology is averaged. Default: the run's.",
        GROUP,
        "FIRST LAST",
    )


class AtDepth(Options):
    depth: float | None = option(
        None, "In a water column, the depth. Default: the shallowest.", GROUP, "M"
    )


class AtDepths(Options):
    depth: float | None = option(
        None, "In a water column, only this depth. Default: every mapped one.", GROUP, "M"
    )


class InArea(InRegion):
    polygon: str | None = option(
        None, "GeoJSON polygons, of which each feature is an area.", GROUP, "FILE"
    )
    mask: str | None = option(
        None, "A netCDF map, FILE or FILE:VARIABLE, that is 0 outside the area.", GROUP, "FILE"
    )

    @field_validator("polygon", "mask", mode="before")
    @classmethod
    def _spell_path(cls, path: Any) -> Any:
        return os.fspath(path) if isinstance(path, os.PathLike) else path

    @model_validator(mode="after")
    def _check_area(self) -> Self:
        if sum(each is not None for each in (self.region, self.polygon, self.mask)) > 1:
            raise ValueError("give only one of --region, --polygon and --mask")
        return self


class Holding(Options):
    hold: dict[str, float] = option(
        {}, "Give a covariate one value everywhere. Repeatable.", GROUP, "NAME=X"
    )


class ThroughTime(WithBase, InMonths):
    annual: bool = option(False, "One value a year or a season, not one a month.", GROUP)
    anomaly: bool = option(False, "Subtract the climatology.", GROUP)


class Beyond(Options):
    above: float | None = option(None, "A threshold that the field is to be above.", GROUP, "X")
    below: float | None = option(None, "A threshold that the field is to be below.", GROUP, "X")

    @property
    def has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The values between which the field is to lie."""
        low = -math.inf if self.above is None else self.above
        high = math.inf if self.below is None else self.below
        return low, high

    @property
    def condition(self) -> str:
        """Such as "above 4 and below 8"."""
        limits = {"above": self.above, "below": self.below}
        return " and ".join(f"{side} {x:g}" for side, x in limits.items() if x is not None)

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.limits[0] >= self.limits[1]:
            raise ValueError(f"no value is {self.condition}; ask for each side by itself")
        return self


class OverArea(Holding, AtDepth, ThroughTime, InArea):
    grid: str | None = option(
        None,
        "The area as a table of cells: lon, lat, area_km2, and a column for each covariate.",
        GROUP,
        "CELLS.csv",
    )
    between: Layer | None = option(
        None, "In a water column, the water between two depths.", GROUP, "TOP BOTTOM"
    )

    @model_validator(mode="after")
    def _check_layer(self) -> Self:
        if self.between and self.depth is not None:
            raise ValueError("give only one of --depth and --between")
        if self.between and self.between[0] >= self.between[1]:
            raise ValueError("--between takes the shallower depth and then the deeper, in metres")
        return self


class AreaMeanOptions(OverArea):
    """The area-weighted mean through time, its least-squares slope, and the trend term.

    Example: dpcmpi area-mean run --region -71 -66 41 44 --annual --anomaly -o series.csv

    Example: dpcmpi area-mean column --between 0 200 --annual
    """


class TotalOptions(Beyond, OverArea):
    """The integral over an area through time, with its CV and its centre of gravity.

    It is in the data's units times km2, so a density in kg/km2 gives kg. With --above or --below
    it is the area, in km2, in which the field is beyond that value.

    Example: dpcmpi total run --grid cells.csv --annual -o index.csv

    Example: dpcmpi total run --below 10 --annual --months 6,7,8,9 -o cold-pool.csv
    """


class OfMaps(Holding, OnGrid, InArea):
    period: Years | None = option(
        None, "First and last year of the maps. Default: all.", GROUP, "FIRST LAST"
    )


class ExceedanceOptions(Beyond, AtDepth, ThroughTime, OfMaps):
    """Write maps of the probability that each month's field is above or below a value.

    Example: dpcmpi exceedance run --above 20 -o warm.nc

    Example: dpcmpi exceedance run --anomaly --above 1.5 --period 2012 2012 -o heatwave.nc
    """

    @model_validator(mode="after")
    def _check_threshold(self) -> Self:
        if not self.has_threshold:
            raise ValueError("give a threshold, as --above X or --below X")
        return self


class TransectOptions(AtDepths, InMonths, OverYears):
    """The mean field along a line that is straight in longitude and latitude.

    A water column gives a section through its depths.

    Example: dpcmpi transect run --start -75 30 --end -60 45 --months 1 -o transect.csv
    """

    start: Place = option(..., "Where the line starts.", GROUP, "LON LAT")
    end: Place = option(..., "Where the line ends.", GROUP, "LON LAT")
    points: int = option(100, "Number of points along it.", GROUP, "N", ge=2, le=100_000)


class ProfileOptions(InMonths, OverYears):
    """The mean field down a water column at one place.

    Example: dpcmpi profile column --at -121 32.5 --months 7,8,9
    """

    at: Place = option(..., "The place.", GROUP, "LON LAT")


class SeasonalCycleOptions(AtDepth, OverYears):
    """The twelve monthly means at one place.

    Example: dpcmpi seasonal-cycle run --at -68.5 42.5
    """

    at: Place = option(..., "The place.", GROUP, "LON LAT")


class DifferenceOptions(AtDepth, InMonths, OnGrid):
    """The mean of one period less that of another, as a map and over the area.

    Example: dpcmpi difference run --before 1977 1990 --after 2008 2021 -o change.nc
    """

    before: Years = option(..., "The years to subtract.", GROUP, "FIRST LAST")
    after: Years = option(..., "The years to subtract them from.", GROUP, "FIRST LAST")


class EnsembleOptions(AtDepths, InMonths, OfMaps):
    """Write joint draws of the whole field, to carry its uncertainty into other work.

    Example: dpcmpi ensemble run --members 20 -o ensemble.nc

    Example: dpcmpi ensemble run --months 7,8 --polygon bank.geojson -o summers.nc
    """

    members: int = option(20, "Number of draws.", GROUP, "N", ge=1)
    months: str | None = option(
        None, "Calendar months to keep, such as 7 or 6,7,8. Default: all.", GROUP, "LIST"
    )


class RemapOptions(AtDepths, WithBase, OnGrid):
    """Write the atlas on another grid or for another base period, without refitting.

    Example: dpcmpi remap run --resolution 0.25 --base-period 1981 2010 -o atlas.nc
    """


class SeawaterOptions(OnGrid):
    """Density, stability, mixed-layer depth and heat content, from temperature and salinity.

    They are computed by TEOS-10 in each draw of two runs of `fit --depths`. The runs are fitted
    apart, so the intervals take their errors as independent. Two stacks of levels give only the
    density, stability and mixed layer of their means.

    Example: dpcmpi seawater temperature salinity --layers 0-100,0-300 --adjust -o seawater.nc
    """

    layers: str | None = option(
        None,
        "Layers of heat content in metres, such as 0-100,0-300. Default: the whole column, and "
        "each step between the mapped depths.",
        GROUP,
        "LIST",
    )
    adjust: bool = option(False, "Make unstable columns stable, by the least change.", GROUP)
    members: int = option(160, "The most draws to use.", GROUP, "N", ge=2)

    @field_validator("layers", mode="before")
    @classmethod
    def _spell_layers(cls, layers: Any) -> str | None:
        if layers is None:
            return None
        try:
            pairs = [x.split("-") for x in layers.split(",")] if isinstance(layers, str) else layers
            found = [(float(top), float(bottom)) for top, bottom in pairs]
        except (TypeError, ValueError):
            found = []
        if not found or not all(0 <= top < bottom for top, bottom in found):
            raise ValueError("give each layer's top and then its bottom, such as 0-100,0-300")
        return ",".join(f"{top:f}-{bottom:f}" for top, bottom in found).replace(".000000", "")


class CrossValidateOptions(FitOptions):
    """Score the main model on blocks of the data that it was not shown.

    Each fold is predicted by a short fit to the others. The folds depend only on the rows,
    --blocks and --seed, so the scores of two sets of options can be compared.

    Example: dpcmpi cross-validate casts.csv --folds 5 --spacing 2 --ranks 4
    """

    folds: int = option(5, "Number of folds.", FOLDS, "K", ge=2, le=1000)
    blocks: Literal["legs", "days", "months", "years", "platform-months", "platforms"] = option(
        "legs",
        "What is held out whole: legs, days, months, years, platform-months or platforms. A leg is "
        "a third of a month of one platform, or with none, of a sixteenth of the region.",
        FOLDS,
        "KIND",
    )
    warmup: int = option(
        200, "Warm-up sweeps in each fold. The layered model takes at most 2.", FOLDS, "N", ge=0
    )
    draws: int = option(200, "Draws that predict each fold.", FOLDS, "N", ge=2)


NOT_FOR_FOLDS = {
    "chains",
    "max_draws",
    "monte_carlo_error",
    "first_chain",
    "checkpoint_every",
    "max_time",
    "strips",
}
NOT_FOR_FOLDS |= {"resolution", "base_period"}
"""Options of `fit` that cross-validation accepts, so that one file serves both, and ignores."""
