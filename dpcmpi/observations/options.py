"""The options that choose observations, the same for every command that reads them."""

from typing import ClassVar, Self

from pydantic import model_validator

from dpcmpi.options import Options, option

GROUP = "Selection"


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
        None, "Interpolate profiles to this potential density anomaly.", GROUP, "SIGMA"
    )
    reference_pressure: float | None = option(
        None, "Of --isopycnal. Default: the one that its value implies.", GROUP, "DBAR", ge=0
    )
    column: dict[str, str] = option(
        {}, "Name a column, as in --column lon=X. Repeatable.", GROUP, "ROLE=NAME"
    )

    @property
    def variables(self) -> tuple[str, ...]:
        """The quantities that a row must have. Models of two variables override this."""
        return (self.variable,)

    @model_validator(mode="after")
    def _check_selection(self) -> Self:
        if sum(level is not None for level in (self.depth, self.pressure, self.isopycnal)) > 1:
            raise ValueError("give only one of --depth, --pressure and --isopycnal")
        if self.period and self.period[0] > self.period[1]:
            raise ValueError("--period takes the first year, then the last")
        if self.region:
            west, east, south, north = self.region
            if not -90 <= south < north <= 90 or (east - west) % 360 == 0 >= east - west:
                raise ValueError(
                    "--region takes W E S N, with W and E apart and -90 <= S < N <= 90"
                )
        return self
