"""Run chains to a given length, or until they converge, with checkpoints on the way."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dpcmpi.engine import diagnostics
from dpcmpi.engine.draws import Draws
from dpcmpi.engine.options import ESS_TARGET, RHAT_TARGET, Sampling
from dpcmpi.engine.progress import Progress
from dpcmpi.engine.sampler import Sampler, Step
from dpcmpi.engine.stopping import STOP
from dpcmpi.engine.store import ChainStore, field_stride
from dpcmpi.errors import StoppedEarly
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.folder import RunFolder

log = logging.getLogger(__name__)

FIRST_CHECK = 200
_SAVING_SECONDS = 2.0


@dataclass(frozen=True)
class Outcome:
    """Finished chains, and how well they mixed."""

    draws: Draws
    maps: dict[str, float]
    warmup: int
    seconds_per_sweep: float
    strips: int

    def results(
        self, labels: Mapping[str, Sequence[str]] | None = None
    ) -> tuple[dict[str, Any], xr.DataTree]:
        """The engine's keys of summary.json, and the content of posterior.nc."""
        posterior = diagnostics.posterior_tree(self.draws, labels)
        converged = diagnostics.converged(self.maps)
        summary = {
            "converged": converged,
            "warnings": [] if converged else [self._advice()],
            "chains": len(self.draws.chains),
            "chain_numbers": self.draws.chains,
            "warmup": self.warmup,
            "draws": self.draws.length,
            "strips": self.strips,
            "seconds_per_sweep": self.seconds_per_sweep,
            "maps": self.maps,
            "parameters": diagnostics.parameter_table(posterior),
        }
        return summary, posterior

    def _advice(self) -> str:
        rhat, ess = self.maps["rhat_p95"], self.maps["ess_p05"]
        state = (
            "there are too few draws to judge"
            if math.isnan(rhat)
            else f"R-hat is {rhat:.3f} (should be under {RHAT_TARGET}) and the effective sample "
            f"size {ess:.0f} (should be {ESS_TARGET} or more)"
        )
        longer = max(next_length(self.draws.length, self.maps), FIRST_CHECK)
        return (
            f"NOT CONVERGED: {state}, so the maps and their intervals may be off. Extend the run "
            f"with `dpcmpi resume RUN --draws {longer}`."
        )


def next_length(length: int, maps: Mapping[str, float]) -> int:
    """How many draws should reach the targets, if R-hat - 1 and 1 / ESS fall as 1 / length."""
    need = max(ESS_TARGET / maps["ess_p05"], (maps["rhat_p95"] - 1) / (RHAT_TARGET - 1))
    growth = 2.0 if math.isnan(need) else min(max(1.1 * need, 1.2), 3.0)
    return 50 * math.ceil(length * growth / 50)


