"""The water that a study maps, and the rows that lie off it."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.land import SeaMask
from dpcmpi.geo.masks import water_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.observations.inland import near_water
from dpcmpi.observations.options import FARTHEST_INLAND_KM
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

OFF_THE_MASK = "in unmapped water"


def water_for(frame: pd.DataFrame, options: FitOptions, ranks: Communicator) -> SeaMask:
    """The mask of a study whose preset and region are settled. Collective."""
    return _water(options, ranks)


def _water(options: FitOptions, ranks: Communicator) -> SeaMask:
    region = Region.of(*options.region or (-180, 180, -90, 90))
    with ranks.together():
        return water_mask(options.mask, region, options.depth or options.pressure or 0.0)


def on_water(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[Observations, FitOptions]:
    """Drop, and count, the rows in waters that the mask leaves out. Collective.

    With no mask given, lakes are mapped if they hold most of the rows.
    """
    frame = observations.frame
    lon, lat, sea = frame["lon"].to_numpy(), frame["lat"].to_numpy(), _water(options, ranks)
    away = ~sea.at(lon, lat) & (options.max_inland < FARTHEST_INLAND_KM)
    if away.any():
        away[away] = ~near_water(sea, lon[away], lat[away], options.max_inland)
    lost, rows = ranks.total(np.array([away.sum(), away.size])).tolist()
    if options.mask is None and 2 * lost > rows:
        log.info("Mask lakes: most of the rows are on them")
        return on_water(observations, options.replace(mask="lakes"), ranks)
    if lost == rows:
        raise InputError(f"--mask {options.mask}: none of the {rows:,} rows is in its water")
    if lost:
        log.info("Dropped %d more rows: %s (see --mask)", lost, OFF_THE_MASK)
        dropped = observations.dropped | {OFF_THE_MASK: lost}
        observations = replace(
            observations, frame=frame[~away].reset_index(drop=True), dropped=dropped
        )
    return observations, options
