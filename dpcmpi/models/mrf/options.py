"""Options of the Markov random field."""

import math
from typing import ClassVar, Self

from pydantic import model_validator

from dpcmpi.engine.options import Sampling
from dpcmpi.observations.options import Selection
from dpcmpi.options import option
from dpcmpi.results.options import MapOptions

MODEL, QUESTIONS = "Model", "Series and checks"
MAX_SITES = 2_000_000


class MrfOptions(Selection, Sampling, MapOptions):
    """Map one surface period by period, with a Markov random field (Lavine and Lozier).

    Observations are binned in latitude, longitude and time, and every pair of neighbouring bins
    learns how closely it is tied. There is no seasonal cycle, so it suits the ocean's interior.

    Example: dpcmpi mrf casts.nc --pressure 1000 --transect 24.5 --contrast 1957 1981 -o run
    """

    refused: ClassVar[tuple[str, ...]] = ("depths",)

    bins: tuple[int, int, int] | None = option(
        None, "Numbers of bins. Default: from the data's extent.", MODEL, "LAT LON TIME"
    )
    nu: tuple[float, float, float] | None = option(
        None,
        "How far neighbouring bins may differ, in the variable's units squared: smaller is "
        "smoother. Default: from the differences between observed bins.",
        MODEL,
        "LAT LON TIME",
    )
    period_levels: bool | None = option(
        None,
        "Let the whole map rise or fall between periods, which the published model does not. "
        "Default: off.",
        MODEL,
    )
    transect: float | None = option(
        None, "Average along this latitude in each period.", QUESTIONS, "LAT", ge=-90, le=90
    )
    box: tuple[float, float, float, float] | None = option(
        None, "Average over this box in each period.", QUESTIONS, "W E S N"
    )
    contrast: tuple[int, int] | None = option(
        None,
        "The change from one year's period to another's, along the transect, or else in the box, "
        "or else over the region.",
        QUESTIONS,
        "YEAR YEAR",
    )
    sensitivity: bool = option(False, "Refit with other values of nu and finer bins.", QUESTIONS)
    span: float = option(
        0.75, "Share of the data in each local-regression fit.", QUESTIONS, "SHARE", gt=0, le=1
    )
    resolution: float | None = option(
        None, "Step of the output grid. Default: one point for each bin.", "Output", "DEG", gt=0
    )

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.bins and (min(self.bins) < 1 or not 2 <= math.prod(self.bins) <= MAX_SITES):
            raise ValueError(f"--bins takes positive numbers whose product is 2 to {MAX_SITES:,}")
        if self.nu and min(self.nu) <= 0:
            raise ValueError("--nu takes positive numbers")
        if self.box and (self.box[2] >= self.box[3] or self.box[0] == self.box[1]):
            raise ValueError("--box takes W E S N, with W and E apart and S < N")
        return self
