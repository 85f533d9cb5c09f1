"""A short fit that predicts the rows it was not shown."""

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.data.partition import sweep_work
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.sampler import build_sampler
from dpcmpi.models.dpc.products.predictions import Forecast
from dpcmpi.models.dpc.study.choices import choose_strips
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.validation.holdout import Length
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.scores import Predictive


def predict_held_out(
    study: Study,
    lattice: Lattice,
    training: Records,
    held: Records,
    length: Length,
    seed: int,
    ranks: Communicator,
) -> Predictive:
    """Fit one chain, and predict this rank's held-out records in the data's units. Collective."""
    work = sweep_work(lattice, study.months, sum(ranks.allgather(training.key.size)))
    teams = Teams.of(ranks, choose_strips(work, 1, ranks.size, None), most=1)
    sampler = build_sampler(study, training, lattice, teams)[1]
    fitted = ranks.broadcast(sampler and sampler.fitted)
    forecast, at_rows = Forecast(fitted, held.key.size), fitted.at_rows(held.coordinates)
    if sampler:
        sampler.start(Step(seed, 1, 0, length.warmup))
    for sweep in range(1, length.warmup + length.draws * length.thin + 1):
        if sampler:
            sampler.sweep(Step(seed, 1, sweep, length.warmup))
        if sweep > length.warmup and (sweep - length.warmup) % length.thin == 0:
            forecast.add(at_rows(ranks.broadcast(sampler and sampler.fields())))
    return forecast.result(held.error_variance * study.scale.unit**2, held.effort)
