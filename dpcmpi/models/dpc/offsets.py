"""Platform offsets, and platform-day offsets, with their variances.

A *voyage* is one platform on one day. A rank holds the voyages that enter its strip. Sums that
cross ranks are fixed-point integers, whose addition has no rounding and hence no order.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.passes import Rows
from dpcmpi.models.dpc.strip import Strip
from dpcmpi.numerics.jit import inline, jit
from dpcmpi.numerics.random import branch, normal

_DAY_BITS = 24
_DAY_ORIGIN = 1 << (_DAY_BITS - 1)
_UNIT = 2.0**24
OVERSHOOT = 0.6


def voyage_keys(platform: NDArray, time: NDArray[np.datetime64]) -> NDArray[np.int64]:
    """From platform codes. Rows with none (-1) share platform 0, which has no daily offsets."""
    day = time.astype("datetime64[D]").astype(np.int64) + _DAY_ORIGIN
    return np.where(platform < 0, 0, (platform.astype(np.int64) + 1) << _DAY_BITS | day)


def platform_of(voyage: NDArray[np.int64]) -> NDArray[np.int64]:
    return voyage >> _DAY_BITS


def day_of(voyage: NDArray[np.int64]) -> NDArray[np.datetime64]:
    return ((voyage & ((1 << _DAY_BITS) - 1)) - _DAY_ORIGIN).astype("datetime64[D]")


@inline
def _fixed(value: float) -> int:
    return int(np.rint(value * _UNIT))


@jit
def _sum_rows(rows: Rows, slot: NDArray, sums: NDArray) -> None:
    """Each voyage's total precision, and precision-weighted residual before any offset."""
    for row in range(slot.size):
        precision = np.float64(rows.precision[row])
        bare = np.float64(rows.residual[row]) + rows.value[row] - rows.target[row]
        sums[slot[row], 0] += _fixed(precision)
        sums[slot[row], 1] += _fixed(precision * bare)


@jit
def _sum_voyages(
    voyages: NDArray, counted: NDArray, sums: NDArray, variance: float, out: NDArray
) -> None:
    """The same for each platform, with its daily offsets integrated out."""
    for slot in counted:
        shrink = 1 / (1 + variance * (voyages[slot] > 0) * sums[slot, 0] / _UNIT)
        for k in range(2):
            out[voyages[slot] >> _DAY_BITS, k] += _fixed(shrink * sums[slot, k] / _UNIT)


@jit
def _draw_daily(
    voyages: NDArray,
    sums: NDArray,
    platform: NDArray,
    change: NDArray,
    variance: float,
    daily: NDArray,
    key: Any,
) -> None:
    """Over-relax each daily offset about its conditional mean, which moved with its platform."""
    for slot in range(voyages.size):
        if voyages[slot] > 0:
            owner, weight = voyages[slot] >> _DAY_BITS, sums[slot, 0] / _UNIT
            spread = 1 / (weight + 1 / variance)
            mean = spread * (sums[slot, 1] / _UNIT - weight * platform[owner])
            deviation = daily[slot] - (mean + spread * weight * change[owner])
            noise = math.sqrt(spread * (1 - OVERSHOOT**2)) * normal(branch(key, voyages[slot]), 0)
            daily[slot] = mean - OVERSHOOT * deviation + noise


@jit
def _subtract(rows: Rows, slot: NDArray, offset: NDArray) -> None:
    for row in range(slot.size):
        rows.target[row] = rows.value[row] - offset[slot[row]]


class Offsets:
    """`platform` is held whole on every rank, and `daily` for the rank's own `voyages`."""

    def __init__(self, strip: Strip, platforms: int) -> None:
        self.strip, team = strip, strip.team
        self.voyages = np.unique(strip.voyage[strip.real])
        self.slot = np.searchsorted(self.voyages, strip.voyage).astype(np.uint32)
        self.platform = np.zeros(platforms + 1)
        self.daily = np.zeros(self.voyages.size)
        self.all_voyages, shared, first_holder = self._census()
        self._shared = np.flatnonzero(np.isin(self.voyages, shared))
        self._shared_index = np.searchsorted(shared, self.voyages[self._shared])
        self._shared_count = shared.size
        elsewhere = self._shared[first_holder[self._shared_index] != team.rank]
        self._counted = np.setdiff1d(np.arange(self.voyages.size), elsewhere)
        self.count = sum(team.allgather(int(np.count_nonzero(self.voyages[self._counted]))))

    def _census(self) -> tuple[NDArray, NDArray, NDArray]:
        """All the voyages (on the root), those on several ranks, and the first rank of each."""
        team = self.strip.team
        parts = team.gather(self.voyages) or [self.voyages[:0]]
        voyages, first, holders = np.unique(
            np.concatenate(parts), return_index=True, return_counts=True
        )
        rank = np.searchsorted(np.cumsum([part.size for part in parts]), first, "right")
        return voyages, *team.broadcast((voyages[holders > 1], rank[holders > 1]))

    def apply(self) -> None:
        """Set the rows' targets from the offsets."""
        _subtract(self.strip.rows, self.slot, self.platform[platform_of(self.voyages)] + self.daily)

    def update(
        self, platform_variance: float, daily_variance: float, rng: np.random.Generator, key: Any
    ) -> None:
        """Update both kinds jointly, given the rows' residuals and precisions."""
        team, sums = self.strip.team, np.zeros((self.voyages.size, 2), np.int64)
        _sum_rows(self.strip.rows, self.slot, sums)
        if self._shared_count:
            pooled = np.zeros((self._shared_count, 2), np.int64)
            pooled[self._shared_index] = sums[self._shared]
            sums[self._shared] = team.total(pooled)[self._shared_index]
        by_platform = np.zeros((self.platform.size, 2), np.int64)
        _sum_voyages(self.voyages, self._counted, sums, daily_variance, by_platform)
        weight, weighted = team.total(by_platform).T / _UNIT
        spread = platform_variance / (platform_variance * weight + 1)
        noise = np.sqrt(spread * (1 - OVERSHOOT**2)) * rng.standard_normal(spread.size)
        change = (1 + OVERSHOOT) * (spread * weighted - self.platform) + noise
        self.platform += change
        if daily_variance > 0:
            _draw_daily(self.voyages, sums, self.platform, change, daily_variance, self.daily, key)
        self.apply()

    def daily_squares(self) -> float:
        """The sum of the squared daily offsets."""
        fixed = np.rint(self.daily[self._counted] ** 2 * _UNIT).astype(np.int64).sum(keepdims=True)
        return float(self.strip.team.total(fixed)[0] / _UNIT)

    def gather_daily(self) -> NDArray[np.float64]:
        """On the root, the daily offsets in the order of `all_voyages`."""
        parts = self.strip.team.gather((self.voyages, self.daily))
        whole = np.zeros(self.all_voyages.size)
        for voyages, daily in parts:
            whole[np.searchsorted(self.all_voyages, voyages)] = daily
        return whole

    def take_daily(self, all_voyages: NDArray, daily: NDArray) -> None:
        self.daily[:] = daily[np.searchsorted(all_voyages, self.voyages)]
