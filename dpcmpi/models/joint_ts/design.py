"""The regressors and kernel weights of both variables.

The unknowns form one vector: temperature's coefficients, the latent values (time runs fastest),
then salinity's coefficients. Each variable therefore depends on one contiguous slice of it.
"""

import calendar
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.geo.distance import great_circle_km
from dpcmpi.geo.region import Region
from dpcmpi.models.joint_ts.options import Decay, Specification
from dpcmpi.results.arrays import Arrays

TEMPERATURE, SALINITY = 0, 1
SPATIAL = ("intercept", "latitude", "longitude", "interaction")
MONTHS = tuple("jan feb mar apr may jun jul aug sep oct nov dec".split())  # noqa: SIM905
QUADRATIC = ("temperature", "temperature_squared")

_NEGLIGIBLE = 1e-12  # products of smaller weights turn denormal, which slows BLAS tenfold
_COLLINEAR = 1e-6


class Sites(NamedTuple):
    """Places and days, with both variables where they are known and NaN elsewhere."""

    lon: NDArray
    lat: NDArray
    day: NDArray
    """Whole days since 1970."""
    temperature: NDArray
    salinity: NDArray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        columns = frame.reindex(columns=["lon", "lat", "temperature", "salinity"])
        lon, lat, temperature, salinity = columns.to_numpy(np.float64).T
        day = frame["time"].to_numpy().astype("datetime64[D]").astype(np.int64)
        return cls(lon, lat, day, temperature, salinity)

    @property
    def size(self) -> int:
        return self.lon.size

    def take(self, rows: NDArray | slice) -> "Sites":
        return Sites(*(column[rows] for column in self))

    def value(self, variable: int) -> NDArray:
        return self.salinity if variable else self.temperature


def month_of(day: NDArray) -> NDArray:
    """The calendar month of each day, from 0."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12


def _decayed(rate: float, distance: NDArray) -> NDArray:
    weight = np.exp(-rate * distance)
    return np.where(weight < _NEGLIGIBLE, 0.0, weight)


def _spread(first: float, last: float, count: int, endpoint: bool = True) -> NDArray:
    if count == 1:
        return np.array([(first + last) / 2])
    return np.linspace(first, last, count, endpoint=endpoint)


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced knots that span a region and a run of days, edges included."""

    region: Region
    span: tuple[int, int]
    shape: tuple[int, int, int]

    @functools.cached_property
    def places(self) -> tuple[NDArray, NDArray]:
        """Longitudes and latitudes. None repeats, across the seam or at a pole."""
        west, east, south, north = self.region
        margin = (north - south) / (4 * self.shape[0])
        lat = _spread(max(south, margin - 90), min(north, 90 - margin), self.shape[0])
        lon, lat = np.meshgrid(_spread(west, east, self.shape[1], not self.region.periodic), lat)
        return lon.ravel(), lat.ravel()

    @property
    def days(self) -> NDArray:
        return _spread(*self.span, self.shape[2])

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def in_space(self, rate: float, lon: NDArray, lat: NDArray) -> NDArray:
        """exp(-rate x great-circle km), from each point to each place."""
        return _decayed(rate, great_circle_km(lon[:, None], lat[:, None], *self.places))

    def in_time(self, rate: float, day: NDArray) -> NDArray:
        """exp(-rate x days), from each day to each of the knots' days."""
        return _decayed(rate, np.abs(day[:, None] - self.days))

    def precision(self, rates: tuple[float, float]) -> NDArray:
        """The inverse of the latent values' separable correlation."""
        correlations = self.in_space(rates[0], *self.places), self.in_time(rates[1], self.days)
        return np.kron(*(np.linalg.inv(each) for each in correlations))


