"""Take two runs through the physics, in blocks of water columns that fit in memory."""

import logging

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.products import vertical
from dpcmpi.models.dpc.products.joint import JointDraws, centred_draws
from dpcmpi.models.dpc.products.maps import blocks, check_size
from dpcmpi.models.dpc.products.options import SeawaterOptions
from dpcmpi.models.dpc.products.seawater.density import DensityMaps
from dpcmpi.models.dpc.products.seawater.heat import Block, HeatContent
from dpcmpi.models.dpc.products.seawater.physics import Meanings, Sites
from dpcmpi.models.dpc.products.support import depth_gaps, held_covariates

log = logging.getLogger(__name__)

APART = (
    "Temperature and salinity were fitted apart, so their errors are taken as independent. Where "
    "they really offset each other in density, as on a front between warm, salty and cold, fresh "
    "water, the intervals of density, stability and the mixed layer are too wide, and too many "
    "draws are unstable. Where they reinforce each other, the intervals are too narrow. Heat "
    "content hardly depends on salinity, and is not affected."
)
OF_STACKS = (
    "Every level of temperature and of salinity was fitted apart, so there are no joint draws. "
    "These maps are of the mean climatologies, with no intervals and no heat content."
)
_METHOD = (
    "TEOS-10, in each draw of the monthly climatologies: the mixed layer is that of the mean "
    "profile, not the mean of each day's. Heat content is 1026 kg m-3 x cp0 x Conservative "
    "Temperature, straight between the mapped depths and down to the sea bed, and is never "
    "adjusted. Its anomalies and trends are linear in the temperature's, with salinity held at its "
    "climatology."
)
_MAPS_BY_LEVEL = 15


def _layers(run: JointDraws, asked: str | None) -> NDArray[np.float64]:
    """(layer, top or bottom)"""
    depths = run.fitted.depths
    if asked is None:
        steps = np.column_stack([depths[:-1], depths[1:]])
        return np.vstack([depths[[0, -1]], steps]) if len(steps) > 1 else steps
    layers = np.array([each.split("-") for each in asked.split(",")], float)
    run.check_depths(f"--layers {asked}", *layers.ravel())
    return layers


def _climatologies(
    runs: tuple[JointDraws, JointDraws], block: Block, heat: HeatContent, count: int
) -> NDArray[np.float32]:
    """(temperature or salinity, draw, cell, calendar month). `heat` gets the months on the way.

    Runs with one seed share their random numbers, draw for draw, which would tie their errors
    together. So each draw of temperature takes that of salinity from half the chains further on.
    """
    (warm, salt), (lon, lat, depth) = runs, block.cells
    base = warm.years(warm.base_period, "base_period")
    shares = np.column_stack([warm.shares(base, x) for x in np.eye(12, dtype=bool)]).astype("f4")
    found, done = np.empty((2, count, lon.size, 12), np.float32), count // 2
    for batch in salt.fitted.field_draws(lon, lat, depth=depth, weights=shares, most=count):
        found[1, np.arange(done, done := done + len(batch.field)) % count] = batch.field
    heat.start(block)
    done = 0
    for batch in centred_draws(warm.fitted, lon, lat, depth, count):
        at = slice(done, done := done + len(batch.field))
        found[0, at] = batch.field @ shares
        heat.add(at, batch, found[0, at], found[1, at])
    heat.finish()
    return found


def from_columns(
    warm: JointDraws, salt: JointDraws, meanings: Meanings, options: SeawaterOptions
) -> xr.Dataset:
    """From runs of temperature and salinity with the same depths and years.

    Depths that lie above or below every cast of either are empty, and in no layer.
    """
    every = warm.fitted.depths
    sampled = every[warm.fitted.setting.is_sampled(every) & salt.fitted.setting.is_sampled(every)]
    if sampled.size < 2:
        raise InputError(
            f"{warm.draws.folder.path} and {salt.draws.folder.path}: their casts have fewer than "
            "two of the mapped depths in common"
        )
    settings = warm.fitted.setting, salt.fitted.setting
    warnings = [text for each in settings for text in depth_gaps(each) + held_covariates(each)]
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)
    result = _from_sampled(warm.with_depths(sampled), salt.with_depths(sampled), meanings, options)
    return result.reindex(depth=every, mid_depth=(every[1:] + every[:-1]) / 2)


