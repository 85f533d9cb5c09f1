"""Find a study's further axes, and leave out, counted, the rows that have no place on one."""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.fields import read_bathymetry, read_covariate
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study import choices
from dpcmpi.models.dpc.study.axes import SHIFTS, Axis, Setting, within_reach
from dpcmpi.models.dpc.study.records import months_since
from dpcmpi.observations.bed import near_bed
from dpcmpi.observations.listing import extended
from dpcmpi.observations.reasons import OFF_BED
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)


def _unmeasured(options: FitOptions, region: Region, years: tuple[int, int]) -> Setting:
    """In a water column the sea bed is the floor, and no axis."""
    bed = read_bathymetry(options.bathymetry, region) if options.bathymetry else None
    axes = [Axis("depth", "depth")] if options.depths else []
    axes += [Axis("bed", "sea bed", bed)] if bed and not options.depths else []
    for choice in dict.fromkeys(options.covariate):
        if choice in options.carried:
            axes.append(Axis("covariate", choice))
        else:
            grid = read_covariate(choice, region, years[0], 12 * (years[1] - years[0] + 1))
            taken = sum(each.name.startswith(grid.name) for each in axes)
            axes.append(Axis("covariate", grid.name + f" ({taken + 1})" * bool(taken), grid))
    return Setting(
        tuple(axes), bed, options.mapped_depths, options.depth or options.pressure or 0.0
    )


def _measured(axis: Axis, values: NDArray, region: Region, depths: tuple[float, ...]) -> Axis:
    """With ends that hold the rows' values and the map's, the latter within reason."""
    low, high, typical = float(values.min()), float(values.max()), float(np.median(values))
    mapped, shift = np.array([low]), math.nan
    if axis.kind == "depth":
        mapped = np.array(within_reach(depths, low, high))
    if axis.grid is not None:
        lon, lat = Grid.over(region).points()
        mapped = axis.on_maps(lon.ravel(), lat.ravel(), len(axis.grid.values))
    if axis.kind in SHIFTS:
        limits, shift = (0.0, math.inf), SHIFTS[axis.kind]
    elif low == high:
        raise InputError(
            f"--covariate {axis.name}: is {low:g} at every row, so it explains nothing"
        )
    elif low > 0 and high - typical > 5 * (typical - low):
        limits, shift = (low / 2, 2 * high), 0.0
    else:
        limits = (1.5 * low - high / 2, 1.5 * high - low / 2)
    every = np.append(mapped[np.isfinite(mapped)], [low, high]).clip(*limits)
    return replace(axis, low=every.min(), high=every.max(), shift=shift, typical=typical)


def _within(depths: tuple[float, ...], values: NDArray) -> tuple[float, ...]:
    """The standard depths that the rows come near."""
    nearest = np.abs(np.subtract.outer([values.min(), values.max()], depths)).argmin(axis=1)
    first = min(nearest[0], len(depths) - 2)
    return depths[first : max(nearest[1], first + 1) + 1]


def without(
    observations: Observations, reasons: dict[str, NDArray[np.bool_]], ranks: Communicator
) -> Observations:
    """Less some rows, which are counted under the first reason that holds. Collective."""
    kept, dropped = np.ones(len(observations), bool), dict(observations.dropped)
    listed = observations.dropped_rows
    for reason, rows in reasons.items():
        lost, left = ranks.total(np.array([(rows & kept).sum(), (~rows & kept).sum()])).tolist()
        if not left:
            raise InputError(f"all {lost:,} rows are dropped: {reason}")
        if lost:
            log.info("Dropped %d more rows: %s", lost, reason)
            dropped[reason] = dropped.get(reason, 0) + lost
            listed = extended(listed, observations.frame, {reason: rows & kept}, ranks)
        kept &= ~rows
    if dropped == observations.dropped:
        return observations
    frame = observations.frame[kept].reset_index(drop=True)
    return replace(observations, frame=frame, dropped=dropped, dropped_rows=listed)


def in_setting(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[Observations, Setting]:
    """Collective. Dropping rows can shrink the region or period, so the grids are read again."""
    if not (options.bathymetry or options.covariate or options.depths):
        return observations, Setting()
    frame = observations.frame
    region = Region.of(*options.region or choices.choose_region(frame, ranks).value)
    years = options.period or choices.choose_period(choices.months_with_data(frame, ranks)).value
    with ranks.together():
        setting = _unmeasured(options, region, years)
    month = months_since(years[0], frame["time"].to_numpy()).astype(np.int64)
    values = {axis.name: axis.at_rows(frame, month) for axis in setting.axes}
    reasons = {f"without {name}": np.isnan(each) for name, each in values.items()}
    if options.bottom and setting.bed and "depth" in frame:
        depth = frame["depth"].to_numpy()
        reasons[OFF_BED] = np.isfinite(depth) & ~near_bed(depth, values["sea bed"])
    if (fewer := without(observations, reasons, ranks)) is not observations:
        return in_setting(fewer, options, ranks)
    values = {name: np.concatenate(ranks.allgather(each)) for name, each in values.items()}
    if options.depths == "standard":
        setting = setting._replace(depths=_within(setting.depths, values["depth"]))
    axes = [_measured(axis, values[axis.name], region, setting.depths) for axis in setting.axes]
    setting = setting._replace(axes=tuple(axes))
    if setting.depths and not setting.sampled_depths:
        raise InputError(
            "--depths {}: the rows lie from {:g} to {:g} m, near none of these".format(
                options.depths, *setting.sampled_range
            )
        )
    return observations, setting._replace(level=(*setting.sampled_depths, setting.level)[0])
