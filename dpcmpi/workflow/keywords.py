"""The main model's options as keywords, for editors and type checkers.

They repeat the fields of the option classes, and a test keeps the two in step.
"""

from collections.abc import Sequence
from typing import Literal, TypedDict


class FitKeywords(TypedDict, total=False):
    """`dpcmpi fit --help` describes each."""

    variable: str
    region: tuple[float, float, float, float] | None
    period: tuple[int, int] | None
    depth: float | None
    pressure: float | None
    isopycnal: float | None
    reference_pressure: float | None
    bottom: bool
    depths: str | Sequence[float] | None
    surface_depth: float
    max_gap: float | None
    level_tolerance: float | None
    good_flags: str | None
    data_modes: str
    valid_range: tuple[float, float] | None
    max_inland: float
    below_limit: str | None
    bounds: bool
    keep_duplicates: bool
    column: dict[str, str]
    date_order: Literal["dmy", "mdy", "ymd"] | None
    century_start: int | None
    time_units: str | None
    time_zone: str | None
    decimal: Literal["point", "comma"] | None
    fill_value: float | None
    encoding: str | None
    sheet: str | None
    group: str | None
    chains: int
    warmup: int | None
    draws: int | None
    max_draws: int
    monte_carlo_error: float | None
    thin: int
    seed: int
    first_chain: int
    checkpoint_every: float
    max_time: float | None
    resolution: float | None
    preset: Literal["default", "layered", "lattice", "paper"]
    background: str | None
    bathymetry: str | None
    covariate: list[str]
    transform: Literal["auto", "log", "none"]
    family: Literal["auto", "normal", "lognormal", "tweedie", "negative-binomial"]
    effort: str | None
    spacing: float | None
    stretch: float | None
    kernel: Literal["round", "flexible", "bezier"] | None
    reach: int | None
    error: float | None
    mask: str | None
    keep_strays: bool | None
    strips: int | None
    base_period: tuple[int, int] | None
    trend: bool | None
    seasons: bool | None
    seasonal_drift: bool | None
    dates: bool | None
    anomalies: bool | None
    platform_offsets: bool | None
    daily_offsets: bool | None
    outliers: bool | None
    barriers: bool | None
    block_moves: bool | None


class CrossValidateKeywords(FitKeywords, total=False):
    folds: int
    blocks: Literal["legs", "days", "months", "years", "platform-months", "platforms"]
