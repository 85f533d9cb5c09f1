"""Rows that follow one another in time, as a mooring's, a glider's or a raw CTD cast's do."""

import itertools

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.observations.batch import Mask
from dpcmpi.observations.rows import Rows, mix

MOORED, ROVING = "moored", "roving"

_TURN = 5.0  # m: a smaller reversal is heave, not the end of a dive
_SLOWEST = 0.01  # m/s: gliders sink ten times faster, and the tide moves a mooring far slower
_PAUSE = 1800  # s
_STEP = 0.02  # degrees: samples of a series are closer than this
_FEW = 4


def _levels(rows: Rows) -> NDArray[np.float64]:
    depth = np.abs(rows.get("depth", rows["lon"] * np.nan))
    return np.where(np.isnan(depth), rows.get("pressure", np.nan), depth)


def _steps(rows: Rows, known: Mask) -> tuple[NDArray, NDArray]:
    """The seconds and the degrees from each row to the next."""
    moves = np.fmax(*(np.abs(np.diff(rows[name][known])) for name in ("lon", "lat")))
    return np.diff(rows["time"][known].view(np.int64)), np.nan_to_num(moves)


def kind(rows: Rows) -> str | None:
    """MOORED for several levels at a time in one place, ROVING for one level at a time, or None."""
    levels = _levels(rows)
    known = ~np.isnan(levels) & ~np.isnat(rows["time"])
    seconds, moves = _steps(rows, known)
    later = seconds != 0
    if later.sum() < _FEW or np.median(np.abs(seconds[later])) > 86_400:
        return None
    by_time = pd.Series(levels[known]).groupby(rows["time"][known].view(np.int64))
    if (by_time.max() - by_time.min()).median() >= _TURN:
        return MOORED if np.median(moves[later]) == 0 else None
    return ROVING if np.median(moves[later]) < _STEP else None


def _turns(levels: NDArray[np.float64]) -> list[int]:
    """The indices of the tops and bottoms between which the level changes by `_TURN` or more."""
    turns, low, high, sense = [], 0, 0, 0
    values = levels.tolist()
    for at, level in enumerate(values):
        low, high = (at if level <= values[low] else low), (at if level >= values[high] else high)
        if sense <= 0 and level - values[low] >= _TURN:
            turns.append(low)
            sense, high = 1, at
        elif sense >= 0 and values[high] - level >= _TURN:
            turns.append(high)
            sense, low = -1, at
    return [*turns, high if sense > 0 else low] if turns else []


def dives(rows: Rows, platform: NDArray[np.uint64]) -> tuple[Mask, NDArray[np.int64]]:
    """Which rows belong to a dive or a climb, and a profile number for each of those."""
    levels = _levels(rows)
    known = ~np.isnan(levels) & ~np.isnat(rows["time"])
    index, time = np.flatnonzero(known), rows["time"].view(np.int64)
    seconds, moves = _steps(rows, known)
    parted = (np.abs(seconds) > _PAUSE) | (moves > 5 * _STEP) | (np.diff(platform[known]) != 0)
    first = np.full(len(levels), -1)
    for stretch in np.split(index, np.flatnonzero(parted) + 1):
        turns = _turns(levels[stretch]) if len(stretch) > 1 else []
        for start, end in itertools.pairwise(turns):
            top, bottom = stretch[start], stretch[end]
            if abs(levels[bottom] - levels[top]) >= _SLOWEST * abs(time[bottom] - time[top]):
                first[stretch[start + (first[top] >= 0) : end + 1]] = top
    diving = first >= 0
    starts = first[diving]
    numbers = mix(platform[starts], time[starts], levels[starts].view(np.int64)) >> np.uint64(2)
    return diving, numbers.astype(np.int64)
