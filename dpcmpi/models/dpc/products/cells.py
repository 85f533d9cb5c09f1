"""The cells that make up an area: of a box, of polygons, of a mask, or of a table."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo import areas
from dpcmpi.geo.distance import KM_PER_DEGREE
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.gridnames import downloaded
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.products import covariates, support, vertical
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products.joint import JointDraws, spelled
from dpcmpi.models.dpc.products.maps import compact_blocks
from dpcmpi.models.dpc.products.steps import Steps
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.observations.cell_table import AREA, CellTable

log = logging.getLogger(__name__)

_FEW_DEPTHS = 8
"""In a layer, when `most_cells` is set."""


class Cells(NamedTuple):
    """Where a sum over an area reads the field."""

    lon: NDArray
    lat: NDArray
    depth: NDArray
    size: NDArray
    """In km2, or in a layer of a water column in km3."""

    def subset(self, which: NDArray) -> "Cells":
        return Cells._make(each[which] for each in self)


def named_areas(options: asked.InArea) -> tuple[str, areas.Areas]:
    """The file of --polygon or --mask, and its areas."""
    file = downloaded(options.polygon or options.mask or "")
    return file, (areas.read_polygons if options.polygon else areas.read_mask)(file)


def _in_box(run: JointDraws, region: asked.Box | None) -> areas.Points:
    box = Region.of(*region) if region else run.region
    fine = Grid.over(box).resolution if region else np.inf
    grid, wet = run.grid(region, min(fine, run.resolution))
    lon, lat = (each[wet] for each in grid.points())
    square_degrees = (box.east - box.west) * (box.north - box.south) / wet.size
    return areas.Points(lon, lat, square_degrees * np.cos(np.radians(lat)))


def _in_table(run: JointDraws, table: CellTable, region: asked.Box | None) -> areas.Points:
    """The table says what is sea, whatever the run's own shoreline does."""
    rows = table.rows[table.rows[AREA] > 0]
    if region:
        rows = rows[Region.of(*region).contains(rows["lon"], rows["lat"])]
    lon, lat, area = (rows[name].to_numpy(np.float64) for name in ("lon", "lat", AREA))
    fitted = run.fitted
    mapped = fitted.covers(lon, lat) & fitted.above_bed(lon, lat) & fitted.has_covariates(lon, lat)
    known = f"the run's maps, of {spelled(run.region)}{run.where}"
    if not mapped.any():
        chosen = f" in --region {spelled(region)}" if region else ""
        raise InputError(f"{table.name}: no cell{chosen} has an area within {known}")
    if not mapped.all():
        log.warning(
            "%s: %s cells, %.2g%% of the area, lie outside %s, and are left out. The first is "
            "row %d.",
            *(table.name, f"{(~mapped).sum():,}", 100 * area[~mapped].sum() / area.sum()),
            *(known, rows["row"][~mapped].iloc[0]),
        )
    return areas.Points(lon[mapped], lat[mapped], area[mapped] / KM_PER_DEGREE**2)


def _area_points(run: JointDraws, options: asked.InArea) -> dict[str, areas.Points]:
    """The mapped points of each area asked for. Some may have none, with a warning."""
    listed = _in_table(run, run.cells, options.region) if run.cells else None
    if not (options.polygon or options.mask):
        return {"": listed or _in_box(run, options.region)}
    file, named = named_areas(options)
    found, known = {}, f"the run's region, {spelled(run.region)}{run.where}"
    content = f"cell of {run.cells.name}" if run.cells else "sea"
    for name, parts in named.items():
        if listed:
            share = areas.share_in(parts, listed.lon, listed.lat)
            points = listed._replace(weight=listed.weight * share)
            kept = share > 0
        else:
            points = areas.tile(parts, run.region, run.resolution)
            kept = run.is_mapped(points.lon, points.lat)
        if not kept.any():
            log.warning("%s: %r has no %s within %s, and is left out.", file, name, content, known)
        elif not listed and areas.reaches_beyond(parts, run.region):
            log.warning("%s: only the part of %r within %s, is used.", file, name, known)
        found[name] = areas.Points(*(each[kept] for each in points))
    if not any(points.lon.size for points in found.values()):
        raise InputError(f"{file}: no area has {'a ' * bool(listed)}{content} within {known}")
    return found


