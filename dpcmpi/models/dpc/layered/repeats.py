"""Rows that one platform repeats in a cell and a day are averaged into one, where they are many.

Splines at the spacing cannot tell such rows apart, so their mean says about all that they do.
They scatter about it with a variance s^2 besides their stated errors. Every row gains that as an
error of its own, so the mean of n rows has s^2 / n, and a prediction of a new row has s^2.
"""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import DAY
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.inference.posterior import SMALLEST_ERROR
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.records import Records, cast_keys
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.sums import count_distinct, order_free_mean, order_free_sum
from dpcmpi.parallel.teams import Teams

log = logging.getLogger(__name__)

LEAST_SAVING = 2.0
"""Rows are averaged only if there are so many to a group. One s^2 must then serve everywhere."""
FAR = 6.0
"""A row so many mean distances from its group's median stays apart, to be judged as an outlier."""


class Averaged(NamedTuple):
    records: Records
    scatter: float
    """s^2, or zero if nothing was averaged."""


def _groups(records: Records, basis: Basis) -> NDArray[np.int64]:
    """A bound is alone. Rows that name no platform must share their very place."""
    is_named = platform_of(records.platform_day) > 0
    site = cast_keys(records.coordinates._replace(time=np.floor(records.time / DAY)))
    place = np.where(is_named, basis.lattices[basis.finer].cells(records.lon, records.lat), site)
    keys = hash_integers(0, records.platform_day, place).view(np.int64)
    return np.where(records.bound == 0, keys, records.key)


def _without_far_rows(records: Records, group: NDArray, ranks: Communicator) -> NDArray[np.int64]:
    by_group = pd.Series(records.value, dtype=np.float64).groupby(group)
    distance = np.abs(records.value - by_group.transform("median").to_numpy())
    usual = order_free_mean(distance[by_group.transform("size") > 1], ranks)
    return np.where(distance > FAR * usual, records.key, group)


def averaged(records: Records, basis: Basis, ranks: Communicator) -> Averaged:
    """From any share of the records, on the layers' own scale. Collective."""
    if records.catches.shape[1]:  # each has an effort, or a likelihood, of its own
        return Averaged(records, 0.0)
    rows, group = sum(ranks.allgather(records.key.size)), _groups(records, basis)
    if basis.column or LEAST_SAVING * count_distinct(group, ranks) > rows:
        return Averaged(records, 0.0)
    route = Route(Teams.as_one(ranks), group % ranks.size)
    records, group = records.sent(route), route.send(group)
    order = np.argsort(records.key)
    records = records.subset(order)
    group = _without_far_rows(records, group[order], ranks)
    _, first, group, counts = np.unique(group, True, True, True)

    def means(values: NDArray, weights: NDArray) -> NDArray[np.float64]:
        return np.bincount(group, weights * values) / np.bincount(group, weights)

    left = sum(ranks.allgather(first.size))
    stated, ones = np.fmax(records.error_variance, 0, dtype=np.float64), np.ones(group.size)
    squares = np.square(records.value - means(records.value, ones)[group])
    excess = order_free_sum(squares - stated * (1 - 1 / counts[group]), ranks)
    scatter = max(excess / max(rows - left, 1), SMALLEST_ERROR**2)
    weights = 1 / (stated + scatter)
    log.info("Averaging %s rows into %s, by platform, day and cell", f"{rows:,}", f"{left:,}")
    axes = [means(each, weights) for each in records.axes.T]
    merged = records.subset(first)._replace(
        lon=means(basis.lattices[0].squares.region.unwrap(records.lon), weights),
        lat=means(records.lat, weights),
        time=basis.timed(means(records.time, weights)),
        value=means(records.value, weights).astype(np.float32),
        error_variance=(1 / np.bincount(group, weights)).astype(np.float32),
        axes=np.array(axes, np.float32).reshape(len(axes), first.size).T.copy(),
    )
    return Averaged(merged, scatter)
