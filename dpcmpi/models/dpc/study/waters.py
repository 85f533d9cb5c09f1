"""The water that a study maps, and the rows that lie off it."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import KM_PER_DEGREE
from dpcmpi.geo.land import SeaMask, near_water
from dpcmpi.geo.masks import fine_mask, water_mask
from dpcmpi.geo.region import Region
from dpcmpi.geo.shoreline import shoreline_mask
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study import choices
from dpcmpi.observations.inland import small_water
from dpcmpi.observations.listing import extended
from dpcmpi.observations.options import FARTHEST_INLAND_KM
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

OFF_THE_MASK = "in unmapped water"
ROUND_ROWS_KM = 1.0
"""How far round its rows a water is mapped that the shoreline lacks."""
MOST_ASHORE = 0.1
"""With a larger share of a small water's rows on land, the shoreline does not know it."""


def water_for(frame: pd.DataFrame, options: FitOptions, ranks: Communicator) -> SeaMask:
    """The mask of a study whose preset and region are settled. Collective.

    Lakes are widened to hold the rows, but only if there are no barriers for that to open.
    """
    sea = _water(options, options.layered, ranks)
    if (patch := sea.patch) is None or options.mask != "lakes" or options.barriers:
        return sea
    lon, lat = _places(frame)
    dry, held = ~sea.at(lon, lat), np.zeros_like(patch.wet)
    pixels = np.unique(np.ravel_multi_index(patch.pixel(lon[dry], lat[dry]), held.shape))
    held.flat[np.concatenate(ranks.allgather(pixels))] = True
    if not held.any():
        return sea
    width, height = patch.steps
    width *= np.cos(np.radians((patch.box.south + patch.box.north) / 2))
    km = ndimage.distance_transform_edt(~held, (height, width)) * KM_PER_DEGREE
    return sea._replace(patch=patch._replace(wet=patch.wet | (km <= ROUND_ROWS_KM)))


def _places(frame: pd.DataFrame) -> tuple[NDArray, NDArray]:
    return frame["lon"].to_numpy(), frame["lat"].to_numpy()


def _water(options: FitOptions, fine: bool, ranks: Communicator) -> SeaMask:
    region = Region.of(*options.region or (-180, 180, -90, 90))
    with ranks.together():
        read = fine_mask if fine else water_mask
        return read(options.mask, region, options.depth or options.pressure or 0.0)


def _on_a_lake(
    box: Region, frame: pd.DataFrame, options: FitOptions, ranks: Communicator
) -> FitOptions:
    """The options for a small water off the sea."""
    if options.mask is None:
        log.info("Mask lakes: the rows lie close together, and most are off the sea")
    dry = ~shoreline_mask(box, lakes=True).at(*_places(frame))
    ashore, rows = ranks.total(np.array([dry.sum(), dry.size])).tolist()
    if ashore <= MOST_ASHORE * rows or options.barriers is not None:
        return options.replace(mask="lakes")
    unknown = ashore > (1 - MOST_ASHORE) * rows
    doubt = ". If they are of the sea, check the signs of their positions" * unknown
    log.log(
        logging.WARNING if doubt else logging.INFO,
        "The shoreline has land at %d of %d rows, near %.2f %.2f, so the maps reach %g km round "
        "them, with no barriers; --mask FILE gives a true outline%s",
        *(ashore, rows, box.west, box.south, ROUND_ROWS_KM, doubt),
    )
    return options.replace(mask="lakes", barriers=False)


def on_water(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[Observations, FitOptions]:
    """Drop, and count, the rows in waters that the mask leaves out. Collective.

    With no mask given, lakes are mapped if they hold most of the rows.
    """
    frame, rows = observations.frame, sum(ranks.allgather(len(observations)))
    lon, lat = _places(frame)
    away = np.ones(lon.size, bool)
    layered, built_in = options.layered, options.mask in (None, "lakes")
    if layered and built_in and (box := small_water(lon, lat, ranks)):
        options = _on_a_lake(box, frame, options, ranks)
        sea, away = _water(options, False, ranks), ~box.widened().contains(lon, lat)
    elif layered and not built_in:
        region = options.region or choices.choose_region(frame, ranks).value
        sea = _water(options.replace(region=region), True, ranks).coarse()
    else:
        sea = _water(options, False, ranks)
    away &= ~sea.at(lon, lat) & (options.max_inland < FARTHEST_INLAND_KM)
    if away.any():
        away[away] = ~near_water(sea, lon[away], lat[away], options.max_inland)
    lost = sum(ranks.allgather(int(away.sum())))
    if options.mask is None and 2 * lost > rows:
        log.info("Mask lakes: most of the rows are on them")
        return on_water(observations, options.replace(mask="lakes"), ranks)
    if lost == rows:
        raise InputError(f"--mask {options.mask}: none of the {rows:,} rows is in its water")
    if lost:
        log.info("Dropped %d more rows: %s (see --mask)", lost, OFF_THE_MASK)
        dropped = observations.dropped | {OFF_THE_MASK: lost}
        listed = extended(observations.dropped_rows, frame, {OFF_THE_MASK: away}, ranks)
        frame = frame[~away].reset_index(drop=True)
        observations = replace(observations, frame=frame, dropped=dropped, dropped_rows=listed)
    return observations, options
