"""Platform offsets and platform-day offsets.

A rank holds the platform-days that enter its strip. Sums that cross ranks are in fixed point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.data.strip import Rows, Strip
from dpcmpi.models.dpc.lattice.definition import Scalars
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.numerics.banded import factorise, new_band, solve_transposed
from dpcmpi.numerics.jit import jit, loop
from dpcmpi.numerics.random import branch, normal
from dpcmpi.parallel.sums import FIXED_POINT, to_fixed


class PlatformMonths(NamedTuple):
    """The months in which each platform has data, by platform and then month."""

    platform: NDArray[np.int64]
    month: NDArray[np.int64]
    longest: int
    """The most months between any platform's first and last."""


class BasinPrior(NamedTuple):
    """The prior of a basin-wide rise of the anomaly: `level` + rise is a stationary AR(1)."""

    level: NDArray[np.float64]
    persistence: float
    innovation_precision: float


@loop
def _sum_rows(rows: Rows, slot: NDArray, sums: NDArray) -> None:
    """Each platform-day's total precision, and precision-weighted residual before any offset."""
    for row in range(slot.size):
        precision = np.float64(rows.precision[row])
        bare = np.float64(rows.residual[row]) + rows.value[row] - rows.target[row]
        sums[slot[row], 0] += to_fixed(precision)
        sums[slot[row], 1] += to_fixed(precision * bare)


@loop
def _sum_days(
    counted: NDArray,
    entry: NDArray,
    platform_months: PlatformMonths,
    sums: NDArray,
    variance: float,
    out: NDArray,
) -> None:
    """The same for each platform-month, with its daily offsets integrated out: a day of total
    precision W counts 1 / (1 + variance W) times."""
    for slot in counted:
        named = platform_months.platform[entry[slot]] > 0
        shrink = 1 / (FIXED_POINT + variance * named * sums[slot, 0])
        for k in range(2):
            out[entry[slot], k] += to_fixed(shrink * sums[slot, k])


@jit
def _draw_rise(
    platform_months: PlatformMonths,
    sums: NDArray,
    spread: NDArray,
    mean: NDArray,
    prior: BasinPrior,
    noise: NDArray,
) -> NDArray:
    """The basin-wide rise by month, with the platforms' offsets integrated out.

    `spread` and `mean` are those of each platform's offset if nothing rises.
    """
    level, persistence, weight = prior
    months = level.size
    band, linear = new_band(months, max(platform_months.longest, 1)), np.zeros(months)
    for month in range(months):
        band[month, 0] = weight * (1 + persistence**2 * (0 < month < months - 1))
        linear[month] -= band[month, 0] * level[month]
        if month:
            band[month - 1, 1] = -weight * persistence
            linear[month] += weight * persistence * level[month - 1]
            linear[month - 1] += weight * persistence * level[month]
    for entry, month in enumerate(platform_months.month):
        platform, other = platform_months.platform[entry], entry
        band[month, 0] += sums[entry, 0]
        linear[month] += sums[entry, 1] - sums[entry, 0] * mean[platform]
        while other >= 0 and platform_months.platform[other] == platform:
            shared = sums[entry, 0] * sums[other, 0] * spread[platform]
            band[platform_months.month[other], month - platform_months.month[other]] -= shared
            other -= 1
    factorise(band, linear)
    for month in range(months):
        linear[month] += noise[month]
    solve_transposed(band, linear)
    return linear


@loop
def _draw_daily(
    platform_days: NDArray,
    sums: NDArray,
    before: NDArray,
    after: NDArray,
    variance: float,
    overrelaxation: float,
    daily: NDArray,
    key: Any,
) -> None:
    """Over-relax each daily offset about its conditional mean.

    That mean moved when the platform and the basin did: their sum went from `before` to `after`.
    """
    for slot in range(platform_days.size):
        if platform_of(platform_days[slot]) > 0:
            weight, weighted = sums[slot, 0] / FIXED_POINT, sums[slot, 1] / FIXED_POINT
            spread = 1 / (weight + 1 / variance)
            deviation = daily[slot] - spread * (weighted - weight * before[slot])
            noise = math.sqrt(spread * (1 - overrelaxation**2)) * normal(
                branch(key, platform_days[slot]), 0
            )
            daily[slot] = (
                spread * (weighted - weight * after[slot]) - overrelaxation * deviation + noise
            )


@loop
def _subtract(rows: Rows, slot: NDArray, owner: NDArray, platform: NDArray, daily: NDArray) -> None:
    """target = value - platform offset - daily offset"""
    for row in range(slot.size):
        rows.target[row] = rows.value[row] - (platform[owner[slot[row]]] + daily[slot[row]])


@loop
def _squares(values: NDArray, chosen: NDArray) -> int:
    """The sum of values[chosen]^2, in fixed point."""
    total = 0
    for index in chosen:
        total += to_fixed(values[index] ** 2)
    return total


