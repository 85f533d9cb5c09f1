"""Named areas to average over, from GeoJSON polygons or from a gridded mask."""

import functools
import json
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.gridfiles import open_grid
from dpcmpi.geo.masks import nearest
from dpcmpi.geo.region import Region

log = logging.getLogger(__name__)

MAX_AREAS = 1000
_NAME_KEYS = ("name", "title", "label", "id")
_FEWEST_STEPS = 16  # across the short side of a part


class Part(NamedTuple):
    """A piece of an area."""

    box: Region
    share: Callable[[NDArray, NDArray], NDArray]
    """How far each of some places belongs to it, from 0 to 1."""


class Points(NamedTuple):
    """Places that tile an area, each with the square degrees of equator that it stands for."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    weight: NDArray[np.float64]


Areas = dict[str, list[Part]]


def tile(parts: list[Part], within: Region, coarsest: float) -> Points:
    """Points over the parts that lie in a region. Where parts overlap they count once."""
    boxes = [(at, box) for at, part in enumerate(parts) for box in _overlaps(part.box, within)]
    usual = min(coarsest, max((Grid.over(box).resolution for _, box in boxes), default=coarsest))
    found = [np.empty((3, 0))]
    for at, box in boxes:
        width, height = box.east - box.west, box.north - box.south
        step = min(usual, max(min(width, height) / _FEWEST_STEPS, max(width, height) / 2000))
        columns, rows = (max(round(span / step), 1) for span in (width, height))
        Grid.over(box, step)  # which refuses too many points
        lon = box.west + width * (np.arange(columns) + 0.5) / columns
        lat = box.south + height * (np.arange(rows) + 0.5) / rows
        lon, lat = (each.ravel() for each in np.meshgrid(lon, lat))
        share = parts[at].share(lon, lat).astype(float)
        for earlier in parts[:at]:
            if any(_overlaps(earlier.box, box)):
                share *= 1 - earlier.share(lon, lat)
        weight = share * np.cos(np.radians(lat)) * width * height / (columns * rows)
        found.append(np.stack([lon, lat, weight])[:, weight > 0])
    return Points(*np.concatenate(found, axis=1))


def share_in(parts: list[Part], lon: NDArray, lat: NDArray) -> NDArray[np.float64]:
    """How far each of some places belongs to any of the parts, from 0 to 1."""
    outside = np.ones(lon.size)
    for part in parts:
        outside *= 1 - part.share(lon, lat).astype(float)
    return 1 - outside


def reaches_beyond(parts: list[Part], region: Region) -> bool:
    """Whether the bounds of some part lie partly outside a region."""

    def size(box: Region) -> float:
        return (box.east - box.west) * (box.north - box.south)

    return any(sum(map(size, _overlaps(p.box, region))) < 0.999 * size(p.box) for p in parts)


def _overlaps(box: Region, region: Region) -> Iterator[Region]:
    south, north = max(box.south, region.south), min(box.north, region.north)
    for turn in (-360, 0, 360):
        west, east = max(box.west + turn, region.west), min(box.east + turn, region.east)
        if west < east and south < north:
            yield Region(west, east, south, north)


def read_polygons(path: str) -> Areas:
    """An area for each feature of a GeoJSON file. Features of one name are one area."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"--polygon {path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not GeoJSON in UTF-8 ({error})") from None
    areas: Areas = {}
    features = content.get("features", [content]) if isinstance(content, dict) else None
    if not isinstance(features, list) or not features:
        raise InputError(f"{path}: holds no GeoJSON polygon")
    for number, feature in enumerate(features, 1):
        place = f"{path}: feature {number}"
        try:
            polygons = list(_polygons(feature.get("geometry", feature), place))
            parts = [_part([_ring(ring, place) for ring in rings]) for rings in polygons if rings]
            if not parts:
                log.warning("%s has no geometry, and is left out", place)
                continue
            areas.setdefault(_name(feature) or f"area {number}", []).extend(parts)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(f"{place} is not a list of rings of [longitude, latitude]") from None
    if not areas:
        raise InputError(f"{path}: holds no GeoJSON polygon")
    return _few(areas, path)


def _name(feature: dict[str, Any]) -> str:
    given = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
    keys = [*_NAME_KEYS[:-1], *(key for key in given if "name" in key), _NAME_KEYS[-1]]
    names = [*map(given.get, keys), feature.get("id")]
    return next((str(name).strip() for name in names if name not in (None, "")), "")


def _polygons(geometry: dict[str, Any] | None, place: str) -> Iterator[list]:
    if geometry is None:
        return
    if (kind := geometry["type"]) == "GeometryCollection":
        for each in geometry["geometries"]:
            yield from _polygons(each, place)
    elif kind in ("Polygon", "MultiPolygon"):
        yield from [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    else:
        raise InputError(f"{place} is a {kind}, which has no area; give polygons")


def _ring(positions: list, place: str) -> NDArray[np.float64]:
    """A closed ring, whose edges are straight in longitude and latitude (RFC 7946, 3.1.1).

    Only if it would then cross itself do its edges of over 180 degrees go the shorter way.
    """
    ring = np.array([position[:2] for position in (*positions, positions[0])], float)
    if ring.shape[1] != 2 or len(np.unique(ring, axis=0)) < 3:
        raise InputError(f"{place} has a ring of fewer than three corners")
    if not (np.abs(ring) <= (540, 90)).all():
        raise InputError(f"{place}: give longitude and then latitude, in degrees and unprojected")
    steps = np.diff(ring[:, 0])
    jumps = (np.abs(steps) > 180) & (np.abs(steps) != 360)
    if not jumps.any():
        return ring
    shorter = _unwrapped(ring, np.where(jumps, np.round(steps / 360), 0))
    edge = "the edge from {:g} to {:g} degrees".format(*ring[jumps.argmax() :][:2, 0])
    if shapely.Polygon(shorter).is_valid and not shapely.Polygon(ring).is_valid:
        log.warning("%s: %s is taken the shorter way, or the ring would cross itself", place, edge)
        return shorter
    log.warning(
        "%s: %s goes the long way, as GeoJSON has it; to cross the date line, split the polygon "
        "there or use longitudes beyond 180",
        *(place, edge),
    )
    return ring


def _unwrapped(ring: NDArray[np.float64], turns: NDArray) -> NDArray[np.float64]:
    """With whole turns taken off its edges. One that then circles a pole is closed over it."""
    ring = ring.copy()
    ring[1:, 0] -= 360 * np.cumsum(turns)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole], ring[0]])
    return ring


