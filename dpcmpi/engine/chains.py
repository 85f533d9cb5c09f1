"""Run chains to a given length, or until they converge, with checkpoints on the way."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dpcmpi.engine import diagnostics
from dpcmpi.engine.draws import Draws
from dpcmpi.engine.options import ESS_TARGET, PARAMETER_RHAT, RHAT_TARGET, Sampling
from dpcmpi.engine.runner import Runner
from dpcmpi.engine.sampler import Checks, Ensemble, Sampler
from dpcmpi.engine.stopping import STOP
from dpcmpi.errors import StoppedEarly
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.folder import RunFolder

log = logging.getLogger(__name__)

_USUAL = Checks()
FIRST_CHECK = _USUAL.first
CHECK_GROWTH = 1.5
"""The most that chains grow between checks: a short run's forecast of its need is rough."""


@dataclass(frozen=True)
class Outcome:
    """Finished chains, and how well they mixed."""

    draws: Draws
    maps: dict[str, float]
    warmup: int
    seconds_per_sweep: float
    strips: int
    checks: Checks = _USUAL

    def results(
        self, labels: Mapping[str, Sequence[str]] | None = None
    ) -> tuple[dict[str, Any], xr.DataTree]:
        """The engine's keys of summary.json, and the content of posterior.nc."""
        posterior = diagnostics.posterior_tree(self.draws, labels)
        converged = diagnostics.converged(self.maps, self.checks.tails)
        parameters = diagnostics.parameter_table(posterior)
        summary = {
            "converged": converged,
            "warnings": self._unsettled(posterior) if converged else [self._advice()],
            "chains": len(self.draws.chains),
            "chain_numbers": self.draws.chains,
            "warmup": self.warmup,
            "draws": self.draws.length,
            "strips": self.strips,
            "seconds_per_sweep": self.seconds_per_sweep,
            "maps": self.maps,
            "parameters": parameters,
        }
        return summary, posterior

    def _unsettled(self, posterior: xr.DataTree) -> list[str]:
        worst = {
            str(name): np.nan_to_num(diagnostics.rhat_and_ess(values.values)[0]).max(initial=0)
            for name, values in (
                posterior["posterior"].data_vars.items() if self.checks.tails else ()
            )
        }
        slow = {name: rhat for name, rhat in worst.items() if rhat > PARAMETER_RHAT}
        if not slow:
            return []
        return [
            f"The maps have converged, but R-hat is over {PARAMETER_RHAT} (up to "
            f"{max(slow.values()):.2f}) for {', '.join(slow)}. Before quoting those parameters, "
            "extend the run with `dpcmpi resume RUN --draws N`."
        ]

    def _advice(self) -> str:
        rhat, ess = self.maps["rhat_p95"], diagnostics.least_ess(self.maps, self.checks.tails)
        state = (
            "there are too few draws to judge"
            if math.isnan(rhat)
            else f"R-hat is {rhat:.3f} (should be under {RHAT_TARGET}) and the effective sample "
            f"size {ess:.0f} (should be {ESS_TARGET} or more)"
        )
        longer = max(
            next_length(self.draws.length, self.maps, checks=self.checks), self.checks.first
        )
        return (
            f"NOT CONVERGED: {state}, so the maps and their intervals may be off. Extend the run "
            f"with `dpcmpi resume RUN --draws {longer}`."
        )


def next_length(
    length: int, maps: Mapping[str, float], most: float = 3.0, checks: Checks = _USUAL
) -> int:
    """How many draws should reach the targets, if R-hat - 1 and 1 / ESS fall as 1 / length."""
    ess, step = diagnostics.least_ess(maps, checks.tails), checks.step
    need = max(ESS_TARGET / ess, (maps["rhat_p95"] - 1) / (RHAT_TARGET - 1))
    enough = max((1 + checks.margin) * need, 1 + 2 * checks.margin)
    growth = min(2.0 if math.isnan(need) else enough, most)
    return step * math.ceil(length * growth / step)


def run_chains(
    sampler: Sampler | Ensemble | None,
    options: Sampling,
    folder: RunFolder,
    ranks: Communicator | Teams,
) -> Outcome:
    """Sample, from the folder's checkpoints if it has any. Collective.

    A plain communicator gives each rank whole chains; a rank in no team needs no sampler. The
    lengths at which convergence is checked depend on the draws alone, so a resumed run stops where
    an unbroken one would.
    """
    teams = ranks if isinstance(ranks, Teams) else Teams.of(ranks, 1)
    runner, world = Runner(sampler, options, folder, teams), teams.world
    checks = runner.checks
    length = options.draws or min(checks.first, options.max_draws)
    with STOP.sampling(), runner.progress:
        while True:
            runner.advance_all(length)
            _meet(runner, world)
            runner.thin_all(length)
            draws = Draws(folder, runner.chains, length)
            maps = diagnostics.map_diagnostics(draws, world)
            rhat, ess = maps["rhat_p95"], diagnostics.least_ess(maps, checks.tails)
            log.info("%d draws a chain: R-hat %.3f, effective sample size %.0f", length, rhat, ess)
            if (
                options.draws
                or length >= options.max_draws
                or diagnostics.converged(maps, checks.tails)
            ):
                break
            length = min(next_length(length, maps, CHECK_GROWTH, checks), options.max_draws)
        runner.mend_all(length)
        _meet(runner, world)
    timing = [(at.seconds, at.timed) for at in runner.at.values()]
    seconds, sweeps = np.sum([pair for part in world.allgather(timing) for pair in part], axis=0)
    return Outcome(draws, maps, runner.warmup, seconds / max(sweeps, 1), teams.size, checks)


def _meet(runner: Runner, world: Communicator) -> None:
    """Wait for every team. One team's stop then becomes everyone's."""
    reasons, warnings = zip(*world.allgather((runner.stop_reason, runner.unsaid)), strict=True)
    runner.unsaid = []
    for warning in dict.fromkeys(itertools.chain(*warnings)):
        log.warning("%s", warning)
    if reason := next(filter(None, reasons), None):
        if world.is_root:
            runner.stop_file.remove()
        command = runner.folder.resume_command
        raise StoppedEarly(f"stopped by {reason} at a checkpoint; finish with {command}")
