"""Effective samples a second against NUTS, on one core each, for one and the same posterior.

The model is the paper's with Bézier kernels and a fixed discount factor, at a size that NUTS can
finish. Warm-up and compilation are left out on both sides.
"""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dpcmpi
from benchmarks.harness import Bench, output_of, peer_command
from dpcmpi.engine.mixing import rhat_and_ess
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.definition import TREND
from dpcmpi.models.dpc.lattice.geometry.kernels import fill_weights
from dpcmpi.models.dpc.lattice.sampler import LatticeSampler, build_sampler
from dpcmpi.models.dpc.lattice.spacing import build_lattice
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams

SETTING = {"region": (-68, -40, 28, 44), "period": (1961, 1964)}
ROWS, DISCOUNT, WARMUP, DRAWS = 10_000, 0.95, 500, 10_000


def _sampler() -> LatticeSampler:
    alone, options = Communicator(), FitOptions(preset="paper", kernel="bezier", **SETTING)
    observations = dpcmpi.read(dpcmpi.simulate(n=ROWS, **SETTING))
    study, records, options, _ = prepare(observations, options, alone)
    sampler = build_sampler(study, records, build_lattice(study, options, 4), Teams.of(alone, 1))[1]
    sampler.start(Step(0, 0, 0, WARMUP))
    sampler.state.discount[:] = DISCOUNT, 0  # a step size of zero holds it still
    return sampler


def _problem(sampler: LatticeSampler) -> dict[str, Any]:
    """The posterior, in arrays that mean something without dpcmpi."""
    state, chain, strip = sampler.state, sampler.chain, sampler.state.strip
    points, rows, real, cap = strip.points, strip.rows, strip.real, chain.priors.drift_cap
    fill_weights(points, state.mean_kernel.derived, rows.by_corner)
    corners = points.corners[np.searchsorted(points.start, np.flatnonzero(real), "right") - 1]
    weights, information = rows.by_corner.T[real].astype(float), np.zeros(state.field.shape)
    np.add.at(information, (corners, rows.month[real, None]), weights**2 / 2)
    variance, steps = np.full(len(information), cap), np.zeros(information.shape)
    for month, gained in enumerate(information.T):
        steps[:, month] = (1 / DISCOUNT - 1) * variance
        variance = np.where(
            gained > 0, np.minimum(1 / (DISCOUNT / variance + gained), cap), variance
        )
    return {
        "corners": corners,
        "weights": weights,
        "month": rows.month[real],
        "value": rows.value[real],
        "error_variance": rows.error_variance[real],
        "design": state.design,
        "structure": state.laplacian.toarray() + chain.ridge * np.diag(state.mass),
        "step_variance": steps[:, 1:],
        "inverse_gamma": [*chain.priors.coefficients, chain.priors.log_variance],
        "start": sampler.pilot.coefficients,
    }


def _own_draws(sampler: LatticeSampler) -> tuple[NDArray, float]:
    """(draw, knot, twelve months of climatology and the trend), and the seconds they took."""
    state, draws, began = sampler.state, [], 0.0
    for sweep in range(1, WARMUP + DRAWS + 1):
        began = time.perf_counter() if sweep == WARMUP + 1 else began
        sampler.sweep(Step(0, 0, sweep, WARMUP))
        climatology = state.field.reshape(len(state.nodes), -1, 12).mean(axis=1)
        draws.append(np.column_stack([climatology, state.nodes[:, TREND]]))
    return np.array(draws[WARMUP:]), time.perf_counter() - began


def _rates(ess: NDArray, seconds: float) -> dict[str, float]:
    return {
        f"{name}_{label}": np.percentile(values, point) / seconds
        for name, values in (("climatology", ess[:, :12]), ("trend", ess[:, 12]))
        for label, point in (("p05", 5), ("median", 50))
    }


def _against(name: str, bench: Bench) -> dict[str, Any]:
    """Our chain and then the peer's, each with the machine to itself."""
    sampler, problem, out = _sampler(), bench.work / "nuts-problem.npz", bench.work / f"{name}.npy"
    np.savez(problem, **_problem(sampler))
    ours, seconds = _own_draws(sampler)
    facts = output_of(peer_command("run_nuts.py", name, problem, out))
    theirs = np.load(out)
    our_ess, ess = (rhat_and_ess(draws[None])[1] for draws in (ours, theirs))
    z = (ours.mean(0) - theirs.mean(0)) / (ours.std(0) * np.sqrt(1 / our_ess + 1 / ess))
    our_rates, rates = _rates(our_ess, seconds), _rates(ess, facts["seconds"])
    return facts | {
        "rms_z_of_means": np.sqrt(np.mean(z**2)),
        "sd_ratio_p05_median_p95": np.percentile(theirs.std(0) / ours.std(0), [5, 50, 95]),
        "ess_per_second": rates,
        "our_ess_per_second": our_rates,
        "our_lead": {key: our_rates[key] / rates[key] for key in rates},
    }


def compare(bench: Bench) -> dict[str, Any]:
    return {name: _against(name, bench) for name in ("numpyro", "nutpie")}
