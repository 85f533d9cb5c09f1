"""A point takes the posterior of its bin and period."""

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.models.mrf.bins import Bins, decimal_year
from dpcmpi.models.mrf.options import MrfOptions
from dpcmpi.results.arrays import load_arrays
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction


def predict(
    folder: RunFolder, options: MrfOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Prediction:
    """NaN in land bins and outside the run's region and years."""
    if "time" not in points:
        raise InputError("the points have no dates; name their column with --column time=NAME")
    arrays = load_arrays(folder / "model.h5", [*Bins._fields, *Prediction._fields, "noise"])
    lon, lat = (points[name].to_numpy(np.float64) for name in ("lon", "lat"))
    site = Bins.from_arrays(arrays).site(lon, lat, decimal_year(points["time"]))
    parts = (arrays[name].ravel()[site] for name in Prediction._fields)
    field = Prediction(*(np.where(site >= 0, part, np.nan) for part in parts))
    return (
        field if latent else Prediction.normal(field.mean, np.sqrt(field.sd**2 + arrays["noise"]))
    )
