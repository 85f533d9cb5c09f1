"""The functions of position and time that means are fitted with."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.distance import EARTH_RADIUS_KM, east_and_north
from dpcmpi.models.objmap.points import YEAR_DAYS, Floats, Points

TREND_YEARS = 5  # a shorter record gets no trend


def supported_harmonics(days: Floats) -> int:
    """How many seasonal harmonics have no gap in the dates longer than a third of their period."""
    phases = np.sort(days % YEAR_DAYS)
    gap = np.diff(phases, append=phases[0] + YEAR_DAYS).max()
    return int(min(YEAR_DAYS / gap / 3, days.size / 30))


def exponents(degree: int, dimensions: int) -> NDArray[np.intp]:
    """The powers of each monomial, lowest degree first. On a sphere z^2 is redundant."""
    powers = np.ndindex(*(degree + 1, degree + 1, 2)[:dimensions])
    return np.array(sorted((each for each in powers if sum(each) <= degree), key=sum))


def tangents(km: Floats) -> Floats:
    """East and north, as two rows, beneath each position."""
    x, y, z = np.moveaxis(km, -1, 0)
    lon, lat = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.stack(east_and_north(lon, lat), axis=-2)


class Functions(NamedTuple):
    """Polynomials on the data's tangent plane, or in x, y and z if the data go round the globe."""

    axes: Floats
    powers: NDArray[np.intp]
    harmonics: int
    span: Floats
    """The first and last day, beyond which the trend is level. Equal if there is no trend."""

    @classmethod
    def over(cls, points: Points, degree: int, harmonics: int = 0, trend: bool = False) -> Self:
        km = points.km()
        centre = km.mean(axis=0)
        if (km @ centre).min() > EARTH_RADIUS_KM * np.linalg.norm(centre) / 3:
            axes = tangents(centre) / (points.extent() / 2)
        else:
            axes = np.eye(3) / EARTH_RADIUS_KM
        span = np.array([points.days.min(), points.days.max()])
        span *= trend and np.ptp(span) >= TREND_YEARS * YEAR_DAYS
        return cls(axes, exponents(degree, len(axes)), harmonics, span)

    def of_space(self, km: Floats) -> Floats:
        return np.prod((km @ self.axes.T)[:, None, :] ** self.powers, axis=2)

    def of_time(self, days: Floats) -> Floats:
        """One, then a cosine and a sine for each harmonic, then the trend."""
        turns = np.outer(days, np.arange(1, self.harmonics + 1) * 2 * np.pi / YEAR_DAYS)
        cycles = np.stack([np.cos(turns), np.sin(turns)], axis=2).reshape(days.size, -1)
        trend = [np.interp(days, self.span, [-1, 1])] if np.ptp(self.span) else []
        return np.column_stack([np.ones(days.size), cycles, *trend])

    def pairs(self, powers: NDArray[np.intp]) -> tuple[NDArray[np.intp], ...]:
        """Which functions of time multiply which monomials: the annual cycle has slopes."""
        highest = np.zeros(self.of_time(np.zeros(1)).shape[1])
        highest[0], highest[1 : 3 if self.harmonics else 1] = np.inf, 1
        return np.nonzero(powers.sum(axis=1) <= highest[:, None])

    def at(self, points: Points) -> Floats:
        """A column for each function, the constant first."""
        times, monomials = self.pairs(self.powers)
        return self.of_time(points.days)[:, times] * self.of_space(points.km())[:, monomials]


def inverse_root(normal: Floats) -> Floats:
    """R such that R R' inverts F' E^-1 F, less a column for each function left unfixed."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > 1e-11 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
