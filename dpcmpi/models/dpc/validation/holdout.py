"""Blocked cross-validation: short fits that predict the blocks they were not shown."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.numerics.random import hash_integers
from dpcmpi.results.scores import Predictive

BLOCKS_PER_MONTH = 3
TILES = 4


class Length(NamedTuple):
    warmup: int
    draws: int
    thin: int


def block_numbers(study: Study, records: Records, seed: int) -> NDArray[np.uint64]:
    """A pseudo-random number that all the rows of a block share.

    A block is a third of a month of one platform or, for rows with none, of one sixteenth of the
    region. Holding out single rows would flatter a model that merely follows a ship's track.
    """
    region, platform = study.region, platform_of(records.platform_day)
    column = (region.unwrap(records.lon) - region.west) / (region.east - region.west) * TILES
    row = (records.lat - region.south) / (region.north - region.south) * TILES
    tile = column.astype(np.int64) * (TILES + 1) + row.astype(np.int64)
    source = np.where(platform > 0, -platform, tile)
    return hash_integers(seed, source, (records.time * BLOCKS_PER_MONTH).astype(np.int64))


class Refittable(Protocol):
    """What cross-validation asks of a model that has been laid out for a study."""

    spacing: float

    def predict_held_out(self, training: Records, held: Records, length: Length) -> Predictive:
        """Fit one short chain, and predict this rank's held-out records. Collective."""
