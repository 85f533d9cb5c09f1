import numba
import numpy as np
from scipy import stats

from dpcmpi.numerics import random
from dpcmpi.numerics.lanes import convert, lane_numbers, load, store
from dpcmpi.numerics.vector_math import exp2, log2, sin_pi


def applied(function, values):
    @numba.njit
    def loop(values):
        out = np.empty_like(values)
        for at in range(0, values.size, 16):
            store(out, at, function(load(values, at)))
        return out

    values = values.astype(np.float32)
    return loop(values), values.astype(float)


def test_elementary_functions_are_good_to_single_precision():
    found, x = applied(log2, np.geomspace(1e-30, 1e30, 16_000))
    np.testing.assert_allclose(found, np.log2(x), rtol=3e-7, atol=2e-7)
    found, x = applied(exp2, np.linspace(-119, 120, 16_000))
    np.testing.assert_allclose(found, np.exp2(x), rtol=4e-7)
    found, x = applied(sin_pi, np.linspace(-0.5, 0.5, 16_000))
    np.testing.assert_allclose(found, np.sin(np.pi * x), atol=3e-7)


def test_the_stream_is_splitmix64():
    assert [random.branch(np.uint64(0), n) for n in range(2)] == [
        0xE220A8397B1DCDAF,
        0x6E789E6AA1B965F4,
    ]


@numba.njit
def normal_pairs(key, count):
    out, positions = np.empty((3, count)), np.zeros(8, np.uint64)
    for at in range(0, count, 8):
        bits = random.bits_at(key, lane_numbers(load(positions, 0)) + at)
        first, second = random.normal_lanes(bits)
        store(out, (0, at), convert(first, np.float64))
        store(out, (1, at), convert(second, np.float64))
    for at in range(count):
        out[2, at] = random.normal(random.branch(key, at), 0)
    return out


def test_normals_are_normal_and_independent():
    count = 400_000
    draws = normal_pairs(np.uint64(1), count)
    for row in draws:
        assert stats.kstest(row, "norm").pvalue > 1e-4
    for transformed in (draws, draws**2):
        correlations = np.corrcoef(np.vstack([transformed, np.roll(transformed, 1, axis=1)]))
        assert np.max(abs(correlations - np.eye(6))) < 4.5 / np.sqrt(count)
