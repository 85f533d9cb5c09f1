"""How well a model with a log link fits each row. See `assessment`."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.products.catch import Catch
from dpcmpi.models.dpc.products.predictions import Forecast
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.models.dpc.study.transform import LogLink


def assess_catches(
    fitted: FittedModel,
    frame: pd.DataFrame,
    catch: NDArray,
    effort: NDArray,
    keys: NDArray[np.uint64],
    most: int,
) -> dict[str, NDArray]:
    """Each row's share of the criteria, and its entries in the table of rows.

    A catch has no error of measurement, so its theta is itself, and adds nothing to the criteria.
    """
    link, forecast = fitted.transform, Forecast(fitted, catch.size)
    assert isinstance(link, LogLink)

    def kernel(x: NDArray) -> NDArray:
        return link.family.kernel(catch, np.log(effort) + link.log_inverse(x))

    kernels, offset = np.zeros((2, catch.size))
    for batch in fitted.row_draws(fitted.coordinates(frame), seen=True, most=most):
        forecast.add(batch)
        kernels += kernel(batch.field + batch.offset).sum(axis=0)
        offset += np.broadcast_to(batch.offset, batch.field.shape).sum(axis=0)
    centre, variance, _, _ = forecast.moments(np.zeros(catch.size))
    offset /= forecast.count
    predicted = Catch(link, centre, variance, effort)
    deviance = -2 * (kernels / forecast.count + link.family.constant(catch))
    effective = 2 * (kernel(centre) - kernels / forecast.count)
    loss = (catch - predicted.mean) ** 2 + predicted.sd**2
    return {
        "dic": deviance + effective,
        "effective_parameters": effective,
        "pplc": loss,
        "dic_theta": 0 * loss,
        "pplc_theta": 0 * loss,
        "fitted": effort * link.mean(centre - offset, np.sqrt(variance)),
        "theta": catch,
        "offset": offset,
        "p_value": predicted.p_values(catch, keys),
        "outlier_probability": 0 * loss,
        "expected": predicted.mean,
    }
