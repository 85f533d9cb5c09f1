"""The map values by which convergence is judged."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import TRANSIENT
from dpcmpi.models.dpc.layered.draws.field import Batch, Field, Training
from dpcmpi.models.dpc.study.axes import on_maps
from dpcmpi.models.dpc.study.preparation import Study, monitored_places
from dpcmpi.models.dpc.study.records import Coordinates


class Monitor:
    """The mean and seasonal terms in two months, and the trend, at places spread over the sea."""

    def __init__(self, study: Study, training: Training) -> None:
        lon, lat = monitored_places(study.region, study.sea)
        months = np.arange(12) if study.terms.seasons else np.unique(training.where.time // 1 % 12)
        turn = 5 * np.arange(lon.size)
        time: NDArray = months[np.append(turn, turn + months.size // 2 + 1) % months.size] + 0.5
        order = np.argsort(time, kind="stable")
        depth = np.resize(study.setting.depths or 0.0, lon.size)
        maps = on_maps(study.setting.axes, lon, lat, depth, 12)
        axes = np.nan_to_num(np.reshape([each[0] for each in maps], (-1, lon.size)).T, nan=0.5)
        where = Coordinates.of_places(lon, lat, axes).subset(order % lon.size)
        self._field = Field(training, where._replace(time=time[order]), streamed=False)
        term, self._once = (
            np.array([layer.term for layer in training.basis.layers]),
            order < lon.size,
        )
        self._steady, self._trend = ~np.isin(term, ["trend", *TRANSIENT]), term == "trend"

    def values(self, batch: Batch) -> NDArray[np.float32]:
        """(value, lane)"""
        taken = self._field.take_up(batch)
        parts = [self._field.evaluate(*taken, self._steady)]
        if self._trend.any():
            parts.append(self._field.evaluate(*taken, self._trend)[self._once])
        return np.concatenate(parts, dtype=np.float32)