@dataclass(frozen=True)
class Design:
    """The model's mean, as a linear function of the unknowns."""

    lattice: Lattice
    decay: Decay
    terms: tuple[tuple[str, ...], tuple[str, ...]]
    stand_in: tuple[int, ...]
    """For each calendar month, the nearest one that has observations."""

    @classmethod
    def widest(cls, lattice: Lattice, sites: Sites) -> "Design":
        """With every regressor that the observations can tell from those before it."""
        seen = np.unique(month_of(sites.day))
        apart = np.abs((np.arange(12)[:, None] - seen + 6) % 12 - 6)
        shared = (*SPATIAL[: 2 if lattice.region.periodic else 4], *(MONTHS[m] for m in seen[1:]))
        stand_in = tuple(seen[apart.argmin(axis=1)].tolist())
        full = cls(lattice, (1.0, 1.0, 1.0, 1.0), (shared, shared + QUADRATIC), stand_in)
        kept = _independent(full.regressors(SALINITY, sites))
        shared = tuple(term for term, keep in zip(shared, kept, strict=False) if keep)
        return replace(full, terms=(shared, shared + QUADRATIC))

    def specified(self, choice: Specification) -> "Design":
        """With these decay rates, and without the regressors that are not wanted."""
        unwanted = set() if choice.seasonal else set(MONTHS)
        crossed = choice.interaction != "none", choice.interaction == "both"
        first, second = (
            tuple(t for t in terms if t not in unwanted and (cross or t != "interaction"))
            for terms, cross in zip(self.terms, crossed, strict=True)
        )
        return replace(self, decay=choice.decay, terms=(first, second))

    def alone(self, variable: int) -> "Design":
        """Without the other variable's choices: equal designs then have equal matrices."""
        terms = self.terms[variable]
        return replace(self, decay=self.rates(variable) * 2, terms=(terms, terms))

    @property
    def latent(self) -> slice:
        start = len(self.terms[TEMPERATURE])
        return slice(start, start + self.lattice.size)

    @property
    def size(self) -> int:
        return self.latent.stop + len(self.terms[SALINITY])

    def coefficients(self, variable: int) -> slice:
        return slice(self.latent.stop, self.size) if variable else slice(0, self.latent.start)

    def block(self, variable: int) -> slice:
        """The unknowns that the columns of `matrix` multiply."""
        return slice(self.latent.start, self.size) if variable else slice(0, self.latent.stop)

    def rates(self, variable: int) -> tuple[float, float]:
        return self.decay[2 * variable], self.decay[2 * variable + 1]

    def spatial_terms(self, lon: NDArray, lat: NDArray) -> dict[str, NDArray]:
        lon = self.lattice.region.unwrap(lon)
        return dict(zip(SPATIAL, (np.ones_like(lat), lat, lon, lat * lon), strict=True))

    def monthly_terms(self, day: NDArray) -> dict[str, NDArray]:
        month = np.array(self.stand_in)[month_of(day)]
        return {name: (month == index).astype(np.float64) for index, name in enumerate(MONTHS)}

    def regressors(self, variable: int, sites: Sites) -> NDArray:
        columns = self.spatial_terms(sites.lon, sites.lat) | self.monthly_terms(sites.day)
        columns |= dict(zip(QUADRATIC, (sites.temperature, sites.temperature**2), strict=True))
        return np.column_stack([columns[term] for term in self.terms[variable]])

    def matrix(self, variable: int, sites: Sites) -> NDArray:
        """One row for each site, which gives its mean when multiplied by the variable's block."""
        per_km, per_day = self.rates(variable)
        space = self.lattice.in_space(per_km, sites.lon, sites.lat)
        time = self.lattice.in_time(per_day, sites.day)
        kernels = (space[:, :, None] * time[:, None, :]).reshape(sites.size, self.lattice.size)
        regressors = self.regressors(variable, sites)
        return np.hstack([kernels, regressors] if variable else [regressors, kernels])

    def unseen_months(self) -> list[str]:
        """The months of the span whose level is borrowed from another."""
        if not set(self.terms[TEMPERATURE]) & set(MONTHS):
            return []
        spanned = np.unique(month_of(np.arange(self.lattice.span[0], self.lattice.span[1] + 1)))
        return [calendar.month_name[m + 1] for m in spanned if self.stand_in[m] != m]

    def arrays(self) -> Arrays:
        """The design as model.h5 holds it."""
        named = {
            "region": self.lattice.region,
            "span": self.lattice.span,
            "knots": self.lattice.shape,
            "knot_lon": self.lattice.places[0],
            "knot_lat": self.lattice.places[1],
            "decay": self.decay,
            "temperature_terms": self.terms[TEMPERATURE],
            "salinity_terms": self.terms[SALINITY],
            "stand_in": self.stand_in,
        }
        return {name: np.array(values) for name, values in named.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        def saved(name: str) -> tuple:
            return tuple(arrays[name].tolist())

        lattice = Lattice(Region(*saved("region")), saved("span"), saved("knots"))
        terms = saved("temperature_terms"), saved("salinity_terms")
        return cls(lattice, saved("decay"), terms, saved("stand_in"))


def _independent(columns: NDArray) -> list[bool]:
    """Which columns are not combinations of earlier ones."""
    basis, kept = np.empty((len(columns), 0)), []
    for column in columns.T:
        rest = column - basis @ (basis.T @ column)
        kept.append(bool(np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column)))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
