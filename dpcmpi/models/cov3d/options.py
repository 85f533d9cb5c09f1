"""The options of `dpcmpi cov3d`."""

from itertools import pairwise
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from dpcmpi.observations.options import Selection
from dpcmpi.options import option
from dpcmpi.results.options import MapOptions

MODEL, FITTING = "Model", "Fitting"
EXACT_LEVELS = 3000


class Cov3dOptions(Selection, MapOptions):
    """Fit a 3D covariance to temperature and salinity profiles, and cokrige them onto a grid.

    Variances and the correlation of the two may change with pressure (Salvaña and Jun, 2022).

    Example: dpcmpi cov3d profiles.nc -o run --family B4 --region -40 -20 32 48
    """

    needs_time: ClassVar[bool] = False
    refused: ClassVar[tuple[str, ...]] = ("depth", "pressure", "isopycnal", "bottom", "depths")
    all_levels: ClassVar[bool] = True

    pair: tuple[str, str] = option(
        ("temperature", "salinity"), "The two quantities.", MODEL, "NAME NAME"
    )
    family: Literal["I1", "I2", "I3", "B1", "B2", "B3", "B4"] = option(
        "B4",
        "I: independent, B: bivariate. 1: Matérn; 2: Matérn with empirical variances; "
        "3 and 4: differential operators, on one field (B3) or on two (I3, B4).",
        MODEL,
    )
    mean: Literal["local", "zero"] | None = option(
        None,
        "A local regression for raw profiles, or zero for residuals. "
        "Default: zero if both quantities scatter about zero.",
        MODEL,
    )
    mean_radius: float = option(900.0, "Scale of the local regression.", MODEL, "KM", ge=10)
    nugget: bool | None = option(
        None,
        "Fit noise, and a share of variance that is each profile's own. "
        "Default: on for raw profiles, and wherever the covariance is singular without it.",
        MODEL,
    )
    smoothness: float = option(
        1.0, "Matérn smoothness of the two quantities.", MODEL, "NU", ge=0.5, le=2.5
    )
    plain_term: bool = option(
        False, "Add the undifferentiated field to the operators of I3, B3 and B4.", MODEL
    )
    knot: list[float] = option(
        [],
        "An initial knot of the splines in pressure. Repeatable. Default: 100 and 1000.",
        MODEL,
        "DBAR",
    )
    refinements: int = option(
        2, "How many times knots may be added between the knots.", FITTING, "N", ge=0, le=4
    )
    bandwidths: tuple[float, float] = option(
        (900.0, 50.0),
        "Smoothing bandwidths of the empirical variances and correlation.",
        FITTING,
        "KM DBAR",
    )
    likelihood: Literal["exact", "vecchia"] | None = option(
        None, "Default: exact for up to 3,000 levels.", FITTING
    )
    neighbours: int = option(
        64, "Levels on which Vecchia's likelihood conditions.", FITTING, "N", ge=6, le=1000
    )
    max_steps: int = option(
        250,
        "The most steps in each search. The exact likelihood gets a tenth as many.",
        FITTING,
        "N",
        ge=1,
    )
    level: list[float] = option(
        [], "A pressure to map. Repeatable. Default: standard levels.", "Output", "DBAR"
    )
    mask: str | None = option(
        None, "Water to map: lakes, none, or a netCDF mask or bathymetry.", "Output", "FILE"
    )

    @property
    def variables(self) -> tuple[str, ...]:
        return self.pair

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.pair[0] == self.pair[1]:
            raise ValueError("--pair takes two different quantities")
        if self.variable not in (*self.pair, "temperature"):
            raise ValueError(f"cov3d maps two quantities: use --pair {self.variable} NAME")
        if self.bottom or {self.depth, self.pressure, self.isopycnal} != {None}:
            raise ValueError("cov3d uses whole profiles; choose the pressures to map with --level")
        if self.bandwidths[0] <= 0 or self.bandwidths[1] < 1:
            raise ValueError("--bandwidths must be above 0 km and at least 1 dbar")
        for name, values in ("--knot", self.knot), ("--level", self.level):
            if any(above >= below for above, below in pairwise(values)):
                raise ValueError(f"give each {name} once, from the shallowest to the deepest")
        return self
