"""Blocked cross-validation: short fits that predict the blocks they were not shown."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.choices import choose_strips
from dpcmpi.models.dpc.lattice import Lattice
from dpcmpi.models.dpc.partition import sweep_work
from dpcmpi.models.dpc.predict import Forecast
from dpcmpi.models.dpc.sampler import Study, build_sampler
from dpcmpi.models.dpc.strip import Records
from dpcmpi.models.dpc.voyages import platform_of
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.scores import Prediction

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
    region, platform = study.region, platform_of(records.voyage)
    column = (region.unwrap(records.lon) - region.west) / (region.east - region.west) * TILES
    row = (records.lat - region.south) / (region.north - region.south) * TILES
    tile = column.astype(np.int64) * (TILES + 1) + row.astype(np.int64)
    source = np.where(platform > 0, -platform, tile)
    return hash_integers(seed, source, (records.time * BLOCKS_PER_MONTH).astype(np.int64))


def predict_held_out(
    study: Study,
    lattice: Lattice,
    training: Records,
    held: Records,
    length: Length,
    seed: int,
    ranks: Communicator,
) -> Prediction:
    """Fit one chain, and predict this rank's held-out records in the data's units. Collective."""
    work = sweep_work(lattice, study.months, sum(ranks.allgather(training.key.size)))
    teams = Teams.of(ranks, choose_strips(work, 1, ranks.size, None), most=1)
    sampler = build_sampler(study, training, lattice, teams)[1]
    fitted = ranks.broadcast(sampler and sampler.fitted)
    forecast = Forecast(fitted, held.lon, held.lat, held.time, held.voyage, latent=False)
    if sampler:
        sampler.start(Step(seed, 1, 0, length.warmup))
    for sweep in range(1, length.warmup + length.draws * length.thin + 1):
        if sampler:
            sampler.sweep(Step(seed, 1, sweep, length.warmup))
        if sweep > length.warmup and (sweep - length.warmup) % length.thin == 0:
            forecast.add(ranks.broadcast(sampler and sampler.fields()))
    return forecast.result(held.error_variance * study.scale.unit**2)
