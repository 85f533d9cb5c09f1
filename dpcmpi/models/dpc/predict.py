"""Predictions from a finished run."""

import pandas as pd

from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.predictions import predict_from
from dpcmpi.models.dpc.study.catches import effort_of
from dpcmpi.models.dpc.study.records import error_variances, is_celsius
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Predictive


def predict(
    folder: RunFolder, options: FitOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Predictive:
    """See `models.contract`."""
    celsius = is_celsius(variable, folder.read_summary()["units"])
    errors = error_variances(points, celsius, options.error)
    return predict_from(samplers.load(folder), points, errors, latent, effort_of(points, options))
