"""Which releases of numba are trusted with its internals, and a check of any other."""

import logging
import re
from typing import Any

import numba
import numpy as np

from dpcmpi.errors import InputError

log = logging.getLogger(__name__)

OLDEST, NEWEST = (0, 62), (0, 68)
"""As in pyproject.toml. CONTRIBUTING.md says how to admit another."""
REMEDY = f"pip install 'numba>={OLDEST[0]}.{OLDEST[1]},<{NEWEST[0]}.{NEWEST[1] + 1}'"


def is_tested() -> bool:
    """Development builds and release candidates are not."""
    release = re.fullmatch(r"(\d+)\.(\d+)\.\d+", numba.__version__)
    return release is not None and OLDEST <= (int(release[1]), int(release[2])) <= NEWEST


def untested_notice() -> str:
    return (
        f"dpcmpi has not been tested with numba {numba.__version__}, so it keeps no compiled code "
        "and compiles at every start, and draws may differ in their last digits between numbers "
        f"of ranks. For a tested release: {REMEDY}"
    )


def admit_untested() -> None:
    """Warn, or refuse a numba under which the SIMD operations do not give NumPy's answers."""
    try:
        found, expected = _lane_operations()
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    except Exception as error:
        raise InputError(
            f"numba {numba.__version__} does not compile dpcmpi's vector code correctly "
            f"({type(error).__name__}); install a tested release: {REMEDY}"
        ) from error
    log.warning("%s", untested_notice())


def _lane_operations() -> tuple[Any, Any]:
    """Each operation of `lanes`, compiled and in NumPy."""
    from dpcmpi.numerics import lanes

    @numba.njit(error_model="numpy")
    def compiled(values: Any, out: Any) -> None:
        x, y = lanes.load(values, 0), lanes.load_row(values, 1)
        bits, room = lanes.reinterpret(x, np.uint64), numba.carray(lanes.stack_doubles(8), 8)
        lanes.store(room, 0, (x + y) * x - y / 3)
        lanes.store_row(out, 0, lanes.load(room, 0))
        lanes.store(out, 1, lanes.fused(x, y, lanes.sqrt(x)))
        lanes.store(out, 2, lanes.where(x < y, lanes.larger(x, 2), lanes.smaller(y, 1)))
        lanes.store(out, 3, lanes.where(x > y, lanes.lane_numbers(x), lanes.like(x, -1)))
        lanes.store(out, 4, lanes.convert(((bits >> 40) ^ (bits << 1)) & 65535, np.float64))
        lanes.store(out, 5, lanes.convert(lanes.convert(x, np.float32), np.float64))
        lanes.store(out, 6, lanes.lane_sum(y))
        singles = lanes.stack_rows(2, lanes.convert(x, np.float32))
        lanes.store_row(singles, 1, lanes.with_last_bit(lanes.convert(x, np.float32)))
        lanes.store(out, 7, lanes.convert(lanes.load_row(singles, 1), np.float64))

    values, found = np.array([np.linspace(0.3, 5, 8), np.linspace(4, 0.2, 8)]), np.zeros((8, 8))
    compiled(values, found)
    (x, y), bits = values, values[0].view(np.uint64)
    return found, [
        (x + y) * x - y / 3,
        x * y + np.sqrt(x),
        np.where(x < y, np.maximum(x, 2), np.minimum(y, 1)),
        np.where(x > y, np.arange(8), -1),
        ((bits >> 40) ^ (bits << 1)) & 65535,
        x.astype(np.float32),
        np.full(8, y.sum()),
        (x.astype(np.float32).view(np.uint32) | 1).view(np.float32),
    ]