def _from_sampled(
    warm: JointDraws, salt: JointDraws, meanings: Meanings, options: SeawaterOptions
) -> xr.Dataset:
    fitted, depths, layers = warm.fitted, warm.fitted.depths, _layers(warm, options.layers)
    count = min(options.members, fitted.draw_count, salt.fitted.draw_count)
    grid, wet = warm.grid(options.region, options.resolution)
    check_size(grid, 12 * _MAPS_BY_LEVEL * depths.size)
    boxes = np.flatnonzero(wet & salt.is_mapped(*grid.points()))
    months = np.flatnonzero(fitted.mapped_months)
    if not boxes.size or not np.array_equal(fitted.mapped_months, salt.fitted.mapped_months):
        raise InputError(
            f"{warm.draws.folder.path} and {salt.draws.folder.path}: map different "
            f"{'months' if boxes.size else 'waters'}; fit both with the same options"
        )
    density = DensityMaps(grid, depths, options.adjust, intervals=True)
    heat = HeatContent(fitted, grid, layers, count, meanings)
    each = depths.size * (250 * count + 8 * fitted.months * fitted.batch) + 50 * count * len(layers)
    parts = blocks(boxes.size, each)
    for number, part in enumerate(parts, 1):
        if len(parts) > 1:
            log.info("Block %d of %d", number, len(parts))
        lon, lat = (values.ravel()[boxes[part]] for values in grid.points())
        nodes = np.minimum(
            *(vertical.down_to_bed(x.fitted, lon, lat, depths) for x in (warm, salt))
        )
        block, sites = Block(boxes[part], lon, lat, nodes), Sites.of(lon, lat, depths, meanings)
        found, mapped = _climatologies((warm, salt), block, heat, count), nodes == depths
        for month in months.tolist():
            draws = np.full((2, count, *nodes.shape), np.nan, np.float32)
            draws[:, :, mapped] = found[..., month][:, :, mapped[block.read]]
            density.add(month, block.boxes, sites, draws, draws.std(axis=1, dtype=np.float64))
    result = density.dataset("Density, stability, mixed layer and heat content")
    base = "{}-{}".format(*warm.years(warm.base_period, "base_period"))
    attrs = {"comment": APART, "method": _METHOD, "base_period": base, "draws": np.int32(count)}
    return result.merge(heat.dataset()).assign_attrs(attrs)


def from_stacks(
    warm: xr.Dataset, salt: xr.Dataset, meanings: Meanings, grid: Grid, adjust: bool
) -> xr.Dataset:
    """From the atlases of two stacks of levels, on one grid. They are read a month at a time."""
    depths = warm["depth"].values.astype(np.float64)
    check_size(grid, 12 * _MAPS_BY_LEVEL * depths.size // 2)
    density, (lon, lat) = DensityMaps(grid, depths, adjust, intervals=False), grid.points()
    for month in range(12):
        mean, sd = (
            np.array([x[name][month].values.reshape(depths.size, -1).T for x in (warm, salt)])
            for name in ("climatology", "climatology_sd")
        )
        mean[:, np.isnan(mean).any(axis=0)] = np.nan
        boxes = np.flatnonzero(np.isfinite(mean[0]).any(axis=1))
        for part in blocks(boxes.size, 400 * depths.size) if boxes.size else ():
            some = boxes[part]
            sites = Sites.of(lon.ravel()[some], lat.ravel()[some], depths, meanings)
            density.add(month, some, sites, mean[:, None, some], sd[:, some])
    result = density.dataset("Density, stability and mixed layer")
    return result.assign_attrs(comment=OF_STACKS, base_period=warm.attrs.get("base_period", ""))
