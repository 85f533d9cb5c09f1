"""Rows that lie where their platform cannot have been, by its other rows of about that time."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors
from dpcmpi.models.dpc.study.platform_days import day_of, platform_of

KM_A_DAY = 1200.0
"""A fast ship's run. Rows of one day may be so far apart too."""
WITNESSES = 16
"""The platform's rows on either side, in order of time."""
RARE = 0.05
"""A name with a greater share of its rows off track is no single ship: a fleet, or a satellite."""


def off_track(lon: NDArray, lat: NDArray, platform_day: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which rows are out of reach of most of their witnesses. The rows' order does not matter."""
    found, named = np.zeros(lon.size, bool), np.flatnonzero(platform_of(platform_day) > 0)
    order = named[np.lexsort((lat[named], lon[named], platform_day[named]))]
    platform, day = platform_of(platform_day[order]), day_of(platform_day[order]).astype(np.int64)
    place = (EARTH_RADIUS_KM * unit_vectors(lon[order], lat[order])).astype(np.float32)

    def too_far(first: NDArray, second: NDArray) -> NDArray[np.bool_]:
        distance = np.linalg.norm(place[first] - place[second], axis=-1)
        return distance > KM_A_DAY * (1 + np.abs(day[first] - day[second]))

    steps, around = np.arange(order.size - 1), np.arange(-WITNESSES, WITNESSES + 1)
    jumps = steps[too_far(steps, steps + 1) & (np.diff(platform) == 0)]
    close = np.zeros(order.size, bool)
    for step in around:
        close[(jumps + step).clip(0, order.size - 1)] = True
    rows = np.flatnonzero(close)
    witnesses, dissent = np.zeros((2, rows.size))
    for step in around[around != 0]:
        other = (rows + step).clip(0, order.size - 1)
        own = (other == rows + step) & (platform[other] == platform[rows])
        witnesses += own
        dissent += own & too_far(rows, other)
    rows = rows[2 * dissent > witnesses]
    share = np.bincount(platform[rows])[platform[rows]] / np.bincount(platform)[platform[rows]]
    found[order[rows[share <= RARE]]] = True
    return found