class Offsets:
    """`platform` is held whole on every rank, and `daily` for the rank's own `platform_days`."""

    def __init__(self, strip: Strip, platforms: int) -> None:
        self.strip, team = strip, strip.team
        self.platform_days = np.unique(strip.platform_day[strip.real])
        self.slot = np.searchsorted(self.platform_days, strip.platform_day).astype(np.uint32)
        self.platform = np.zeros(platforms + 1)
        self.daily, self.precision = np.zeros((2, self.platform_days.size))
        self._owner = platform_of(self.platform_days)

        self.all_days, shared, first_holder = self._census()
        self.shared = np.flatnonzero(np.isin(self.platform_days, shared))
        self._shared_index = np.searchsorted(shared, self.platform_days[self.shared])
        self._shared_count = shared.size
        elsewhere = self.shared[first_holder[self._shared_index] != team.rank]
        self._counted = np.setdiff1d(np.arange(self.platform_days.size), elsewhere)
        self.count = sum(team.allgather(int(np.count_nonzero(self._owner[self._counted]))))

        self._month = np.zeros(self.platform_days.size, np.int64)
        self._month[self.slot[strip.real]] = strip.rows.month[strip.real]
        mine = self._owner * strip.months + self._month
        platform_months = np.unique(np.concatenate(team.allgather(np.unique(mine))))
        platform, month = np.divmod(platform_months, strip.months)
        longest = int((month - month[np.searchsorted(platform, platform)]).max())
        self.platform_months, self._platform_month = (
            PlatformMonths(platform, month, longest),
            np.searchsorted(platform_months, mine),
        )

    def _census(self) -> tuple[NDArray, NDArray, NDArray]:
        """All platform-days (on the root), those on several ranks, and the first rank of each."""
        team = self.strip.team
        parts = team.gather(self.platform_days) or [self.platform_days[:0]]
        platform_days, first, holders = np.unique(
            np.concatenate(parts), return_index=True, return_counts=True
        )
        rank = np.searchsorted(np.cumsum([part.size for part in parts]), first, "right")
        shared, first_holder = team.broadcast((platform_days[holders > 1], rank[holders > 1]))
        return platform_days, shared, first_holder

    def apply(self) -> None:
        """Set the rows' targets from the offsets."""
        _subtract(self.strip.rows, self.slot, self._owner, self.platform, self.daily)

    def _day_sums(self) -> NDArray[np.int64]:
        sums = np.zeros((self.platform_days.size, 2), np.int64)
        _sum_rows(self.strip.rows, self.slot, sums)
        if self._shared_count:
            pooled = np.zeros((self._shared_count, 2), np.int64)
            pooled[self._shared_index] = sums[self.shared]
            sums[self.shared] = self.strip.team.total(pooled)[self._shared_index]
        self.precision = sums[:, 0] / FIXED_POINT
        return sums

    def update(
        self,
        now: Scalars,
        basin: BasinPrior | None,
        overrelaxation: float,
        rng: np.random.Generator,
        key: Any,
    ) -> NDArray[np.float64]:
        """Update both kinds jointly, given the rows' residuals and precisions.

        Ships that sailed in the same years can all be wrong together if the sea was. So, given a
        prior for it, a basin-wide rise by month is drawn with them, for the caller to add.
        """
        platform_months, size, sums = self.platform_months, self.platform.size, self._day_sums()
        platform_variance, daily_variance = now.platform_variance, now.daily_variance
        fixed = np.zeros((platform_months.month.size, 2), np.int64)
        _sum_days(self._counted, self._platform_month, platform_months, sums, daily_variance, fixed)
        by_month = self.strip.team.total(fixed) / FIXED_POINT
        weight, weighted = by_month.T
        spread = 1 / (np.bincount(platform_months.platform, weight, size) + 1 / platform_variance)
        mean = spread * np.bincount(platform_months.platform, weighted, size)
        rise = np.zeros(self.strip.months)
        if basin:
            rise = _draw_rise(
                platform_months, by_month, spread, mean, basin, rng.standard_normal(rise.size)
            )
            mean -= spread * np.bincount(
                platform_months.platform, weight * rise[platform_months.month], size
            )
        before = self.platform[self._owner]
        self.platform[:] = mean + np.sqrt(spread) * rng.standard_normal(size)
        if daily_variance > 0:
            after = self.platform[self._owner] + rise[self._month]
            _draw_daily(
                self.platform_days,
                sums,
                before,
                after,
                daily_variance,
                overrelaxation,
                self.daily,
                key,
            )
        self.apply()
        return rise

    def daily_squares(self) -> float:
        """The sum of the squared daily offsets."""
        fixed = np.array([_squares(self.daily, self._counted)])
        return float(self.strip.team.total(fixed)[0] / FIXED_POINT)

    def gather_daily(self) -> NDArray[np.float64]:
        """On the root, the daily offsets in the order of `all_days`."""
        parts = self.strip.team.gather((self.platform_days, self.daily))
        whole = np.zeros(self.all_days.size)
        for platform_days, daily in parts:
            whole[np.searchsorted(self.all_days, platform_days)] = daily
        return whole

    def take_daily(self, all_days: NDArray, daily: NDArray) -> None:
        self.daily[:] = daily[np.searchsorted(all_days, self.platform_days)]
