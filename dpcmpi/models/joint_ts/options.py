"""Options of the joint temperature and salinity model, and the paper's three layers."""

import math
from typing import ClassVar, Literal, NamedTuple, Self

from pydantic import model_validator

from dpcmpi.engine.options import Sampling
from dpcmpi.observations.options import Selection
from dpcmpi.options import flag, option
from dpcmpi.results.options import MapOptions

GROUP = "Model"
VARIABLES = ("temperature", "salinity")
MAX_KNOTS = 4000

Decay = tuple[float, float, float, float]
"""Temperature's decay rates per km and per day, then salinity's."""
Interaction = Literal["none", "temperature", "both"]


class Specification(NamedTuple):
    """The choices that are made by validation rather than by sampling."""

    decay: Decay
    seasonal: bool
    interaction: Interaction


LAYERS = {
    "surface": Specification((0.008, 1.0, 0.005, 1.0), True, "both"),
    "mid": Specification((0.004, 1.0, 0.003, 1.0), False, "temperature"),
    "deep": Specification((0.0005, 1.0, 0.001, 1.0), False, "none"),
}


class JointOptions(Selection, Sampling, MapOptions):
    """Map temperature and salinity together, by day and by year (Sahu and Challenor).

    Salinity is a quadratic in temperature, and both share one latent space-time process. The
    regressors and the kernels' decay rates are chosen by cross-validation, unless --layer takes
    them from the paper.

    Example: dpcmpi joint-ts argo.csv -o run
    """

    refused: ClassVar[tuple[str, ...]] = ("depths",)

    layer: Literal["surface", "mid", "deep"] | None = option(
        None,
        "Use the paper's regressors and decay rates for 0, 500 or 1000 m. It does not select a "
        "level.",
        GROUP,
        "surface|mid|deep",
    )
    search: bool = option(False, "Search for the decay rates even with --layer.", GROUP)
    decay: Decay | None = option(
        None,
        "Decay rates of the kernels, per km and per day: temperature's, then salinity's.",
        GROUP,
        "KM DAY KM DAY",
    )
    seasonal: bool | None = option(None, "Whether each calendar month has its own level.", GROUP)
    interaction: Interaction | None = option(
        None, "Which variables have a latitude x longitude term.", GROUP, "none|temperature|both"
    )
    knots: tuple[int, int, int] = option(
        (6, 6, 12), "Size of the latent lattice.", GROUP, "LAT LON TIME"
    )
    latent_decay: tuple[float, float] = option(
        (0.001, 1.0), "Decay rates of the latent process's own correlation.", GROUP, "KM DAY"
    )
    variance_prior: tuple[float, float] = option(
        (2.0, 1.0), "Inverse gamma prior of the three variances.", GROUP, "SHAPE SCALE"
    )
    holdout: int | None = option(
        None,
        "Rows kept from the search and predicted by a trial fit; the final fit uses every row. "
        "Default: 250, or a fifth of the rows if that is fewer.",
        GROUP,
        "N",
        ge=0,
    )
    map_every: int | None = option(
        None, "Days between daily maps. Default: 1, or more for long periods.", "Output", "N", ge=1
    )

    @property
    def variables(self) -> tuple[str, ...]:
        return VARIABLES

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.variable not in VARIABLES:
            raise ValueError(f"--variable {self.variable}: joint-ts maps temperature and salinity")
        for name in ("decay", "knots", "latent_decay", "variance_prior"):
            if min(getattr(self, name) or (1,)) <= 0:
                raise ValueError(f"{flag(name)} takes positive numbers")
        if math.prod(self.knots) > MAX_KNOTS:
            raise ValueError(
                f"--knots makes {math.prod(self.knots):,} latent values, over the limit of "
                f"{MAX_KNOTS:,}; for finer maps use `dpcmpi fit`"
            )
        return self
