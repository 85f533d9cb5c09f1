"""The tests of a stray row: cut off from the bulk, or unlike its whole neighbourhood.

None depends on the order of the rows. docs/diagnostics.md states them in words.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors
from dpcmpi.geo.land import SeaMask, surface_mask
from dpcmpi.observations.inland import near_water

FEW, LEAST_ROWS = 0.02, 20
LEAST_YEARS, LEAST_KM = 5.0, 100.0
"""No shorter gap cuts a row off, however compact the rest are."""
LONGEST_REACH = 8.0
"""In gaps: how far off the largest group may lie."""
CELL_KM = 80.0
NEAR_KM = 250.0
THIN_ROWS = 100
SCANT_ROWS = 12
"""So few, of any months, cannot tell the outlier term what to expect."""
WITNESSES = (100, 1000)
"""A neighbourhood is a twentieth of the rows, within these limits."""
WITNESSES_PER_CELL = 10
"""Lest one harbour or mooring be the whole neighbourhood."""
QUARTILE_RANGES = 4.0
COMMON = 0.05
_BLOCK, _QUARTILES = 1000, [0.25, 0.5, 0.75]


def _cells(lon: NDArray, lat: NDArray, size_km: float) -> tuple[NDArray, NDArray[np.intp]]:
    """The centres, in km from the Earth's, of the cubes that hold rows; and each row's cube."""
    half = int(EARTH_RADIUS_KM / size_km) + 1
    steps = np.rint(unit_vectors(lon, lat) * (EARTH_RADIUS_KM / size_km)).astype(np.int32) + half
    shape = (2 * half + 1,) * 3
    keys, cell = np.unique(np.ravel_multi_index(tuple(steps.T), shape), return_inverse=True)
    return size_km * (np.column_stack(np.unravel_index(keys, shape)) - half), cell


def _few(rows: int) -> int:
    """More rows than this are never stray."""
    return max(int(FEW * rows), int(rows >= LEAST_ROWS))


def _rows_within(points: NDArray, counts: NDArray, at: NDArray, radius: float) -> NDArray:
    rows = KDTree(np.repeat(points, counts, axis=0))
    return rows.query_ball_point(at, radius, return_length=True)


def _cut_off(points: NDArray, owner: NDArray[np.intp], least_gap: float) -> NDArray[np.bool_]:
    """Which rows, each at one of the points (point, axis), no chain of steps joins to the bulk.

    The gap is the radius that holds all but a few rows. A step to a group of n rows may be
    sqrt(n) gaps long, since rows that agree are less likely to be slips.
    """
    radius = np.linalg.norm(points - np.median(points[owner], axis=0), axis=1)
    core = np.sort(radius[owner])[-1 - _few(owner.size)]
    apart, gap = radius > core, max(core, least_gap)
    joined, reach = ~apart, np.zeros(len(points))
    group = _rows_within(points[apart], np.bincount(owner)[apart], points[apart], gap)
    reach[apart] = gap * np.minimum(np.sqrt(group), LONGEST_REACH)
    while joined.any() and apart.any():
        distance = KDTree(points[joined]).query(points[apart])[0]
        joined = np.zeros_like(apart)
        joined[apart] = distance <= reach[apart]
        apart &= ~joined
    return apart[owner]


def far_in_time(year: NDArray) -> NDArray[np.bool_]:
    years, owner = np.unique(year, return_inverse=True)
    return _cut_off(years[:, None].astype(float), owner, LEAST_YEARS)


def far_in_space(lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
    return _cut_off(*_cells(lon, lat, LEAST_KM / 10), LEAST_KM)


class _Witnesses:
    """A few values of each cell, spread evenly over its distribution."""

    def __init__(self, places: NDArray, cell: NDArray, value: NDArray, wanted: int) -> None:
        counts = np.bincount(cell, minlength=len(places))
        taken = np.minimum(counts, WITNESSES_PER_CELL)
        owner = np.repeat(np.arange(counts.size), taken)
        turn = np.arange(owner.size) - (taken.cumsum() - taken)[owner]
        place = (counts.cumsum() - counts)[owner] + (turn + 0.5) * counts[owner] // taken[owner]
        self.values = value[np.lexsort((value, cell))[place.astype(np.intp)]]
        self.tree, self.wanted = KDTree(places[owner]), min(wanted, owner.size)

    def _nearest(self, at: NDArray) -> NDArray[np.intp]:
        return self.tree.query(at, self.wanted)[1].reshape(len(at), -1)

    def quantiles(self, at: NDArray, shares: list[float]) -> NDArray:
        """(share, place), of the neighbourhood's values."""
        blocks = np.array_split(at, len(at) // _BLOCK + 1)
        return np.hstack([np.quantile(self.values[self._nearest(b)], shares, 1) for b in blocks])

    def surround(self, at: NDArray) -> NDArray[np.bool_]:
        """Whether the neighbourhood lies on all sides: its mean direction is a short vector."""
        steps = self.tree.data[self._nearest(at)] - at[:, None]
        steps /= np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), CELL_KM)
        return np.linalg.norm(steps.mean(axis=1), axis=1) < 0.5


