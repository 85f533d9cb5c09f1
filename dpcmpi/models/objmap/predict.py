"""The estimate at given points."""

import logging

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.objmap.analysis import Analysis
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Points, as_times
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction

log = logging.getLogger(__name__)


def predict(
    folder: RunFolder, options: ObjmapOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Prediction:
    """A survey gives only the sd. A forest uses the predictors of the points that have them."""
    analysis, targets = (
        Analysis.load(folder / "model.h5", options),
        Points.of(points, options.static),
    )
    if np.isnan(targets.days).all():
        raise InputError(f"{folder.path} changes with time, so the points need a date")
    found, answerable = np.full((4, targets.size), np.nan), _answerable(analysis, targets)
    predictors = points.reindex(columns=options.predictor).to_numpy(float)
    direct = answerable & np.isfinite(predictors).all(axis=1) & bool(options.predictor)
    if direct.any():
        found[:, direct] = analysis.by_forest(targets.take(direct), predictors[direct])
    if (mapped := answerable & ~direct).any():
        found[:, mapped] = analysis.estimate(targets.take(mapped))[0]
    for remedy, count in (+analysis.remedies).items():
        log.warning("At %d points %s.", count, remedy)
    mean, variance, noise, _ = found
    if "error" in points:
        noise = noise + np.nan_to_num(points["error"].to_numpy(float)) ** 2
    sd = np.sqrt(variance if latent else variance + noise)
    return Prediction.normal(mean * np.nan if options.survey else mean, sd)


def _answerable(analysis: Analysis, targets: Points) -> np.ndarray:
    """Points in the region and period that were given, or else near the data's region."""
    options, data = analysis.options, analysis.points
    around = Region.around(data.lon, data.lat).widened()
    region = Region.of(*options.region) if options.region else around
    inside = region.contains(targets.lon, targets.lat) & np.isfinite(targets.days)
    if options.period and not (options.static or options.climatology):
        years = as_times(np.nan_to_num(targets.days)).astype("M8[Y]").astype(int) + 1970
        inside &= (years >= options.period[0]) & (years <= options.period[1])
    return inside
