"""Whether a variable is better modelled in logarithms, and with what shift.

Each candidate is judged by its likelihood, in the data's units, under a quick stand-in for the
model: a censored regression of each row on the mean of its neighbours in place and season.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # whose `optimize` loads when first used, which most fits never do
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import KDTree

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import unit_vectors
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.records import bounds_of, is_hydrographic, row_keys
from dpcmpi.models.dpc.study.transform import Logarithm, Transform
from dpcmpi.numerics.random import hash_integers
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import order_free_mean

SAMPLE, JUDGED, NEIGHBOURS = 30_000, 5_000, 10
SKEWED = 0.5
MANY_ZEROS = 0.05
NEAR_ZERO = 0.1
"""Of the values' mean size. A reading no further below zero is a zero with an error."""
RARE = 0.005
"""A variable with a greater share of readings below that can really be negative."""
WORTHWHILE = 0.02
"""A row's gain in log likelihood. A shift must gain a quarter of that over none."""
SHIFTS = 2.0 ** np.arange(-7, 3)
"""As multiples of the median of the positive values."""


class _Sample(NamedTuple):
    value: NDArray[np.float64]
    bound: NDArray[np.int8]
    near: NDArray[np.intp]
    """(judged row, neighbour)"""


def _sample(frame: pd.DataFrame, options: FitOptions, ranks: Communicator) -> _Sample:
    """The same on any number of ranks. Collective."""
    keys = row_keys(frame)
    order = hash_integers(0, 0 * keys, keys)
    names = ["lon", "lat", "time", options.variable] + ["depth"] * bool(options.depths)
    mine = frame[names].assign(bound=bounds_of(frame)).set_index(order).sort_index()[:SAMPLE]
    rows = pd.concat(ranks.allgather(mine)).sort_index()[:SAMPLE]
    place, angle = unit_vectors(rows["lon"], rows["lat"]), rows["time"].dt.day_of_year / 58.13
    space = [place * 5 / (np.sqrt(place.var(axis=0).sum()) + 1e-9), np.cos(angle), np.sin(angle)]
    points = np.column_stack(space + [2 * np.log(rows[name] + 50) for name in names[4:]])
    count = min(NEIGHBOURS + 1, len(points))
    near = KDTree(points).query(points[:JUDGED], list(range(1, count + 1)))[1]
    others = np.argsort(near == np.arange(len(near))[:, None], axis=1, kind="stable")
    near = np.take_along_axis(near, others[:, : max(count - 1, 1)], axis=1)
    value = np.maximum(rows[options.variable].to_numpy(np.float64), 0)
    return _Sample(value, rows["bound"].to_numpy(), near)


def _likelihood(sample: _Sample, transform: Transform) -> float:
    """The greatest mean log likelihood. Zeros are bounds for every candidate, so they compare."""
    every, y = transform.forward(sample.value), sample.value[: len(sample.near)]
    spread, side = every.std() or 1.0, np.where(y <= 0, -1, sample.bound[: y.size])
    every = (every - every.mean()) / spread
    x, around = every[: y.size], every[sample.near].mean(axis=1)
    jacobian = np.log(transform.slope(y) / spread)

    def loss(guess: NDArray) -> float:
        z = (x - guess[0] - guess[1] * around) * math.exp(-guess[2])
        return -np.where(side, special.log_ndtr(-side * z), jacobian - guess[2] - z**2 / 2).mean()

    limits = [(-9, 9), (-9, 9), (-7, 4)]
    return -scipy.optimize.minimize(loss, [0.0, 1.0, 0.0], method="L-BFGS-B", bounds=limits).fun


def _best(sample: _Sample, least: float, largest: float) -> tuple[Logarithm, float]:
    """With its gain over the data's own scale."""
    positive = sample.value[sample.value > 0]
    shifts = [float(f"{each:.2g}") for each in SHIFTS * np.median(np.append(positive, largest))]
    candidates = [Logarithm(each, least, largest) for each in [0.0] * (least > 0) + shifts]
    found = np.array([_likelihood(sample, each) for each in candidates])
    best = int(np.argmax(found + [WORTHWHILE / 4 * (not each.shift) for each in candidates]))
    return candidates[best], found[best] - _likelihood(sample, Transform())


def _is_signed(y: NDArray, ranks: Communicator) -> bool:
    """Whether the negative values are more than errors of measurement. Collective."""
    limit = -NEAR_ZERO * order_free_mean(np.abs(y), ranks)
    return order_free_mean(1.0 * (y < limit), ranks) > RARE


def skewness_of(y: NDArray, ranks: Communicator) -> float:
    """Of values that vary, and are not all negative. Collective."""
    gap = (y - order_free_mean(y, ranks)) / max(ranks.allgather(y.max(initial=0)))
    return order_free_mean(gap**3, ranks) / order_free_mean(gap**2, ranks) ** 1.5


def choose_transform(
    observations: Observations, options: FitOptions, ranks: Communicator, y: NDArray
) -> tuple[Transform, list[Choice]]:
    """`y` holds the values, each over its effort. Temperature and salinity are left alone unless
    `--transform log` asks. Collective."""
    frame, name, asked = observations.frame, options.variable, options.transform == "log"
    if options.transform == "none":
        return Transform(), []
    plain = Transform(), [Choice("transform", "none", "")]
    if not asked and is_hydrographic(name, observations.units):
        return plain
    ends = np.array(ranks.allgather((y.min(initial=np.inf), y.max(initial=-np.inf))))
    least, largest = float(ends[:, 0].min()), float(ends[:, 1].max())
    if least == largest or _is_signed(y, ranks):
        if asked:
            raise InputError(
                f"--transform log: {name} runs from {least:g} to {largest:g}, and must vary and "
                "never be negative, but for small errors; write such values as 0 or as <LIMIT, or "
                "use --transform none"
            )
        return plain
    negatives = sum(ranks.allgather(int((y < 0).sum())))
    y, least = np.maximum(y, 0), max(least, 0.0)
    zeros = order_free_mean(1.0 * (y == 0), ranks)
    skewness = skewness_of(y, ranks)
    if not asked and skewness < SKEWED and zeros < MANY_ZEROS:
        return plain
    sample = _sample(frame.assign(**{name: y}), options, ranks)
    found, gain = ranks.broadcast(ranks.is_root and _best(sample, least, largest))
    if not asked and gain < WORTHWHILE and zeros < MANY_ZEROS:
        return plain
    reason = f"{name} is never negative"
    reason += f" (but for {negatives:,} of its readings, which count as zero)" * (negatives > 0)
    reason += f" and has a skewness of {skewness:.1f}"
    reason += f", and {zeros:.0%} of it is zero" * (zeros >= 0.005)
    formula = f"log({name} + {found.shift:g})" if found.shift else f"log({name})"
    reason += f", so {formula} is modelled; answers are in the data's units"
    return found, [] if asked else [Choice("transform", "log", reason)]
