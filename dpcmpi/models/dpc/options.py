"""Options of the main model."""

from typing import Any, Literal, Self

from pydantic import model_validator

from dpcmpi.engine.options import Sampling
from dpcmpi.observations.options import Selection
from dpcmpi.options import option
from dpcmpi.results.options import MapOptions

MODEL = "Model"
TERMS = "Terms (by default, each that the preset has and the data can support)"


def _term(text: str) -> Any:
    return option(None, text, TERMS)


class FitOptions(MapOptions, Sampling, Selection):
    """Fit the main model: monthly climatology, anomalies and trend, with their uncertainty.

    No option is needed. What the program chooses for itself is printed, with the reason.

    Example: dpcmpi fit casts.csv -o run

    Example: mpiexec -n 8 dpcmpi fit wod/*.gz --depth 100 --period 1961 1990 -o run
    """

    preset: Literal["default", "paper"] = option(
        "default", "'paper' is the model of Lemos and Sansó (2009) as published.", MODEL, "NAME"
    )
    spacing: float | None = option(
        None,
        "Between knots. Default: by cross-validation, or 4 with --preset paper.",
        MODEL,
        "DEG",
        ge=0.01,
        le=60,
    )
    kernel: Literal["round", "flexible", "bezier"] | None = option(
        None,
        "Ellipses learned at every knot (flexible, as in --preset paper), or one circle of power "
        "1.5 (round, the default) or 2 (bezier).",
        MODEL,
        "round|flexible|bezier",
    )
    reach: int = option(1, "Largest kernel radius, in knot spacings.", MODEL, "1|2", ge=1, le=2)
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
    strips: int | None = option(
        None, "Ranks that share a chain. Default: from the work.", "Sampling", "N", ge=1
    )
    base_period: tuple[int, int] | None = option(
        None, "Years that the climatology averages. Default: all.", "Output", "FIRST LAST"
    )

    trend: bool | None = _term("A linear trend.")
    seasons: bool | None = _term("Annual and semi-annual harmonics.")
    seasonal_drift: bool | None = _term(
        "Random walks of the harmonics, with discount factors. Only --preset paper has them."
    )
    dates: bool | None = _term("The seasonal cycle at each observation's date, not its month.")
    anomalies: bool | None = _term("An AR(1) field of monthly anomalies.")
    platform_offsets: bool | None = _term("An offset for each platform.")
    daily_offsets: bool | None = _term("An offset for each day of each platform.")
    outliers: bool | None = _term("A small chance that a row has a much larger error.")
    barriers: bool | None = _term("Land separates waters.")
    block_moves: bool | None = _term("Multigrid moves. They change the mixing, not the model.")

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.daily_offsets and self.platform_offsets is False:
            raise ValueError("--daily-offsets needs the platform offsets too")
        if self.seasons is False and (self.seasonal_drift or self.dates):
            raise ValueError("--seasonal-drift and --dates need the seasons")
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
