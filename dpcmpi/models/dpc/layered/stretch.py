"""How much further apart the knots should be east-west than north-south.

The variances are fitted to a few thousand rows with round kernels. Stretched lattices, whose cells
have the same area, are then compared at those variances by Vecchia's approximate likelihood.
Keeping the variances favours the round kernels, and costs no further search.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.lanes import one_thread
from dpcmpi.models.dpc.layered.algebra.strips import Strip, to_strips
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.models.dpc.layered.geometry.scales import build_basis, lattices_of
from dpcmpi.models.dpc.layered.inference import pilot
from dpcmpi.models.dpc.layered.inference.posterior import Posterior
from dpcmpi.models.dpc.layered.inference.samples import sampled_rows
from dpcmpi.models.dpc.layered.repeats import averaged
from dpcmpi.models.dpc.layered.scaling import on_own_scale
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams

LADDERS = ((2.0, 3.0), (0.5, 0.33))
"""Each is climbed for as long as the likelihood rises."""
LEAST_GAIN, STANDARD_ERRORS = 0.02, 3.0
"""A rung must raise the mean log density of a row by so much, and by so many standard errors."""
LEAST_ROWS = 2000


def _few_rows(
    study: Study, basis: Basis, records: Records, background: Background | None
) -> Records:
    """Those on which the pilot would start, on the layers' scale and in order of time."""
    alone = Communicator()
    records = records._replace(time=basis.timed(records.time))
    records = on_own_scale(study, records, background, alone)[1]
    records = averaged(records, basis, alone).records
    records, strip = to_strips(records, study.region, basis.ordering, Teams.as_one(alone))
    chosen = next(sampled_rows(records, strip, basis.column), None)
    return records if chosen is None else records.subset(chosen)


def _log_densities(basis: Basis, rows: Records, fitted: Posterior, at: Variances) -> NDArray:
    """Of each row, given some of those before it. `at` is one lane."""
    footing, approximation = Footing(basis, rows.coordinates), Vecchia(fitted.strip)
    approximation.fit(footing, at.sd**2, at.amplitude, at.unresolved + fitted.covariance.error)
    return approximation.log_densities(fitted.value[:, 0])


def choose_stretch(
    study: Study, records: Records, spacing: float, background: Background | None
) -> Choice:
    """From all the records, or an even sample of them."""
    if isinstance(study.transform, LogLink):
        return Choice("stretch", 1.0, "it is not learned from catches or counts")
    if records.key.size < LEAST_ROWS:
        return Choice("stretch", 1.0, f"{records.key.size:,} rows cannot show another")
    basis = build_basis(study, records, spacing, False, Communicator())
    rows = _few_rows(study, basis, records, background)
    strip = Strip.alone(rows.key.size)
    with one_thread():
        posterior = Posterior.of(basis, study.region, rows, strip, study.terms.outliers, Priors())
        first = pilot.begin(posterior, 0, None)
        (last,) = deque(pilot.settling(posterior, first, learn_fields=False), maxlen=1)
    at = posterior.at(last.search.theta).lane(0)
    best, densities = 1.0, _log_densities(basis, rows, posterior, at)
    for ladder in LADDERS:
        for stretch in ladder:
            lattices = lattices_of(study, spacing, basis.finer, stretch, False, Communicator())
            gain = (
                _log_densities(replace(basis, lattices=lattices), rows, posterior, at) - densities
            )
            if gain.mean() < max(LEAST_GAIN, STANDARD_ERRORS * gain.std() / np.sqrt(gain.size)):
                break
            best, densities = stretch, densities + gain
        if best != 1:
            direction = "east-west" if best > 1 else "north-south"
            return Choice("stretch", best, f"the rows are alike for further {direction}")
    return Choice("stretch", 1.0, "stretched kernels fit the rows no better")
