"""How the layered model uses some ranks, and what a fit would cost."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.disk import Footprint
from dpcmpi.engine.rules import PrecisionRule
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.monitor import MONTHS_A_PLACE, PLACES
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import every_stencil, with_carriers
from dpcmpi.models.dpc.layered.inference.posterior import Posterior
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from dpcmpi.models.dpc.options import MONTE_CARLO_ERROR, FitOptions
from dpcmpi.models.dpc.study.choices import choose_strips
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, sample_of
from dpcmpi.models.dpc.study.tiles import divide
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.spread import by_rank
from dpcmpi.parallel.sums import count_distinct

ROW_WORK = 8
"""A row's cost between two messages, in the unit of `choose_strips`."""
TIMED_ROWS = 50_000
TYPICAL_GROWTH = 1.3
"""Of a chain, past its first check."""
ITERATIONS_PER_SWEEP = 24
"""Its solves and its other work, on real data."""
PILOT_SWEEPS = 25
"""What the pilot, the contrasts and the held-out check cost."""
TRACE_BYTES = 32 * PLACES * MONTHS_A_PLACE + 400

# Peak resident bytes, as `scripts/benchmark massive` measures them.
PROCESS_BYTES = 800e6
ROW_BYTES = 2500


def choose_teams(rows: int, chains: int, ranks: int, asked: int | None) -> tuple[int, int]:
    """The ranks in a team, and the most teams. A team sweeps eight chains for the price of one."""
    groups = math.ceil(chains / LANES)
    return choose_strips(ROW_WORK * rows, groups, ranks, asked), groups


def require_memory(rows: int, strips: int) -> None:
    """Refuse rows that so many strips cannot hold, and say how many could."""
    needed = math.ceil(rows * ROW_BYTES / max(memory.allowance()[0], ROW_BYTES))
    remedy = (
        f"{needed:,} ranks with as much memory each would do, or a smaller --region or --period"
    )
    memory.require(rows * ROW_BYTES / strips, f"{rows:,} rows", remedy)


def stopping_rule(options: FitOptions, study: Study) -> PrecisionRule:
    """Under a logarithm, the maps are the average of the draws themselves."""
    error = options.monte_carlo_error or MONTE_CARLO_ERROR
    return PrecisionRule(error, conditional=not study.transform)


def _typical_draws(options: FitOptions, study: Study) -> int:
    rule = stopping_rule(options, study)
    return round(rule.first_length(options.chains) * (TYPICAL_GROWTH if rule.conditional else 2.5))


def _knots(basis: Basis, records: Records, ranks: Communicator) -> list[NDArray]:
    """Those that reach any rank's records, by level. Collective."""
    own = (np.unique(each.knots) for each in every_stencil(basis, records.coordinates))
    knots = [np.unique(np.concatenate(ranks.allgather(each))) for each in own]
    with_carriers(basis, knots)
    return knots


def footprint(
    study: Study, basis: Basis, records: Records, options: FitOptions, ranks: Communicator
) -> Footprint:
    """From the arrays of the sampler's `fields`, `trace` and `save`. Collective."""
    rows, parameters = sum(ranks.allgather(records.key.size)), basis.parameters
    design = Design.over(basis, _knots(basis, records, ranks))
    weights = rows * bool(design.sheets["streamed"].any())
    return Footprint(
        fields=8 * (design.resident + weights + parameters),
        checkpoint=24 * rows + 8 * parameters * (parameters + 3),
        trace=TRACE_BYTES,
        first_check=stopping_rule(options, study).first_length(options.chains),
        typical_draws=_typical_draws(options, study),
        most_fields=PrecisionRule.most_fields,
    )


def _seconds_per_row(study: Study, basis: Basis, records: Records) -> float:
    """Of an iteration of the solver: timed here, on a sample of the rows if they are many."""
    few = records.subset(np.arange(0, records.key.size, math.ceil(records.key.size / TIMED_ROWS)))
    few = few._replace(time=basis.timed(few.time)).subset(np.argsort(few.time))
    strip = Strip.alone(few.key.size)
    posterior = Posterior.of(basis, study.region, few, strip, study.terms.outliers, Priors())
    posterior.precondition(theta := posterior.prior.mean)
    at, right = posterior.at(theta), posterior.value
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        _, info = posterior.solver.solve(at, right, 1e-3 * len(right))
    return (time.perf_counter() - began) / (info.iterations[0] + 1) / len(right)


def _partition(
    study: Study, basis: Basis, records: Records, strips: int, ranks: Communicator
) -> list[dict[str, Any]]:
    """Each strip's extent, rows, knots and memory. Collective."""
    lon, lat = study.region.unwrap(records.lon), records.lat
    rows = sum(ranks.allgather(lon.size))
    division, partition = divide(study.region, lon, lat, strips, ranks), []
    for strip, own in enumerate(by_rank(division.strip, strips)):
        places = np.column_stack([lon[own], lat[own]])
        ends = places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)
        lows, highs, counts = zip(*ranks.allgather((*ends, own.size)), strict=True)
        count, knots = sum(counts), basis.lattices[basis.finer].locate(*places.T).knots
        partition.append(
            {
                "strip": strip,
                "from": np.min(lows, axis=0).tolist() if count else None,
                "to": np.max(highs, axis=0).tolist() if count else None,
                "rows": count,
                "knots": count_distinct(knots, ranks),
                "work_share": count / rows,
                "megabytes": round((PROCESS_BYTES + ROW_BYTES * count) / 1e6),
            }
        )
    return partition


def plan(
    study: Study,
    basis: Basis,
    records: Records,
    options: FitOptions,
    ranks: int,
    readers: Communicator,
) -> dict[str, Any]:
    """The partition on so many ranks, its balance, and estimates of memory and sampling time.

    Collective over the `readers`, which share the records.
    """
    rows = sum(readers.allgather(records.key.size))
    strips, groups = choose_teams(rows, options.chains, ranks, options.strips)
    teams = min(ranks // strips, groups)
    partition = _partition(study, basis, records, strips, readers)
    sample = sample_of(records, readers)
    busiest = max(strip["rows"] for strip in partition)
    seconds = ITERATIONS_PER_SWEEP * busiest * _seconds_per_row(study, basis, sample)
    warmup = LayeredSampler.default_warmup if options.warmup is None else options.warmup
    draws = options.draws or _typical_draws(options, study)
    sweeps = PILOT_SWEEPS + math.ceil(groups / teams) * (warmup + draws * options.thin)
    return {
        "knots": sum(map(len, _knots(basis, records, readers)[: len(basis.lattices)])),
        "months": study.months,
        "ranks": ranks,
        "strips": strips,
        "chains_at_once": min(teams * LANES, options.chains),
        "idle_ranks": ranks - strips * teams,
        "balance": rows / (strips * busiest),
        "megabytes_per_rank": max(strip["megabytes"] for strip in partition),
        "seconds_per_sweep": seconds,
        "draws_assumed": draws,
        "sampling_seconds": sweeps * seconds,
        "partition": partition,
    }
