"""Options of the main model."""

import os
import re
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from dpcmpi.engine.options import Sampling
from dpcmpi.observations.options import FARTHEST_INLAND_KM, Selection
from dpcmpi.options import flag, option
from dpcmpi.results.options import MapOptions

MODEL = "Model"
TERMS = "Terms (by default, each that the preset has and the data can support)"
LATTICE_ONLY = ("kernel", "reach", "seasonal_drift", "block_moves")
LAYERED_ONLY = (
    "background",
    "bathymetry",
    "covariate",
    "depths",
    "below_limit",
    "effort",
    "monte_carlo_error",
)
LOG_LINKS = ("tweedie", "negative-binomial")
"""The families for catches and counts."""
LAYERED_CHAINS = 8
MONTE_CARLO_ERROR = 0.07


def lattice_flags(values: Mapping[str, Any]) -> list[str]:
    """The options given that the layered model cannot honour."""
    given = (name for name in LATTICE_ONLY if values.get(name) is not None)
    return [name for name in given if (name, values[name]) != ("seasonal_drift", False)]


def _is_layered(values: Mapping[str, Any]) -> bool:
    return values.get("preset", "default") in ("default", "layered") and not lattice_flags(values)


def _names_a_file(choice: str) -> bool:
    """By its spelling alone, so that a run reads the same once the file has gone."""
    return bool(re.search(r"^/|://|\.(nc\d?|cdf|grd|h5)(:.+)?$", choice, re.I))


def _term(text: str) -> Any:
    return option(None, text, TERMS)


