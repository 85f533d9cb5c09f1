"""The vectorised passes against plain double-precision NumPy."""

import re

import numba
import numpy as np
import pytest
from llvmlite import binding
from scipy.stats import norm

from dpcmpi.models.dpc.lattice.geometry.kernels import fill_weights
from dpcmpi.models.dpc.lattice.mcmc import passes
from dpcmpi.models.dpc.study.terms import Terms
from tests.models.dpc.lattice import plain


@pytest.fixture(params=[(1, True), (2, True), (1, False)], ids=["reach 1", "reach 2", "fixed"])
def chain(request):
    reach, flexible = request.param
    chain, rng = plain.tiny_chain(Terms(flexible), reach, count=700), np.random.default_rng(2)
    state = chain.state
    plain.set_from_prior(state, rng)
    plain.simulate_values(state, rng)
    passes.spread_field(chain.points, chain.rows, state.field)
    passes.fill_residuals(chain.points, chain.rows, state.mean_kernel.derived)
    passes.draw_precisions(chain.points, chain.rows, state.noise(), np.uint64(3))
    return chain


def residuals(state):
    return state.strip.rows.value[state.strip.real] - plain.moments(state)[0]


def test_residuals(chain):
    found = chain.rows.residual[chain.state.strip.real]
    np.testing.assert_allclose(found, residuals(chain.state), atol=2e-5)


def test_likelihood_of_the_mean(chain):
    precision = chain.rows.precision[chain.state.strip.real]
    found = chain.score_mean(np.ones(6, bool)).sum()
    assert found == pytest.approx(-0.5 * precision @ residuals(chain.state) ** 2, rel=1e-5)


@pytest.mark.parametrize("log_odds", [-np.inf, -2.0])
def test_likelihood_of_the_variances(chain, log_odds):
    state, now = chain.state, chain.state.scalars
    now.outlier_log_odds, variance, error = log_odds, plain.moments(state)[1], residuals(state)
    wide = norm.pdf(error, scale=np.sqrt(variance + np.exp(now.outlier_log_variance)))
    density = (1 - now.outlier_probability) * norm.pdf(error, scale=np.sqrt(variance))
    expected = np.log(np.sqrt(2 * np.pi) * (density + now.outlier_probability * wide)).sum()
    assert chain.score_noise(chain.points, np.ones(6, bool)).sum() == pytest.approx(
        expected, abs=2e-3
    )


def test_normal_equations(chain):
    state, real = chain.state, chain.state.strip.real
    weights, level = plain.weight_matrix(state.strip, state.mean_kernel.value), state.fine.level
    state.reduce(chain.points, state.mean_kernel.derived)
    by_month = (chain.rows.month[real, None] == np.arange(12)) * chain.rows.precision[real, None]
    precision = np.einsum("ni,nk,nt->ikt", weights, weights, by_month)
    by_entry = level.precision[level.pair]
    np.testing.assert_allclose(by_entry, precision[state.fine.graph.entries()], atol=1e-4)
    assert by_entry.sum() == pytest.approx(precision.sum(), rel=1e-5)
    linear = weights.T @ (by_month * chain.rows.target[real, None])
    np.testing.assert_allclose(level.linear[:, 6:18], linear, atol=5e-4)


def test_the_smallest_sharpest_kernel_still_weights_the_middle_of_a_cell(chain):
    chain.points.x[:] = chain.points.y[:] = 0.5
    fill_weights(
        chain.state.strip.points, np.tile(np.float32([5, 2, 2, 0]), (99, 1)), chain.rows.by_corner
    )
    np.testing.assert_allclose(chain.rows.by_corner.sum(axis=0), 1, rtol=1e-6)


@pytest.mark.skipif(not binding.get_host_cpu_features().get("avx2"), reason="reads AVX2 assembly")
def test_the_assembly_is_packed_and_calls_no_maths_library():
    chain = plain.tiny_chain(Terms())
    fresh = numba.njit(passes.score_noise.py_func, error_model="numpy")
    fresh(chain.points, chain.rows, chain.state.noise(), np.zeros(6, bool), np.zeros(6))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    packed, scalar = (len(re.findall(rf"vfn?madd\d+{kind}\s", assembly)) for kind in ("ps", "ss"))
    assert packed > 20
    assert scalar == 0
    assert not re.search(
        r"\b(pow|exp|log)2?f?\b", assembly.split(".Lfunc_end0")[0].split(":", 1)[1]
    )