def _part(rings: list[NDArray[np.float64]]) -> Part:
    (west, south), (east, north) = rings[0].min(axis=0), rings[0].max(axis=0)
    return Part(Region.of(west, east, south, north), functools.partial(_inside, rings))


def _inside(rings: list[NDArray[np.float64]], lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
    """Within the first ring and in none of the others, which are holes."""
    from matplotlib.path import Path as Outline

    def within(ring: NDArray[np.float64]) -> NDArray[np.bool_]:
        turned = ring[:, 0].min() + (lon - ring[:, 0].min()) % 360
        return Outline(ring).contains_points(np.column_stack([turned, lat]))

    inside = within(rings[0])
    for hole in rings[1:]:
        inside &= ~within(hole)
    return inside


def read_mask(choice: str) -> Areas:
    """From `FILE` or `FILE:VARIABLE`: one area of shares from 0 to 1, or areas numbered from 1."""
    with open_grid(choice, "--mask", ("mask",), relief=True) as file:
        lon, lat, field = file.lon, file.lat, file.variable
        values = file.read().astype(np.float32)
    cleaned = values.copy()
    file.fills.blank(cleaned)
    # Areas may bear any positive numbers, such as 99, so only the others can be told for fills.
    values = np.nan_to_num(np.where((values > 0) & (values < 999), values, cleaned))
    codes = np.unique(values[values != 0])
    numbered = (codes % 1 == 0).all() and codes.size and codes.max() > 1
    if not codes.size or codes.min() < 0 or (codes.max() > 1 and not numbered):
        raise InputError(
            f"{file.path}: a mask is 0 or missing outside, and inside 1, a share up to 1, or the "
            f"whole number of an area; this runs from {values.min():g} to {values.max():g}"
        )
    if not numbered:
        return {str(field.name): [_masked(lon, lat, values, None)]}
    flags = np.ravel(field.attrs.get("flag_values", [])).tolist()
    names = dict(zip(flags, str(field.attrs.get("flag_meanings", "")).split(), strict=False))
    areas: Areas = {}
    for code in codes[: MAX_AREAS + 1].tolist():
        name = names.get(code, f"area {code:.0f}")
        areas.setdefault(name, []).append(_masked(lon, lat, values, code))
    return _few(areas, file.path)


def _masked(lon: NDArray, lat: NDArray, values: NDArray, code: float | None) -> Part:
    chosen = values > 0 if code is None else values == code
    across, up = (np.median(np.abs(np.diff(axis))) / 2 for axis in (lon, lat))
    west, east, south, north = Region.around(lon[chosen.any(axis=0)], lat[chosen.any(axis=1)])
    box = Region.of(west - across, east + across, max(south - up, -90), min(north + up, 90))

    def share(at_lon: NDArray, at_lat: NDArray) -> NDArray:
        (rows, in_rows), (columns, in_columns) = (
            nearest(lat, at_lat, ring=False),
            nearest(lon, at_lon, ring=True),
        )
        found = values[rows, columns]
        return (found if code is None else found == code) * (in_rows & in_columns)

    return Part(box, share)


def _few(areas: Areas, name: str) -> Areas:
    if len(areas) > MAX_AREAS:
        raise InputError(f"{name}: holds over {MAX_AREAS:,} areas, which is the limit")
    return areas
