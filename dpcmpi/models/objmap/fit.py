"""One run of `objmap`: check the data, settle the options, train a method, and map."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.masks import water_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.objmap.analysis import Analysis
from dpcmpi.models.objmap.choices import choose, is_static
from dpcmpi.models.objmap.covariance import SHAPE_NAMES
from dpcmpi.models.objmap.estimation import Search, first_guess
from dpcmpi.models.objmap.maps import make_atlas, time_axis
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Points
from dpcmpi.models.objmap.training import UNCONVERGED, train
from dpcmpi.observations.reasons import NO_DATE

LEAST_TO_FIT = 10
MOST_AT_ONCE, MOST_NEIGHBOURS = 10_000, 500
MOST_MAPPED = 50_000_000


def fit(job: Job[ObjmapOptions]) -> Result | None:
    frame, warnings = _settle(job), list[str]()
    options, ranks = job.options, job.ranks
    around = Region.around(frame["lon"], frame["lat"]).whole_degrees()
    region = Region.of(*options.region) if options.region else around
    grid = Grid.over(region, options.resolution)
    mask = water_mask(options.mask, region, options.depth or options.pressure or 0.0)
    sea = mask.at(*grid.points())
    _check_grid(options, sea)
    job.settle(resolution=grid.resolution)
    analysis = train(frame, job.options, ranks, warnings)
    atlas = make_atlas(analysis, grid, sea, job.observations.units.get(options.variable), ranks)
    remedies = sum(ranks.allgather(analysis.remedies), Counter[str]())
    if not ranks.is_root:
        return None
    analysis.save(job.folder / "model.h5")
    warnings += [f"At {count:,} points {remedy}." for remedy, count in sorted(remedies.items())]
    if "estimate" in atlas and atlas["estimate"].isnull().all():
        warnings.append("The error exceeds --max-error everywhere, so the whole map is blank.")
    dropped = Counter(job.observations.dropped) + Counter(
        {NO_DATE: len(job.observations) - len(frame)}
    )
    summary = {
        "variables": [options.variable],
        "n_used": len(frame),
        "dropped": dict(dropped),
        "method": options.method,
        "mean": options.mean,
        "covariance": _describe(analysis),
        "converged": UNCONVERGED not in warnings,
        "warnings": warnings,
    }
    if options.predictor:
        summary["n_filled"] = int(frame[options.variable].isna().sum())
    return Result(atlas, summary)


def _settle(job: Job[ObjmapOptions]) -> pd.DataFrame:
    """Make the open choices, and return the rows to use."""
    frame, origin = job.observations.frame, ", ".join(job.observations.sources[:3]) or "the data"
    static = is_static(frame, job.options)
    if not static and frame["time"].isna().any():
        frame = frame[frame["time"].notna()]
        if frame.empty:
            raise InputError(
                f"{origin}: no row has a date; drop --climatology, --date and --time-scale"
            )
    options = job.options.replace(variable=job.observations.variables[0], static=static)
    options = options.replace(**choose(Points.of(frame, static), options))
    count = len(frame) if options.survey else int(frame[options.variable].notna().sum())
    _check_size(options, count, origin)
    job.settle(**options.model_dump())
    return frame


def _check_size(options: ObjmapOptions, count: int, origin: str) -> None:
    fitting = Search.of(first_guess(options, 1, 1, 1), options).ties.size > 0
    if options.survey and fitting:
        raise InputError(f"{origin}: a survey at given times needs --time-scale as well")
    if count < LEAST_TO_FIT and (fitting or options.method in ("barnes", "forest")):
        raise InputError(
            f"{origin}: {count} values of {options.variable} are too few to fit to (the least is "
            f"{LEAST_TO_FIT}); krige them with a given covariance: --signal-variance, "
            "--noise-variance, --length, and --time-scale or --static"
        )
    neighbours = options.neighbours or count
    at_once = neighbours >= count and options.method != "local"
    if min(neighbours, count) > (MOST_AT_ONCE if at_once else MOST_NEIGHBOURS):
        raise InputError(
            f"--neighbours {neighbours}: give at most {MOST_NEIGHBOURS}, or the number of "
            f"observations if there are at most {MOST_AT_ONCE:,}; {origin} has {count:,}"
        )


def _check_grid(options: ObjmapOptions, sea: np.ndarray) -> None:
    if not sea.any():
        raise InputError(
            "no box of the output grid is at sea; use a finer --resolution, or --mask lakes or none"
        )
    if (size := sea.size * time_axis(options)[1].size) > MOST_MAPPED:
        raise InputError(
            f"the maps would hold {size:,} points, over the limit of {MOST_MAPPED:,}; "
            "use a coarser --resolution or fewer dates"
        )


def _describe(analysis: Analysis) -> dict[str, Any]:
    options, covariance = analysis.options, analysis.covariance
    timeless = options.static or options.family == "roemmich-gilson"
    components = [
        {
            "shape": SHAPE_NAMES[shape],
            "variance": variance,
            "length_km": length,
            "time_scale_days": None if timeless else days,
        }
        for shape, (variance, _, length, days) in zip(
            covariance.shapes, covariance.components, strict=True
        )
    ]
    return {"family": options.family, "noise_variance": covariance.noise, "components": components}
