"""From options and observations to a sampler."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.mrf.bins import Bins, Readings, default_shape
from dpcmpi.models.mrf.graph import Graph, build_graph
from dpcmpi.models.mrf.options import MrfOptions
from dpcmpi.models.mrf.precisions import EdgePrior
from dpcmpi.models.mrf.sampler import Averages, Binned, FieldSampler, Priors

NU_PER_VARIANCE = (4.0, 4.0, 0.5)
"""By cross-validation on North Atlantic hydrography, where the optimum is broad."""
_STIFF = 100
_FLOOR = 1e-6
"""Each precision also has an exponential prior of this rate times nu. It keeps the posterior proper
where an edge has too few like neighbours, and changes nothing elsewhere."""
_STEP_SCALE = 0.02
"""A priori a step is Cauchy, with this share of the observations' sd as its scale."""
_FEWEST_PAIRS = 10


def default_nu(graph: Graph, data: Binned) -> tuple[float, float, float]:
    """In proportion to the mean squared difference, less noise, of neighbouring observed sites."""
    seen = (data.counts[graph.ends] > 0).all(axis=0)
    (first, second), kind = graph.ends[:, seen], graph.kind[seen]
    noise = data.noise * (1 / data.counts[first] + 1 / data.counts[second])
    excess = (data.mean[first] - data.mean[second]) ** 2 - noise
    overall = data.mean[data.counts > 0].var()

    def nu(axis: int) -> float:
        pairs = excess[kind == axis]
        variance = pairs.mean() if pairs.size >= _FEWEST_PAIRS else overall
        return float(f"{NU_PER_VARIANCE[axis] * max(variance, data.noise / 10):.2g}")

    return nu(0), nu(1), nu(2)


def _transect(bins: Bins, latitude: float) -> dict[str, NDArray]:
    """Equal weights along a row of bins, with and without its two ends."""
    south, north = bins.region.south, bins.region.north
    if not south <= latitude <= north:
        raise InputError(f"--transect {latitude:g}: outside the latitudes {south:g} to {north:g}")
    row = np.nonzero(bins.wet)[0] == bins.locate("lat", latitude)
    if not row.any():
        raise InputError(f"--transect {latitude:g}: every bin at that latitude is land")
    inner = row.copy()
    inner[np.flatnonzero(row)[[0, -1]]] = False
    return {"transect": row * 1.0} | ({"transect_interior": inner * 1.0} if inner.any() else {})


def _areas(bins: Bins, box: Region) -> NDArray:
    """The area of each wet bin that lies in a box, in arbitrary units."""
    lon, lat = bins.edges("lon"), bins.edges("lat")
    widths = sum(np.diff(np.clip(lon + turn, box.west, box.east)) for turn in (-360, 0, 360))
    heights = np.diff(np.sin(np.radians(np.clip(lat, box.south, box.north))))
    return np.outer(heights, widths)[bins.wet]


def _periods(bins: Bins, years: tuple[int, int]) -> tuple[int, int]:
    """Those that hold the middle of each year."""
    asked = f"--contrast {years[0]} {years[1]}"
    if min(years) < bins.years[0] or max(years) > bins.years[1]:
        raise InputError(f"{asked}: outside the years {bins.years[0]} to {bins.years[1]}")
    first, second = bins.locate("year", np.add(years, 0.5)).tolist()
    if first == second:
        raise InputError(f"{asked}: both years fall in one period; use more time --bins")
    return first, second


def ask(options: MrfOptions, bins: Bins) -> Averages:
    """The averages and the contrast that the options call for."""
    weights = {} if options.transect is None else _transect(bins, options.transect)
    if options.box:
        weights["box"] = _areas(bins, Region.of(*options.box))
        if not weights["box"].any():
            raise InputError("--box overlaps no sea bin of the region")
    weights["region"] = _areas(bins, bins.region)
    averages = {name: each / each.sum() for name, each in weights.items()}
    return Averages(averages, options.contrast and _periods(bins, options.contrast))


class Problem(NamedTuple):
    """One fit, with every default filled in."""

    bins: Bins
    nu: tuple[float, float, float]
    site: NDArray
    """Of each observation."""
    sampler: FieldSampler
    freer_time_nu: float | None
    """What the data suggest, if the time nu given is so much smaller that it forbids change."""

    @classmethod
    def of(cls, options: MrfOptions, points: Readings) -> Self:
        if options.region:
            region = Region.of(*options.region)
        else:
            region = Region.around(points.lon, points.lat).whole_degrees()
        years = options.period or (int(points.year.min()), int(points.year.max()))
        shape = options.bins or default_shape(region, years, points.value.size)
        bins = Bins.over(region, years, shape, points)
        site = bins.site(points.lon, points.lat, points.year)
        data = Binned.of(site, points.value, bins.sites)
        if data.within <= 1e-24 * np.sum(points.value**2):
            raise InputError(
                f"none of the {' x '.join(map(str, shape))} bins holds two different values, so "
                "the noise cannot be estimated; use fewer --bins"
            )
        graph = build_graph(bins.wet, bins.periods, region.periodic)
        suggested = default_nu(graph, data)
        nu = options.nu or suggested
        freer = suggested[2] if bins.periods > 1 and nu[2] * _STIFF < suggested[2] else None
        step = 0.5, 0.5 * (_STEP_SCALE * float(points.value.std())) ** 2
        edges = EdgePrior.of(graph, np.array(nu), _FLOOR * np.array(nu))
        priors = Priors(edges, step if options.period_levels and bins.periods > 1 else None)
        return cls(bins, nu, site, FieldSampler(graph, priors, data, ask(options, bins)), freer)
