"""What a run does where the user has not said."""

from typing import Any

import numpy as np
import pandas as pd

from dpcmpi.models.objmap.barnes import default_radii
from dpcmpi.models.objmap.functions import supported_harmonics
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Points, as_times

ALL_UP_TO, NEIGHBOURS = 1000, 48
HARMONICS = 3
POLYNOMIAL_FROM = 100  # observations
MAPPED_MONTHS = 12
_OWN_MEAN = ("unbiased", "le-traon", "function-fit")


def is_static(frame: pd.DataFrame, options: ObjmapOptions) -> bool:
    """Whether time plays no part. With dates on under half of the rows, it does not."""
    if options.static or options.climatology or options.date or options.time_scale:
        return options.static
    times = frame["time"].dropna()
    return options.survey or 2 * len(times) < len(frame) or times.nunique() == 1


def choose(points: Points, options: ObjmapOptions) -> dict[str, Any]:
    """Values for the options that are still open."""
    harmonics = options.harmonics
    if harmonics is None:
        most = 6 if options.method == "roemmich-gilson" else HARMONICS
        harmonics = min(most, supported_harmonics(points.days))
    small = points.size <= ALL_UP_TO and options.method != "local"
    dated = not (options.static or options.climatology)
    defaults = {
        "mean": _mean(points, options, harmonics > 0),
        "degree": 1 if options.method == "le-traon" else 2,
        "harmonics": 0 if options.static else harmonics,
        "neighbours": points.size if small else NEIGHBOURS,
        "covariance": _family(points, options),
        "radius": default_radii(points) if options.method == "barnes" else [],
        "date": _dates(points) if dated else [],
        "signal_variance": 1.0 if options.survey else None,
    }
    return {name: value for name, value in defaults.items() if getattr(options, name) in (None, [])}


def _family(points: Points, options: ObjmapOptions) -> str:
    """Two scales for kriging, given enough data and a free hand."""
    given = options.signal_variance, options.length, options.time_scale
    free = given == (None, None, None) and options.estimator == "likelihood" and not options.survey
    kriging = options.method in ("gauss-markov", "unbiased", "le-traon")
    return "two-scale" if free and kriging and points.size > ALL_UP_TO else options.family


def _mean(points: Points, options: ObjmapOptions, seasonal: bool) -> str:
    if options.survey:
        return "zero"
    if options.method == "function-fit" or (options.method == "forest" and not options.predictor):
        return "constant"
    if seasonal or options.method == "roemmich-gilson":
        return "local"
    few = points.size < POLYNOMIAL_FROM
    return "constant" if few or options.method in _OWN_MEAN else "polynomial"


def _dates(points: Points) -> list[str]:
    """The 15th of the last months with data, or the middle of a record under two months long."""
    if np.ptp(points.days) < 60:
        return [str(as_times(np.median(points.days, keepdims=True))[0])]
    return [
        f"{month}-15" for month in np.unique(points.months(False))[-MAPPED_MONTHS:].astype("M8[M]")
    ]
