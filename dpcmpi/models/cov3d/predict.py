"""One quantity at given levels, helped by the other where the same profile has it."""

import logging

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.cov3d.fitted import Fitted
from dpcmpi.models.cov3d.levels import Levels
from dpcmpi.models.cov3d.options import Cov3dOptions
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction

log = logging.getLogger(__name__)


def predict(
    folder: RunFolder, options: Cov3dOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Prediction:
    """The points' own values of `variable` are never used."""
    if "pressure" not in points or points["pressure"].isna().all():
        raise InputError(f"{folder.path} maps profiles, so the points need a pressure or a depth")
    fitted, column = Fitted.load(folder / "model.h5", options), options.pair.index(variable)
    targets = Levels.of(points.drop(columns=variable, errors="ignore"), options.pair)
    rows = np.flatnonzero(_answerable(fitted, targets))
    mean, sd = np.full((2, targets.size), np.nan)
    if rows.size:
        means, sds = fitted.predict(targets.take(rows), latent)
        mean[rows], sd[rows] = means[:, column], sds[:, column]
    if jitter := fitted.cokriging.jitter:
        log.warning("Levels coincide, so %g of the variance was added as noise.", jitter)
    return Prediction.normal(mean, sd)


def _answerable(fitted: Fitted, targets: Levels) -> np.ndarray:
    """Levels near the data's region and pressures, with a time if the mean has seasons."""
    data, bounds = fitted.data, fitted.options.region
    region = Region.of(*bounds) if bounds else Region.around(data.lon, data.lat).widened()
    inside = data.reaches(targets.pressure)
    if fitted.mean is not None and fitted.mean.seasonal:
        inside &= np.isfinite(targets.days)
    return inside & region.contains(targets.lon, targets.lat)
