"""The level of a year without a survey, under a log link.

The years' steps have a prior so wide that an index is not drawn towards its average. A year with no
rows would keep all that width, and so have a mean above every surveyed year's, which would raise
the climatology. It is given the surveyed years' spread instead, and their mean as factors.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.draws.field import Batch, steps_of
from dpcmpi.models.dpc.layered.draws.training import Training

PRIOR_YEARS = 1.0
"""The prior counts for so many in that spread, which a single survey cannot give."""


def unsurveyed_shifts(training: Training, batch: Batch) -> NDArray[np.float64]:
    """(year, lane): what to add to the field, which is zero in the surveyed years."""
    is_surveyed = training.month_counts.reshape(-1, 12).sum(axis=1) > 0
    number = [layer.term for layer in training.basis.layers].index("regional")
    steps = steps_of(training, number, np.arange(is_surveyed.size), batch)
    surveyed, prior_sd = steps[is_surveyed], np.exp(batch.theta[number])
    count = len(surveyed)
    squares = count * surveyed.var(axis=0) + PRIOR_YEARS * prior_sd**2
    spread = np.sqrt(squares / (count - 1 + PRIOR_YEARS) * (1 + 1 / count))
    centre = np.log(np.exp(surveyed).mean(axis=0)) - spread**2 / 2
    return (centre + steps * spread / prior_sd - steps) * ~is_surveyed[:, None]
