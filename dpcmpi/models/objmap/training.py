"""From observations and settled options to an `Analysis`."""

import numpy as np
import pandas as pd

from dpcmpi.models.objmap import estimation
from dpcmpi.models.objmap.analysis import Analysis, Observed, Windows
from dpcmpi.models.objmap.background import Background
from dpcmpi.models.objmap.barnes import Barnes
from dpcmpi.models.objmap.covariance import Covariance
from dpcmpi.models.objmap.estimation import Binned, Search, first_guess
from dpcmpi.models.objmap.forest import Forest, features_of
from dpcmpi.models.objmap.function_fit import FunctionFit
from dpcmpi.models.objmap.functions import Functions
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Data, Floats, Points
from dpcmpi.models.objmap.restraint import Restraint
from dpcmpi.parallel.communicator import Communicator

UNCONVERGED = (
    "The covariance's fit stopped short of an optimum, and the map uses the best values found; "
    "try another --estimator, or give --length."
)
UNIFORM = "The first guess explains all the data, so the error map is zero in effect."


def train(
    frame: pd.DataFrame, options: ObjmapOptions, ranks: Communicator, warnings: list[str]
) -> Analysis:
    """Collective. Sentences for the user are added to `warnings`."""
    points, forest = Points.of(frame, options.static), None
    values = (
        np.zeros(len(frame))
        if options.survey
        else frame[options.variable].to_numpy(float, copy=True)
    )
    errors = np.nan_to_num(frame.reindex(columns=["error"])["error"].to_numpy(float)) ** 2
    if options.method == "forest":
        forest = _fill(points, frame[options.predictor].to_numpy(float), values, errors, options)
    background = Background.fit(points, values, options)
    guess, restraint = background.at(points), None
    if options.mean in ("polynomial", "local"):
        restraint = Restraint.fit(background, points, values, guess)
        guess = restraint.bounded(guess)
    observed = Observed(values - guess, errors)
    analysis = Analysis(options, points, observed, background, first_guess(options, 1.25, 1, 1))
    analysis.forest, analysis.restraint, data = forest, restraint, analysis.data
    if options.method == "function-fit":
        _fit_functions(analysis, warnings)
    elif not options.survey:
        analysis.covariance, analysis.binned = _fit_covariance(data, points, options, warnings)
    if options.method == "local":
        *windows, failed = estimation.fit_windows(analysis.covariance, data, options, ranks)
        analysis.windows = Windows(*windows)
        if failed:
            warnings.append(
                f"The fit failed in {failed} windows, which use the overall covariance."
            )
    if options.method == "barnes":
        radii, noise = np.array(options.radius), analysis.covariance.noise
        analysis.barnes = Barnes.fit(points, data.values, radii, options.climatology, noise)
    return analysis


def _fill(
    points: Points, predictors: Floats, values: Floats, errors: Floats, options: ObjmapOptions
) -> Forest:
    """Grow a forest on the rows with values, and fill in the others and their errors."""
    features, known = features_of(points, predictors, options), np.isfinite(values)
    forest = Forest.fit(features[known], values[known], points.take(known).folds(5) == 0)
    values[~known], errors[~known] = forest(features[~known])
    return forest


def _fit_functions(analysis: Analysis, warnings: list[str]) -> None:
    """The noise's covariance is fitted to what ordinary least squares leaves."""
    options, points, data = analysis.options, analysis.points, analysis.data
    degree, harmonics = options.degree or 0, options.harmonics or 0
    functions = Functions.over(points, degree, harmonics, trend=not options.climatology)
    if not options.survey:
        ordinary = Background.fit(points, data.values, options.replace(mean="polynomial"))
        left = data._replace(values=data.values - ordinary.at(points))
        analysis.covariance, analysis.binned = _fit_covariance(left, points, options, warnings)
    neighbours = options.neighbours or points.size
    analysis.function_fit = FunctionFit.fit(
        functions, points, data, analysis.covariance, neighbours
    )


def _fit_covariance(
    data: Data, points: Points, options: ObjmapOptions, warnings: list[str]
) -> tuple[Covariance, Binned | None]:
    """The products are binned whichever the estimator, as a check on the fit."""
    mean_square = float(np.mean(data.values**2))
    variance = max(mean_square - float(data.errors.mean()), 0.05 * mean_square, 1e-24)
    search = Search.of(
        first_guess(options, variance, points.extent(), np.ptp(points.days)), options
    )
    binned = Binned.of(data) if points.size > 1 else None
    if binned is None or not search.ties.size:
        return search.covariance, binned
    if mean_square < 1e-20:
        warnings.append(UNIFORM)
        return search.covariance, binned
    if options.estimator == "binned":
        covariance, converged = estimation.fit_binned(search, binned, variance)
    else:
        covariance, converged = estimation.fit_likelihood(search, data)
    if not converged:
        warnings.append(UNCONVERGED)
    return covariance, binned
