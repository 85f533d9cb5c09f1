"""Whether a fit's predictive intervals hold, on rows that are predicted from the others.

The fit's own residuals cannot tell, since its finest layers follow the rows that it has seen. The
same rows give the shape of the predictions' tails.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.products.catch import Catch
from dpcmpi.models.dpc.products.predictive import Contaminated
from dpcmpi.models.dpc.products.tables import SEASONS
from dpcmpi.models.dpc.study.records import Coordinates, Records
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.models.dpc.validation.assessment import within_bounds
from dpcmpi.numerics.random import hash_integers

NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
ONE_IN, LEAST_ROWS, LEAST_BLOCKS = 10, 50, 2
MOST_ROWS = 100_000
POOR = 0.9
"""A warning says if the 95% intervals cover less, by over two standard errors."""
MOST_HALVINGS, GROUP_BLOCKS = 3, 10
"""Of the held-out rows into regions; and the fewest blocks that can judge a region or season."""
GROUP_ERRORS = 3.0
"""A warning of one region or season takes so many standard errors, since up to 12 are tried."""


def last_held_block(block: NDArray[np.uint64], rows: int) -> np.uint64 | None:
    """Blocks with numbers up to this are held out, or None if there are too few.

    `block` holds those of a sample of the rows, by `block_numbers`.
    """
    numbers = np.unique(block)
    count = math.ceil(numbers.size * min(1 / ONE_IN, MOST_ROWS / rows))
    held = np.count_nonzero(block <= numbers[count - 1])
    enough = count >= LEAST_BLOCKS and LEAST_ROWS <= held <= block.size / 2
    return numbers[count - 1] if enough else None


def coverage(p_value: NDArray, block: NDArray) -> dict[str, Any]:
    """Of the central intervals. Rows of a block err together, which the standard errors allow."""
    _, block, sizes = np.unique(block, return_inverse=True, return_counts=True)
    hits = np.array([np.bincount(block, np.abs(2 * p_value - 1) <= each) for each in NOMINAL])
    share = hits.sum(axis=1) / block.size
    squares = ((hits - share[:, None] * sizes) ** 2).sum(axis=1) * sizes.size / (sizes.size - 1)
    return {
        "n": block.size,
        "n_blocks": sizes.size,
        "nominal": list(NOMINAL),
        "coverage": share.tolist(),
        "se": (np.sqrt(squares) / block.size).tolist(),
    }


def _halves(lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
    """Which places lie beyond the median, along the longer side of their box."""
    along = lon if np.ptp(lon) * np.cos(np.radians(lat.mean())) > np.ptp(lat) else lat
    return along > np.median(along)


def _regions(
    lon: NDArray, lat: NDArray, block: NDArray, rows: NDArray[np.intp], halvings: int
) -> Iterator[NDArray[np.intp]]:
    """Some rows, in boxes of about equal counts."""
    beyond = _halves(lon[rows], lat[rows])
    halves = rows[~beyond], rows[beyond]
    if not halvings or not all(_is_enough(block[half]) for half in halves):
        yield rows
        return
    for half in halves:
        yield from _regions(lon, lat, block, half, halvings - 1)


def _is_enough(block: NDArray) -> bool:
    return block.size >= LEAST_ROWS and np.unique(block).size >= GROUP_BLOCKS


def _box_name(lon: NDArray, lat: NDArray) -> str:
    """Such as "71.2°W to 69°W, 40.1°N to 42°N"."""
    decimals = 1 if min(np.ptp(lon), np.ptp(lat)) > 1 else 3

    def spelled(degrees: float, signs: str) -> str:
        return f"{round(abs(degrees), decimals):g}°{signs[int(degrees < 0)]}"

    west, east = (spelled((each + 180) % 360 - 180, "EW") for each in (lon.min(), lon.max()))
    return f"{west} to {east}, {spelled(lat.min(), 'NS')} to {spelled(lat.max(), 'NS')}"


def by_group(p_value: NDArray, block: NDArray, where: Coordinates) -> dict[str, Any]:
    """The coverage of the 95% intervals in each region and season that has enough blocks."""
    middle = np.degrees(np.angle(np.exp(1j * np.radians(where.lon)).sum()))
    lon, lat = (where.lon - middle + 180) % 360 + middle - 180, where.lat
    boxes = _regions(lon, lat, block, np.arange(block.size), MOST_HALVINGS)
    season = (where.time.astype(int) + 1) % 12 // 3
    groups = {
        "by_region": {_box_name(lon[rows], lat[rows]): rows for rows in boxes},
        "by_season": {name: np.flatnonzero(season == k) for k, name in enumerate(SEASONS)},
    }

    def checked(rows: NDArray) -> dict[str, Any]:
        share, se = at_95(coverage(p_value[rows], block[rows]))
        return {"n": rows.size, "coverage": share, "se": se}

    return {
        kind: {name: checked(rows) for name, rows in named.items() if _is_enough(block[rows])}
        for kind, named in groups.items()
    }


def calibrate(
    held: Records, block: NDArray, forecast: Contaminated, learn_tails: bool, seed: int
) -> dict[str, Any]:
    """The summary's `calibration`, from a forecast on the scale of the held-out records."""
    errors = held.value - forecast.mean
    tails = Tails.of(errors / np.sqrt(forecast.variance), block) if learn_tails else Tails()
    p_value = forecast.shaped(tails).below(-errors)
    p_value = within_bounds(p_value, held.bound, hash_integers(seed, 0 * held.key, held.key))
    found = coverage(p_value, block) | by_group(p_value, block, held.coordinates)
    return found | {"tails": tails._asdict()}


def calibrate_catches(held: Records, block: NDArray, forecast: Catch, seed: int) -> dict[str, Any]:
    """The same under a log link, where the family gives the tails."""
    p_value = forecast.p_values(held.catches[:, 0], hash_integers(seed, 0 * held.key, held.key))
    found = coverage(p_value, block) | by_group(p_value, block, held.coordinates)
    return found | {"tails": Tails()._asdict()}


def at_95(found: dict[str, Any]) -> tuple[float, float]:
    """The coverage of the 95% intervals, and its standard error."""
    at = found["nominal"].index(0.95)
    return found["coverage"][at], found["se"][at]


def groups_of(found: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The regions, and then the seasons. Runs of formats 2 and 3 have none."""
    return found.get("by_region", {}) | found.get("by_season", {})


def is_poor(group: dict[str, Any]) -> bool:
    return bool(group["coverage"] + GROUP_ERRORS * group["se"] < POOR)


def _local_doubts(found: dict[str, Any]) -> list[str]:
    poor = [
        f"{each['coverage']:.0%} of {each['n']:,} in {name}"
        for name, each in groups_of(found).items()
        if is_poor(each)
    ]
    if not poor:
        return []
    return [
        "The intervals are too narrow in places or seasons. Of the held-out rows, those within "
        f"their 95% intervals are only {'; '.join(poor)}."
    ]


def doubts(found: dict[str, Any]) -> list[str]:
    """A warning if the intervals fail as a whole, or else in any region or season."""
    share, se = at_95(found)
    if share + 2 * se >= POOR:
        return _local_doubts(found)
    return [
        f"Only {share:.0%} of {found['n']:,} held-out rows lie within their 95% intervals, so the "
        "intervals are too narrow. Look for faulty cruises with `dpcmpi rows RUN --outliers`."
    ]