class FitOptions(MapOptions, Sampling, Selection):
    """Fit the main model: monthly climatology, anomalies and trend, with their uncertainty.

    No option is needed. What the program chooses for itself is printed, with the reason.

    Example: dpcmpi fit casts.csv -o run

    Example: mpiexec -n 8 dpcmpi fit wod/*.gz --depth 100 --period 1961 1990 -o run
    """

    preset: Literal["default", "layered", "lattice", "paper"] = option(
        "default",
        "'lattice' is a quicker model on one lattice, with intervals that are too narrow. 'paper' "
        "is Lemos and Sansó's (2009). Default: 'layered'.",
        MODEL,
        "NAME",
    )
    spacing: float | None = option(
        None,
        "Distance between the finest knots, which sets the smallest scale that is resolved. "
        "Default: from the data, or 4 with --preset paper.",
        MODEL,
        "DEG",
        ge=0.001,
        le=60,
    )
    stretch: float | None = option(
        None,
        "How many times further the kernels reach east-west than north-south. Default: from the "
        "data, between 0.33 and 3.",
        MODEL,
        "RATIO",
        ge=0.1,
        le=10,
    )
    background: str | None = option(
        None,
        "A gridded climatology that the maps tend to away from data: FILE[:VARIABLE], or a "
        "quoted glob.",
        MODEL,
        "FILE",
    )
    bathymetry: str | None = option(
        None,
        "A bathymetry such as GEBCO or ETOPO: FILE[:VARIABLE]. The maps then follow the "
        "isobaths, and stop at the sea bed.",
        MODEL,
        "FILE",
    )
    covariate: list[str] = option(
        [],
        "A predictor with a smooth effect: a column, or a gridded FILE[:VARIABLE]. Repeatable.",
        MODEL,
        "FILE",
    )
    transform: Literal["auto", "log", "none"] = option(
        "auto",
        "Model the logarithm (log), or not (none). Answers are in the data's units either way. "
        "Default: auto, which takes it for a positive, skewed variable.",
        MODEL,
        "auto|log|none",
    )
    family: Literal["auto", "normal", "lognormal", "tweedie", "negative-binomial"] = option(
        "auto",
        "How values vary about the field: normal, lognormal, tweedie or negative-binomial. The "
        "last two have a log link. Default: auto, which takes the negative binomial for whole "
        "counts, Tweedie's for catches with many zeros, and otherwise follows --transform.",
        MODEL,
        "NAME",
    )
    effort: str | None = option(
        None,
        "A column such as the area swept. A row's mean is its effort times the field, and the "
        "maps are for an effort of 1.",
        MODEL,
        "COLUMN",
    )
    kernel: Literal["round", "flexible", "bezier"] | None = option(
        None,
        "On a single lattice: ellipses learned at every knot (flexible, as in --preset paper), or "
        "one circle of power 1.5 (round, as in --preset lattice) or 2 (bezier).",
        MODEL,
        "round|flexible|bezier",
    )
    reach: int | None = option(
        None,
        "On a single lattice: the largest kernel radius, in spacings. Default: 1.",
        MODEL,
        "1|2",
        ge=1,
        le=2,
    )
    error: float | None = option(
        None,
        "Instrument error of rows with no error column or known instrument.",
        MODEL,
        "SD",
        ge=0,
    )
    mask: str | None = option(
        None,
        "Where the water is: a netCDF mask or bathymetry, 'lakes' to include them, or 'none'.",
        MODEL,
        "FILE",
    )
    keep_strays: bool | None = option(
        None,
        "Keep the lone rows whose date or position is far from the rest, and temperatures that "
        "are implausible at their latitude. Default: the layered model drops them.",
        MODEL,
    )
    chains: int = option(
        4,
        "Number of chains. Default: 8 for the layered model, which runs eight as fast as one; "
        "otherwise 4.",
        "Sampling",
        "N",
        ge=1,
        le=1000,
    )
    monte_carlo_error: float | None = option(
        None,
        "Stop when the Monte Carlo error of the maps is under this share of their sd. Half the "
        f"error takes four times the draws. Default: {MONTE_CARLO_ERROR}.",
        "Sampling",
        "SHARE",
        ge=0.01,
        le=1,
    )
    strips: int | None = option(
        None,
        "Number of ranks that share each chain. Default: from the size of the problem.",
        "Sampling",
        "N",
        ge=1,
    )
    base_period: tuple[int, int] | None = option(
        None, "Years over which the climatology is averaged. Default: all.", "Output", "FIRST LAST"
    )

    trend: bool | None = _term("A linear trend.")
    seasons: bool | None = _term("Annual and semi-annual harmonics.")
    seasonal_drift: bool | None = _term(
        "On a single lattice: random walks of the harmonics, as in --preset paper."
    )
    dates: bool | None = _term(
        "Evaluate the seasonal cycle at each row's date, not as a monthly mean."
    )
    anomalies: bool | None = _term(
        "Departures from the seasonal cycle, lasting from days to years."
    )
    platform_offsets: bool | None = _term("A bias for each platform (ship, float or cruise).")
    daily_offsets: bool | None = _term("A further bias for each day of each platform.")
    outliers: bool | None = _term("A small chance that a row has a much larger error.")
    barriers: bool | None = _term("Do not smooth across land, or across sills in a water column.")
    block_moves: bool | None = _term(
        "On a single lattice: multigrid updates, which speed up mixing."
    )

    @property
    def layered(self) -> bool:
        return _is_layered(self.model_dump())

    @property
    def maps_small_waters(self) -> bool:
        return self.layered and self.max_inland == Selection.model_fields["max_inland"].default

    @property
    def layered_flags(self) -> list[str]:
        """The options given that a single lattice cannot honour."""
        given = [flag(name) for name in LAYERED_ONLY if getattr(self, name)]
        given += ["--stretch"] * (self.stretch not in (None, 1))
        given += [f"--family {self.family}"] * (self.family not in ("auto", "normal"))
        return given + ["--transform log"] * (self.transform == "log")

    @property
    def carried(self) -> tuple[str, ...]:
        """The covariates that are columns, and not files; and the effort."""
        columns = [each for each in self.covariate if not _names_a_file(each)]
        return tuple(dict.fromkeys([*columns, self.effort] if self.effort else columns))

    def carried_as(self, name: str) -> str:
        return "effort" if name == self.effort and name not in self.covariate else "covariate"

    @field_validator("covariate", mode="before")
    @classmethod
    def _list_covariates(cls, given: Any) -> Any:
        several = given if isinstance(given, list | tuple) else [given]
        return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in several]

    @model_validator(mode="before")
    @classmethod
    def _layered_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Chains fill the SIMD lanes, and with no mask no row is inland."""
        anywhere = {"max_inland": FARTHEST_INLAND_KM} if values.get("mask") == "none" else {}
        return {"chains": LAYERED_CHAINS} | anywhere | values if _is_layered(values) else values

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.preset == "layered" and (names := lattice_flags(self.model_dump())):
            raise ValueError(f"{flag(names[0])} needs --preset lattice or paper")
        if self.layered_flags and not self.layered:
            raise ValueError(
                f"{self.layered_flags[0]} needs the layered model, not a single lattice"
            )
        if self.daily_offsets and self.platform_offsets is False:
            raise ValueError("--daily-offsets needs the platform offsets too")
        if self.seasons is False and (self.seasonal_drift or self.dates):
            raise ValueError("--seasonal-drift and --dates need the seasons")
        return self

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        family = f"--family {self.family}"
        if self.family == "lognormal" and self.transform == "none":
            raise ValueError(f"{family} models the logarithm; leave out --transform none")
        if self.family in LOG_LINKS and self.transform == "log":
            raise ValueError(f"{family} has a log link already; leave out --transform log")
        if self.family in LOG_LINKS and (self.outliers or self.error is not None):
            given = "--outliers" if self.outliers else "--error"
            raise ValueError(f"{family} has a scatter of its own; leave out {given}")
        if self.effort == self.variable:
            raise ValueError(f"--effort {self.effort}: that column is the variable itself")
        return self


class SimulateOptions(MapOptions):
    """A synthetic data set. The defaults are the setting of Lemos and Sansó."""

    n: int = option(1_150_097, "Number of observations.", "Simulation", "N", ge=1, le=10**9)
    seed: int = option(0, "Seed of all random numbers.", "Simulation", "N", ge=0)
    region: tuple[float, float, float, float] = option(
        (-100, 0, 14, 66), "Bounds in degrees east and north.", "Simulation", "W E S N"
    )
    period: tuple[int, int] = option(
        (1961, 1990), "First and last year.", "Simulation", "FIRST LAST"
    )

    @model_validator(mode="after")
    def _check_extent(self) -> Self:
        Selection.parse({"region": self.region, "period": self.period})
        if self.period[0] < 1700 or self.period[1] > 2200:
            raise ValueError("--period must lie between 1700 and 2200")
        return self