class _Runner:
    """Advances the chains of one team."""

    def __init__(self, sampler: Any, options: Sampling, folder: RunFolder, teams: Teams) -> None:
        self.sampler, self.options, self.folder, self.team = sampler, options, folder, teams.team
        default = teams.world.broadcast(sampler and sampler.default_warmup)
        self.warmup = default if options.warmup is None else options.warmup
        self.chains = tuple(range(options.first_chain, options.first_chain + options.chains))
        self.mine = self.chains[teams.index :: teams.count] if teams.working else ()
        self.progress = Progress(teams.world.is_root)
        self.reached = dict.fromkeys(self.mine, 0)
        self.seconds = dict.fromkeys(self.mine, 0.0)
        self.stop_reason: str | None = None

    def advance_all(self, length: int) -> None:
        """Bring each of the team's chains to `length` draws, unless asked to stop."""
        for chain in self.mine:
            if self.stop_reason is None:
                self._advance(chain, length)

    def _advance(self, chain: int, length: int) -> None:
        store, last = ChainStore(self.folder, chain), self.warmup + length * self.options.thin
        sweep = self._take_up(chain, store)
        self.progress.aim(sum(min(at, last) for at in self.reached.values()), last * len(self.mine))
        saved_at = time.monotonic()
        while sweep < last and self.stop_reason is None:
            sweep, began = sweep + 1, time.monotonic()
            self.sampler.sweep(Step(self.options.seed, chain, sweep, self.warmup))
            took = time.monotonic() - began
            self.seconds[chain] += took if sweep > 1 else 0.0
            self._record(store, sweep, length)
            self.progress.advance(
                f"chain {chain}, {'warm-up' if sweep <= self.warmup else 'draws'}"
            )
            if self._should_save(time.monotonic() - saved_at, took) or sweep == last:
                state = self.sampler.save()
                with self.team.together():
                    if self.team.is_root:
                        store.checkpoint(sweep, state, self.seconds[chain])
                saved_at = time.monotonic()
        self.reached[chain] = sweep

    def _take_up(self, chain: int, store: ChainStore) -> int:
        with self.team.together():
            found = store.latest() if self.team.is_root else None
        found = self.team.broadcast(found)
        if found is None:
            self.sampler.start(Step(self.options.seed, chain, 0, self.warmup))
            return 0
        self.reached[chain], state, self.seconds[chain] = found
        self.sampler.restore(state)
        return self.reached[chain]

    def _record(self, store: ChainStore, sweep: int, length: int) -> None:
        kept, between = divmod(sweep - self.warmup, self.options.thin)
        if kept < 1 or between:
            return
        trace = self.sampler.trace()
        fields = self.sampler.fields() if (kept - 1) % field_stride(length) == 0 else {}
        with self.team.together():
            if self.team.is_root:
                store.add_trace(kept - 1, trace)
                store.add_fields(kept - 1, fields)

    def _should_save(self, since_saved: float, sweep_seconds: float) -> bool:
        """The team's vote, which also sets `stop_reason`."""
        limit = self.options.max_time or math.inf
        late = STOP.elapsed + 2 * sweep_seconds + min(_SAVING_SECONDS, limit / 10) > limit
        due = since_saved >= self.options.checkpoint_every
        votes = self.team.total(np.array([STOP.reason is not None, late, due], np.int64))
        if votes[0] or votes[1]:
            self.stop_reason = (STOP.reason or "a signal") if votes[0] else "--max-time"
        return bool(votes.any())


def run_chains(
    sampler: Sampler | None, options: Sampling, folder: RunFolder, ranks: Communicator | Teams
) -> Outcome:
    """Sample, from the folder's checkpoints if it has any. Collective.

    A plain communicator gives each rank whole chains; a rank in no team needs no sampler. The
    lengths at which convergence is checked depend on the draws alone, so a resumed run stops where
    an unbroken one would.
    """
    teams = ranks if isinstance(ranks, Teams) else Teams.of(ranks, 1)
    runner, world = _Runner(sampler, options, folder, teams), teams.world
    length = options.draws or min(FIRST_CHECK, options.max_draws)
    with STOP.sampling(), runner.progress:
        while True:
            _advance_together(runner, world, length)
            draws = Draws(folder, runner.chains, length)
            maps = diagnostics.map_diagnostics(draws, world)
            rhat, ess = maps["rhat_p95"], maps["ess_p05"]
            log.info("%d draws a chain: R-hat %.3f, effective sample size %.0f", length, rhat, ess)
            if options.draws or length >= options.max_draws or diagnostics.converged(maps):
                break
            length = min(next_length(length, maps), options.max_draws)
    timed = [(runner.seconds[c], max(runner.reached[c] - 1, 1)) for c in runner.mine]
    seconds, sweeps = np.sum([pair for part in world.allgather(timed) for pair in part], axis=0)
    return Outcome(draws, maps, runner.warmup, seconds / sweeps, teams.size)


def _advance_together(runner: _Runner, world: Communicator, length: int) -> None:
    """One round on every team, after which any team's stop becomes everyone's."""
    runner.advance_all(length)
    if reasons := [reason for reason in world.allgather(runner.stop_reason) if reason]:
        raise StoppedEarly(
            f"stopped by {reasons[0]} at a checkpoint; finish with "
            f"`dpcmpi resume {runner.folder.path}`"
        )
    if runner.team.is_root:
        for chain in runner.mine:
            ChainStore(runner.folder, chain).thin_fields(field_stride(length))