def _in_open_sea(at: NDArray) -> NDArray[np.bool_]:
    x, y, z = at.T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return ~near_water(SeaMask(~surface_mask().wet), lon, lat, NEAR_KM)


def _neighbourhood(rows: int) -> int:
    return int(np.clip(rows // 20, *WITNESSES))


def departs(lon: NDArray, lat: NDArray, value: NDArray, rows: NDArray) -> NDArray[np.bool_]:
    """Which of some rows are over an interquartile range from the median of the others around."""
    odd = np.zeros(value.size, bool)
    if value.size >= 2 * WITNESSES[0] and 0 < rows.sum() <= _few(value.size):
        places, cell = _cells(lon, lat, CELL_KM)
        others = _Witnesses(places, cell[~rows], value[~rows], _neighbourhood(value.size))
        low, median, high = others.quantiles(places[cell[rows]], _QUARTILES)
        odd[rows] = np.abs(value[rows] - median) > high - low
    return odd


def out_of_place(lon: NDArray, lat: NDArray, value: NDArray) -> NDArray[np.bool_]:
    """Which rows form thin groups, with values far outside those of a wide neighbourhood.

    That alone describes an estuary too. So the value must also be a common one elsewhere, as that
    of a mislocated row is, or else the group must lie in the open sea with neighbours all round.
    """
    odd, most = np.zeros(value.size, bool), _few(value.size)
    if value.size < 2 * WITNESSES[0]:
        return odd
    places, cell = _cells(lon, lat, CELL_KM)
    counts = np.minimum(np.bincount(cell), THIN_ROWS + 1)
    near = np.full(len(places), np.inf)
    few = counts <= THIN_ROWS
    near[few] = _rows_within(places, counts, places[few], NEAR_KM)
    if not (thin := near <= min(THIN_ROWS, most)).any():
        return odd

    def prevail(these: NDArray, rows: NDArray) -> NDArray[np.bool_]:
        """Whether `these` are half of all the rows near each of `rows`. Where they are fewer, the
        outlier term can tell which to believe."""
        others, at = KDTree(places[cell[these]]), cell[rows]
        return 2 * others.query_ball_point(places[at], NEAR_KM, return_length=True) >= near[at]

    wanted, around = _neighbourhood(value.size), np.full((3, len(places)), np.nan)
    around[:, thin] = _Witnesses(places, cell, value, wanted).quantiles(places[thin], _QUARTILES)
    spread, departure = (around[2] - around[0])[cell], value - around[1, cell]
    limit = np.maximum(QUARTILE_RANGES * spread, np.ptp(np.quantile(value, _QUARTILES)))
    suspect = np.abs(departure) > limit
    if not 0 < suspect.sum() <= most:
        return odd

    at, own, size = places[cell[suspect]], value[suspect], np.abs(departure[suspect])
    sound = _Witnesses(places, cell[~suspect], value[~suspect], wanted)
    low, high = sound.quantiles(at, [0.01, 0.99])
    unlike = prevail(suspect, suspect) | (near[cell[suspect]] <= SCANT_ROWS)
    unlike &= np.maximum(low - own, own - high) > size / 3
    ends = np.searchsorted(np.sort(value[~suspect]), own + np.outer([-0.25, 0.25], size))
    if (rare := unlike & (ends[1] - ends[0] < COMMON * value.size)).any():
        unlike[rare] = sound.surround(at[rare]) & _in_open_sea(at[rare])
    odd[suspect] = unlike
    for side in (departure > spread, departure < -spread):  # lesser departures in their midst
        odd[side] |= prevail(odd & side, side)
    return odd
