"""The options that choose observations, the same for every command that reads them."""

import re
from typing import Any, ClassVar, Literal, Self

from pydantic import field_validator, model_validator

from dpcmpi.options import Options, option

FARTHEST_INLAND_KM = 3000.0
GROUP = "Selection"
SCREENING = "Screening"
TABLES = "Reading tables"

BOOKKEEPING = ("lon", "lat", "time", "source", "row", "profile", "error", "instrument", "platform")
"""Standard columns whose names a variable cannot take."""

SIFTING = {"surface_depth", "max_gap", "good_flags", "data_modes", "valid_range", "max_inland"}
SIFTING |= {"keep_duplicates", "level_tolerance"}
"""Options that only drop rows, and so mean nothing for points to predict at."""

_STANDARD_STEPS = ((0, 100, 5), (100, 500, 25), (500, 2000, 50), (2000, 5501, 100))
STANDARD_DEPTHS = tuple(float(depth) for steps in _STANDARD_STEPS for depth in range(*steps))
"""The World Ocean Atlas's 102 levels, in metres."""

_DENSITY_BOUNDS = (29.8, 34.2, 38.6, 43.0)  # between the ocean's ranges of sigma_0 ... sigma_4


class Selection(Options):
    """Which observations to use. A model's options extend this class."""

    needs_time: ClassVar[bool] = True
    """Whether rows without a date are dropped."""
    all_levels: ClassVar[bool] = False
    """Whether every level is kept, with its pressure, when no vertical option is given."""

    variable: str = option("temperature", "The quantity to map.", GROUP, "NAME")
    region: tuple[float, float, float, float] | None = option(
        None, "Bounds in degrees east and north. Default: the extent of the data.", GROUP, "W E S N"
    )
    period: tuple[int, int] | None = option(
        None, "First and last year. Default: those of the data.", GROUP, "FIRST LAST"
    )
    depth: float | None = option(None, "Interpolate profiles to this depth.", GROUP, "M", ge=0)
    pressure: float | None = option(
        None, "Interpolate profiles to this pressure.", GROUP, "DBAR", ge=0
    )
    isopycnal: float | None = option(
        None, "Interpolate profiles to this potential density anomaly.", GROUP, "SIGMA", le=80
    )
    reference_pressure: float | None = option(
        None,
        "Reference pressure of --isopycnal. Default: the one that its value implies.",
        GROUP,
        "DBAR",
        ge=0,
    )
    bottom: bool = option(
        False, "Use each cast's deepest good value, if it is near the sea bed.", GROUP
    )
    depths: str | None = option(
        None,
        "Keep the whole water column, to map at these depths: 0,10,20... or 'standard'.",
        GROUP,
        "LIST",
    )
    surface_depth: float = option(
        10.0, "The deepest level that counts as the surface.", GROUP, "M", ge=0
    )
    max_gap: float | None = option(
        None,
        "The widest gap to interpolate across. Default: 50 m plus a third of the depth.",
        GROUP,
        "M",
        ge=0,
    )
    level_tolerance: float | None = option(
        None,
        "How far from the level a moored sensor may be. Default: 2 m plus 2% of the depth.",
        GROUP,
        "M",
        ge=0,
    )

    good_flags: str | None = option(
        None,
        "Quality flags to accept, such as 1,2, or 'all'. Default: each format's own rule.",
        SCREENING,
        "LIST",
    )
    data_modes: str = option(
        "RAD", "Argo data modes to accept: R real time, A adjusted, D delayed.", SCREENING, "MODES"
    )
    valid_range: tuple[float, float] | None = option(
        None, "Possible values of --variable. Default: those of sea water.", SCREENING, "LOW HIGH"
    )
    max_inland: float = option(
        50.0,
        "Drop positions farther than this from the sea; 3000 keeps all.",
        SCREENING,
        "KM",
        ge=0,
    )
    below_limit: str | None = option(
        None, "A column that marks values which are only upper bounds.", SCREENING, "COLUMN"
    )
    bounds: bool = option(
        True, "Read cells such as <0.3, and flags of detection limits, as bounds.", SCREENING
    )
    keep_duplicates: bool = option(False, "Keep rows that repeat the same measurement.", SCREENING)

    column: dict[str, str] = option(
        {}, "Name a column, as in --column lon=X. Repeatable.", TABLES, "ROLE=NAME"
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = option(
        None, "How to read 01/02/2003: dmy, mdy or ymd.", TABLES, "ORDER"
    )
    century_start: int | None = option(
        None, "The earliest year that two digits can mean.", TABLES, "YEAR", ge=1600, le=2100
    )
    time_units: str | None = option(
        None,
        "Units of times that are given as numbers: 'days since 1950-01-01', excel or unix.",
        TABLES,
        "UNITS",
    )
    time_zone: str | None = option(
        None,
        "Zone of times that name none, such as -08:00 or Europe/Oslo. Default: UTC.",
        TABLES,
        "ZONE",
    )
    decimal: Literal["point", "comma"] | None = option(
        None, "The decimal mark, point or comma, where 1,234 could be either.", TABLES, "MARK"
    )
    fill_value: float | None = option(
        None, "A further number that marks missing values.", TABLES, "X"
    )
    encoding: str | None = option(
        None, "Encoding of text files. Default: Unicode, or else Windows-1252.", TABLES, "NAME"
    )
    sheet: str | None = option(None, "The sheet of a workbook to read.", TABLES, "NAME")
    group: str | None = option(
        None, "The group of a netCDF file to read, or 'all'.", TABLES, "NAME"
    )

    @property
    def maps_small_waters(self) -> bool:
        """Whether the model can map a lake that the screen for inland rows does not know."""
        return False

    @property
    def variables(self) -> tuple[str, ...]:
        """The quantities that a row must have. Models of two variables override this."""
        return (self.variable,)

    @property
    def may_lack(self) -> tuple[str, ...]:
        """Those of `variables` that a row, or a whole table, may do without."""
        return ()

    @property
    def carried(self) -> tuple[str, ...]:
        """Further columns of numbers that a model wants beside each row, by their names."""
        return ()

    def carried_as(self, name: str) -> str:
        """The option that asks for one of those."""
        return "covariate"

    @property
    def interpolates(self) -> bool:
        return (self.depth, self.pressure, self.isopycnal) != (None, None, None)

    @property
    def is_below_surface(self) -> bool:
        deepest = max(self.depth or 0, self.pressure or 0, *self.mapped_depths)
        return self.bottom or deepest > self.surface_depth

    @property
    def mapped_depths(self) -> tuple[float, ...]:
        """Those of --depths, ascending."""
        if self.depths == "standard":
            return STANDARD_DEPTHS
        return tuple(map(float, self.depths.split(","))) if self.depths else ()

    @property
    def density_reference(self) -> float:
        """The isopycnal's reference pressure in dbar: as given, or the one its value implies."""
        if self.reference_pressure is not None:
            return self.reference_pressure
        return 1000.0 * sum((self.isopycnal or 0) >= bound for bound in _DENSITY_BOUNDS)

    @field_validator("good_flags", mode="before")
    @classmethod
    def _spell_flags(cls, flags: Any) -> str | None:
        if flags is None:
            return None
        tokens = re.findall(r"\w+", str(flags).upper())
        if not tokens:
            raise ValueError("list the flags to accept, such as 1,2")
        return "all" if tokens == ["ALL"] else ",".join(tokens)

    @field_validator("depths", mode="before")
    @classmethod
    def _spell_depths(cls, depths: Any) -> str | None:
        if depths is None or str(depths).lower() == "standard":
            return depths and "standard"
        try:
            parts = re.split(r"[,\s]+", depths.strip()) if isinstance(depths, str) else depths
            numbers = sorted({float(part) for part in parts})
        except (TypeError, ValueError):
            numbers = []
        if len(numbers) < 2 or not all(0 <= each <= 11_000 for each in numbers):
            raise ValueError("list two or more depths in metres, such as 0,10,20, or 'standard'")
        return ",".join(f"{each:g}" for each in numbers)

    @field_validator("data_modes", mode="before")
    @classmethod
    def _spell_modes(cls, modes: Any) -> str:
        letters = set(re.findall(r"\w", str(modes).upper()))
        if not letters or letters - set("RAD"):
            raise ValueError("give one or more of the letters R, A and D")
        return "".join(mode for mode in "RAD" if mode in letters)

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("not a text encoding; try cp1252, cp1251, gbk or cp932") from None
        return name

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        if zone is not None:
            from dpcmpi.geo.time_zones import is_zone  # slow to import

            if not is_zone(zone):
                raise ValueError("give an offset such as -08:00, or a name such as Europe/Oslo")
        return zone

    @model_validator(mode="after")
    def _check_selection(self) -> Self:
        levels = sum(level is not None for level in (self.depth, self.pressure, self.isopycnal))
        if levels > 1:
            raise ValueError("give only one of --depth, --pressure and --isopycnal")
        if levels + self.bottom + bool(self.depths) > 1:
            raise ValueError("give only one of --bottom, --depths and a single level")
        if self.depths and "depths" in self.refused:
            raise ValueError("--depths needs `dpcmpi fit`; this model takes one level, as --depth")
        if self.below_limit and not self.bounds:
            raise ValueError("give only one of --below-limit and --no-bounds")
        if self.period and self.period[0] > self.period[1]:
            raise ValueError("--period takes the first year, then the last")
        if self.valid_range and self.valid_range[0] >= self.valid_range[1]:
            raise ValueError("--valid-range takes the lowest value, then the highest")
        if self.variable in BOOKKEEPING:
            raise ValueError(
                f"--variable {self.variable}: that name is taken; "
                f"use --variable value --column value={self.variable}"
            )
        if self.region:
            west, east, south, north = self.region
            if not -90 <= south < north <= 90 or (east - west) % 360 == 0 >= east - west:
                raise ValueError(
                    "--region takes W E S N, with W and E apart and -90 <= S < N <= 90"
                )
        return self
