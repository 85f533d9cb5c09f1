"""The options of `dpcmpi objmap`."""

from datetime import datetime
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from dpcmpi.observations.options import BOOKKEEPING, Selection
from dpcmpi.options import flag, option
from dpcmpi.results.options import MapOptions

METHOD, COVARIANCE, OUTPUT = "Method", "Covariance", "Output"

Method = Literal[
    "gauss-markov",
    "unbiased",
    "function-fit",
    "le-traon",
    "local",
    "roemmich-gilson",
    "barnes",
    "forest",
]
Family = Literal["exponential", "gaussian", "matern", "two-scale", "roemmich-gilson"]


class ObjmapOptions(Selection, MapOptions):
    """Make an objective map and its error map: the quick look before a long run.

    By default: a local seasonal mean, then kriging with a space-time covariance fitted to the data.

    Example: dpcmpi objmap casts.csv -o run --date 2019-08-15
    """

    needs_time: ClassVar[bool] = False
    refused: ClassVar[tuple[str, ...]] = ("depths",)

    method: Method = option("gauss-markov", "The estimator.", METHOD)
    mean: Literal["zero", "constant", "polynomial", "local"] | None = option(
        None, "The first guess to map departures from. Default: local, given seasons.", METHOD
    )
    degree: int | None = option(
        None, "Degree of the polynomials. Default: 1 for le-traon, else 2.", METHOD, "N", ge=0, le=8
    )
    harmonics: int | None = option(
        None,
        "Seasonal harmonics in the mean. Default: what the dates allow.",
        METHOD,
        "N",
        ge=0,
        le=6,
    )
    mean_neighbours: int = option(600, "Observations in a local regression.", METHOD, "N", ge=30)
    neighbours: int | None = option(
        None,
        "Observations used at each point. Default: all up to 1,000, else 48.",
        METHOD,
        "N",
        ge=1,
    )
    window: int = option(2000, "Observations in a window of --method local.", METHOD, "N", ge=50)
    radius: list[float] = option(
        [],
        "Radius of one pass of barnes. Repeatable. Default: 892, 669 and 446, or less in small "
        "regions.",
        METHOD,
        "KM",
    )
    predictor: list[str] = option(
        [], "A densely sampled quantity for forest to fill gaps from. Repeatable.", METHOD, "NAME"
    )
    climatology: bool = option(False, "Fold all years together, and map twelve months.", METHOD)
    static: bool = option(False, "Ignore time, as is done when the data have no dates.", METHOD)
    survey: bool = option(
        False, "Map only the error that these positions would give. Needs a covariance.", METHOD
    )

    covariance: Family | None = option(
        None,
        "Default: exponential, or above 1,000 observations a sum of two (two-scale).",
        COVARIANCE,
    )
    estimator: Literal["likelihood", "binned"] = option(
        "likelihood", "How to fit what is not given below.", COVARIANCE
    )
    signal_variance: float | None = option(None, "Variance of the field.", COVARIANCE, "X", ge=0)
    noise_variance: float | None = option(
        None, "Variance of an observation's error.", COVARIANCE, "X", ge=0
    )
    length: float | None = option(None, "The range in space.", COVARIANCE, "KM", gt=0)
    time_scale: float | None = option(None, "The range in time.", COVARIANCE, "DAYS", gt=0)

    date: list[str] = option(
        [],
        "A time to map. Repeatable. Default: the last 12 months with data.",
        OUTPUT,
        "YYYY-MM-DD",
    )
    max_error: float | None = option(
        None, "Blank the map where the normalised error exceeds this.", OUTPUT, "SHARE", gt=0
    )
    mask: str | None = option(
        None, "Water to map: lakes, none, or a netCDF mask or bathymetry.", OUTPUT, "FILE"
    )

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable, *self.predictor)

    @property
    def may_lack(self) -> tuple[str, ...]:
        return (self.variable,) if self.survey or self.predictor else ()

    @property
    def family(self) -> str:
        if self.covariance:
            return self.covariance
        return "roemmich-gilson" if self.method == "roemmich-gilson" else "exponential"

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        for name, method in ("radius", "barnes"), ("predictor", "forest"):
            if getattr(self, name) and self.method != method:
                raise ValueError(f"{flag(name)} belongs to --method {method}")
        if len({*self.variables, *BOOKKEEPING}) < len(self.variables) + len(BOOKKEEPING):
            raise ValueError("each --predictor must be another measured quantity, given once")
        if any(radius <= 0 for radius in self.radius):
            raise ValueError("--radius must be above zero")
        if self.climatology + self.static + bool(self.date) > 1:
            raise ValueError("give only one of --climatology, --static and --date")
        for text in self.date:
            try:
                datetime.fromisoformat(text)
            except ValueError:
                raise ValueError(f"--date {text}: write it as 2019-08-15") from None
        return self

    @model_validator(mode="after")
    def _check_covariance(self) -> Self:
        fixed = {"two-scale": ["signal_variance"], "roemmich-gilson": []}
        if self.family in fixed:
            for name in ("length", "time_scale", *fixed[self.family]):
                if getattr(self, name) is not None:
                    raise ValueError(f"the {self.family} covariance does not take {flag(name)}")
        if self.signal_variance == 0 and (
            self.method != "function-fit" or self.noise_variance == 0
        ):
            raise ValueError("--signal-variance 0 is for --method function-fit, with some noise")
        if self.method == "local" and self.estimator == "binned":
            raise ValueError("--method local fits by likelihood, not by --estimator binned")
        if self.survey:
            if self.method in ("local", "barnes", "forest"):
                raise ValueError(f"--method {self.method} needs values, so it cannot plan a survey")
            if self.noise_variance is None or not (self.length or self.family == "roemmich-gilson"):
                raise ValueError("--survey needs a covariance: give --length and --noise-variance")
        return self