def _thinned(points: areas.Points, most: int) -> areas.Points:
    """At most so many. Each stands for a tile of its neighbours, and lies near their middle."""
    if points.lon.size <= most:
        return points
    place = points.lon + 1j * points.lat
    place -= points.lon.min() + 1j * points.lat.min()
    step = np.abs(place).max() / most
    while True:
        tile = np.unique(place.real // step + 1j * (place.imag // step), return_inverse=True)[1]
        if tile.max() < most:
            break
        step *= 1.1
    weight = np.bincount(tile, points.weight).astype(np.float64)
    x, y = (np.bincount(tile, points.weight * each) / weight for each in (place.real, place.imag))
    order = np.lexsort((np.abs(place - (x + 1j * y)[tile]), tile))
    chosen = order[np.unique(tile[order], return_index=True)[1]]
    return areas.Points(points.lon[chosen], points.lat[chosen], weight)


def _cells(run: JointDraws, points: areas.Points, between: asked.Layer | None) -> Cells:
    """The points at the run's level, or the water beneath them in a layer."""
    points = points._replace(weight=points.weight * KM_PER_DEGREE**2)
    if between is None:
        lon, lat, area = _thinned(points, run.most_cells or points.lon.size)
        return Cells(lon, lat, np.full(lon.size, run.fitted.setting.level), area)
    depths = np.unique(np.append(run.fitted.depths.clip(*between), between))
    if run.most_cells:
        depths = vertical.fewer(depths, _FEW_DEPTHS)
        points = _thinned(points, run.most_cells // depths.size)
    nodes = vertical.down_to_bed(run.fitted, points.lon, points.lat, depths)
    volume = vertical.thickness(nodes, *between) / 1000 * points.weight[:, None]
    if not volume.any():
        raise InputError(f"--between {spelled(between)}: the area's sea bed lies above that layer")
    place = np.nonzero(volume)[0]
    return Cells(points.lon[place], points.lat[place], nodes[volume > 0], volume[volume > 0])


def for_each_area(
    run: JointDraws, options: asked.OverArea, answer: Callable[[JointDraws, Cells], xr.Dataset]
) -> xr.Dataset:
    """An answer for the cells of each area asked for. Several lie along the dimension `area`."""
    covariates.check_none_held(run)
    if options.between:
        run.check_depths(f"--between {spelled(options.between)}", *options.between)
    run = run.at_depth(options.between[0] if options.between else options.depth)
    found = _area_points(run, options)
    answers = {
        name: answer(run, _cells(run, points, options.between))
        for name, points in found.items()
        if points.lon.size
    }
    if len(found) == 1:
        name, whole = answers.popitem()
        whole = whole.assign_attrs(area=name) if name else whole
    else:
        about = {"long_name": "name of the area"}
        names = xr.Variable("area", np.array(list(answers), object), about)
        whole = xr.concat(answers.values(), "area").assign_coords(area=names)
    whole = whole.assign_attrs(region=spelled(options.region or run.region))
    if options.between:
        return whole.assign_attrs(between=spelled(options.between))
    return run.labelled(whole)


def at_level(run: JointDraws, options: asked.OverArea) -> str:
    """Such as " from 0 to 200 m", of a water column."""
    return " from {:g} to {:g} m".format(*options.between) if options.between else run.where


def unsupported_share(fitted: FittedModel, cells: Cells, steps: Steps) -> dict[str, xr.Variable]:
    """The variable `unsupported`, if the model can tell."""
    by_month = np.zeros(fitted.months)
    for block in compact_blocks(cells.lon, cells.lat, 16 * fitted.months):
        lon, lat, depth, size = cells.subset(block)
        if (lacking := support.unobserved(fitted, lon, lat, depth)) is None:
            return {}
        by_month += (lacking * size).sum(axis=1)
    share = (by_month[steps.months].mean(axis=1) / cells.size.sum()).clip(max=1)
    return {"unsupported": support.share_variable((steps.name,), share, "the area")}


def output_grid(run: JointDraws, options: asked.OfMaps) -> tuple[Grid, NDArray[np.bool_]]:
    """A grid for maps, cut down to any polygons or mask, and which of its points are in them."""
    grid, wet = run.grid(options.region, options.resolution)
    if not (options.polygon or options.mask):
        return grid, np.ones(grid.shape, bool)
    file, named = named_areas(options)
    parts = [part for area in named.values() for part in area]
    lon, lat = (each.ravel() for each in grid.points())
    inside = areas.share_in(parts, lon, lat).reshape(grid.shape) > 0
    known = f"the run's region, {spelled(run.region)}"
    if not (inside & wet).any():
        raise InputError(
            f"{file}: no point of a {grid.resolution:g} degree grid in it is at sea within "
            f"{known}; a small area needs a finer --resolution"
        )
    if areas.reaches_beyond(parts, run.region):
        log.warning("%s: only the part within %s, is used.", file, known)
    rows, columns = (slice(each.min(), each.max() + 1) for each in np.nonzero(inside))
    return Grid(grid.lon[columns], grid.lat[rows], grid.resolution), inside[rows, columns]
