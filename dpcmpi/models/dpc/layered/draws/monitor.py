"""The map values by which the chains are stopped."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.draws.field import Batch
from dpcmpi.models.dpc.layered.draws.monthly import MonthlyMeans
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.products.maps import slope_weights
from dpcmpi.models.dpc.study.axes import on_maps
from dpcmpi.models.dpc.study.calendar import mapped_months
from dpcmpi.models.dpc.study.preparation import GOLDEN, Study, monitored_places
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.parallel.communicator import Communicator

PLACES, MONTHS_A_PLACE = 64, 4


class Monitor:
    """The climatology, the anomaly and both trends, at places spread over the sea.

    The ranks share the places from west to east, as they do the rows.
    Building it, and `values`, is collective.
    """

    def __init__(self, study: Study, training: Training, team: Communicator) -> None:
        lon, lat = monitored_places(study.region, study.sea, PLACES)
        depth = np.resize(study.setting.depths or 0.0, lon.size)
        mapped = mapped_months(training.month_counts, study.terms.seasons, study.longest_gap)
        months = np.flatnonzero(np.resize(mapped, study.months))
        turns = np.arange(lon.size * MONTHS_A_PLACE).reshape(lon.size, -1) * GOLDEN % 1
        eastwards = np.argsort(study.region.unwrap(lon), kind="stable")
        shares = np.array_split(eastwards, team.size)
        # Every rank takes part in fetching the draws, so one with no place of its own repeats one.
        own = shares[team.rank] if shares[team.rank].size else eastwards[-1:]
        self._team, self._months = team, months[(turns[own] * months.size).astype(int)]
        self._order, self._slope = np.argsort(eastwards), slope_weights(mapped, study.months)
        maps = on_maps(study.setting.axes, lon[own], lat[own], depth[own], study.months)
        axes = [np.nan_to_num(each, nan=0.5) for each in maps]
        first = np.reshape([each[0] for each in axes], (len(axes), own.size)).T
        self._means = MonthlyMeans(training, Coordinates.of_places(lon[own], lat[own], first), axes)

    def _own_values(self, batch: Batch) -> NDArray[np.float32]:
        field, trend, _ = self._means.of(batch, np.zeros((12, 1)), 1.0)
        place = np.arange(len(self._months))[:, None]
        normals = field.reshape(*trend.shape, -1, 12).mean(axis=2, dtype=np.float64)
        climatology = normals[:, place, self._months % 12]
        anomaly = field[:, place, self._months] - climatology
        # Summed year by year, so that a field that repeats itself has no slope at all.
        change = field - field[..., np.arange(field.shape[2]) % 12]
        slope = (change * self._slope).sum(axis=2)
        maps = np.broadcast_arrays(climatology, anomaly, slope[..., None], trend[..., None])
        return np.stack(maps, axis=1, dtype=np.float32)

    def values(self, batch: Batch) -> NDArray[np.float32]:
        """(lane, map, value)"""
        every = np.concatenate(self._team.allgather(self._own_values(batch)), axis=2)
        return every[:, :, self._order].reshape(LANES, 4, -1)
