"""The single-lattice model as the entry points see it: a `samplers.Layout`."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

from dpcmpi.engine.chains import Outcome, run_chains
from dpcmpi.models.dpc.lattice.data.partition import sweep_work
from dpcmpi.models.dpc.lattice.data.strip import scatter
from dpcmpi.models.dpc.lattice.fitted import FittedLattice
from dpcmpi.models.dpc.lattice.holdout import predict_held_out
from dpcmpi.models.dpc.lattice.plan import KNOT_MONTH_BYTES, footprint, plan
from dpcmpi.models.dpc.lattice.sampler import LatticeSampler
from dpcmpi.models.dpc.lattice.spacing import build_lattice, choose_spacing
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.choices import choose_strips
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.validation.holdout import Length
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Predictive

log = logging.getLogger(__name__)


class LatticeLayout:
    """A lattice for a study, at the spacing asked for or at one chosen by cross-validation."""

    default_warmup = LatticeSampler.default_warmup
    load = FittedLattice.from_arrays

    def __init__(
        self, study: Study, records: Records, options: FitOptions, ranks: Communicator
    ) -> None:
        self.study, self.options, self.ranks = study, options, ranks
        self.choices = [] if options.spacing else [choose_spacing(study, records, options, ranks)]
        self.spacing: float = options.spacing or self.choices[0].announce()
        self.lattice = build_lattice(study, options, self.spacing)

    def scatter(
        self, records: Records
    ) -> Callable[[FitOptions, RunFolder], tuple[FittedLattice, Outcome]]:
        study, lattice, chains, ranks = self.study, self.lattice, self.options.chains, self.ranks
        work = sweep_work(lattice, study.months, sum(ranks.allgather(records.key.size)))
        teams = Teams.of(
            ranks, choose_strips(work, chains, ranks.size, self.options.strips), chains
        )
        with ranks.together():
            memory.require(
                KNOT_MONTH_BYTES[lattice.reach] * lattice.knots * study.months / teams.size,
                f"{lattice.knots:,} knots in {study.months:,} months",
                "use a wider --spacing, a shorter --period, or more ranks and --strips",
            )
        log.info(
            "%d knots, %d months; %d chain(s), %d at a time, in %d strip(s) each",
            *(lattice.knots, study.months, chains, teams.count, teams.size),
        )
        self.footprint = footprint(study, records, lattice, ranks)
        strip = scatter(records, lattice, study.months, teams)

        def sample(options: FitOptions, folder: RunFolder) -> tuple[FittedLattice, Outcome]:
            sampler = LatticeSampler(study, strip) if teams.working else None
            outcome = run_chains(sampler, options, folder, teams)
            fitted = ranks.broadcast(sampler and sampler.fitted)
            return dataclasses.replace(fitted, draws=outcome.draws), outcome

        return sample

    def predict_held_out(self, training: Records, held: Records, length: Length) -> Predictive:
        study, seed = self.study, self.options.seed
        return predict_held_out(study, self.lattice, training, held, length, seed, self.ranks)

    def plan(self, records: Records, ranks: int) -> dict[str, Any]:
        self.footprint = footprint(self.study, records, self.lattice, self.ranks)
        return plan(self.study, records, self.lattice, self.options, ranks)
