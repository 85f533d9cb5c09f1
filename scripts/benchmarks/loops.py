"""The hot loops of the default model's solve, against one core's peaks. Run as a module, it times
them on one file, with the variances at their prior's centre."""

import json
import sys
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dpcmpi
from benchmarks import baselines
from benchmarks.harness import Bench, on_ranks
from benchmarks.sweeps import without_avx512
from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.vecchia import NEIGHBOURS
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.geometry.design import CYCLE, OFFSET
from dpcmpi.models.dpc.layered.inference.posterior import Posterior
from dpcmpi.models.dpc.layered.model import LayeredLayout
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import fused, load_row, store_row
from dpcmpi.parallel.communicator import Communicator

_TURNS, _SUMS = 10**6, 8


@loop
def _multiply_add(rows: NDArray) -> None:
    """Independent sums, which stay in registers."""
    a, b, c, d = load_row(rows, 0), load_row(rows, 1), load_row(rows, 2), load_row(rows, 3)
    e, f, g, h = load_row(rows, 4), load_row(rows, 5), load_row(rows, 6), load_row(rows, 7)
    x = load_row(rows, _SUMS)
    for _ in range(_TURNS):
        a, b, c, d = fused(x, a, x), fused(x, b, x), fused(x, c, x), fused(x, d, x)
        e, f, g, h = fused(x, e, x), fused(x, f, x), fused(x, g, x), fused(x, h, x)
    store_row(rows, 0, a + b + c + d + e + f + g + h)


def _least(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(call, number=1, repeat=15))


def _measure(source: str) -> dict[str, Any]:
    """Each weight of a stencil or a regression counts as one multiply-add of eight lanes."""
    study, records, options, _ = prepare(dpcmpi.read(source), FitOptions(), Communicator())
    layout = LayeredLayout(study, records, options, Communicator())
    own = layout.prepared(records, 1, None)
    posterior = Posterior.of(layout.basis, study.region, own.records, own.strip, False, Priors())
    posterior.precondition(theta := posterior.prior.mean)
    covariance, inverse = posterior.covariance, posterior.solver.preconditioner
    (patch,), values = inverse.patches, in_every_lane(posterior.observed)
    at, out, rows = posterior.at(theta), 0 * values, len(values)
    kinds, order = covariance.design.sheets["kind"], patch.columns.count
    stencils = np.select([kinds <= CYCLE, kinds == OFFSET], [27, 1], 9).sum()
    halves, coarse = new_vectors(_SUMS + 1, np.float32) + 0.5, new_vectors(order) + 1
    peak = _TURNS * _SUMS / _least(lambda: _multiply_add(halves))
    product = _least(lambda: covariance.times(at, values, out))
    regressions = _least(lambda: patch.rest.times(values, out))
    dense, bandwidth = _least(lambda: patch.factor.solve(coarse)), baselines.bandwidth()
    return {
        "milliseconds: iteration, product, regressions, factor": [
            1e3 * each
            for each in (
                product + _least(lambda: inverse.times(values, out)),
                product,
                regressions,
                dense,
            )
        ],
        "billion multiply-adds, gigabytes": [peak / 1e9, bandwidth / 1e9],
        "product's share of the peak": 2 * stencils * rows / product / peak,
        "regressions' share of the peak": 2 * (NEIGHBOURS + 1) * rows / regressions / peak,
        "factor's share of the bandwidth": 8 * order**2 / dense / bandwidth,
    }


def compare(bench: Bench) -> dict[str, Any]:
    """On navy, compiled for this CPU and for one that has no AVX-512."""
    source = str(bench.split("navy")[0])
    return {
        "native": on_ranks(1, "loops", source),
        "avx2": on_ranks(1, "loops", source, **without_avx512(bench)),
    }


if __name__ == "__main__":
    print(json.dumps(_measure(json.loads(sys.argv[1]))))
