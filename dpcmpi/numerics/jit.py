"""The project's numba settings.

The cache and the sealed compiler extend numba's internals, so an untested numba gets neither.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba

from dpcmpi.numerics.numba_versions import admit_untested, is_tested

_TESTED, _DISABLED = is_tested(), getattr(numba.config, "DISABLE_JIT", False)
if _TESTED:
    from dpcmpi.numerics.cache import Cache, SealedCompiler
elif not _DISABLED:
    admit_untested()

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds and reordered sums, which let loops vectorise. NaN and infinity keep their
# meaning. The order is fixed at compile time, so results repeat on one build and one CPU.
_VECTOR_FLAGS = {"contract", "reassoc", "nsz", "arcp"}


def _compile(function: Function, **settings: Any) -> Function:
    if not _TESTED:
        settings.pop("_nrt", None)
        return numba.njit(error_model="numpy", **settings)(function)
    compiled = numba.njit(error_model="numpy", pipeline_class=SealedCompiler, **settings)(function)
    if not _DISABLED:
        with contextlib.suppress(RuntimeError):  # nowhere to write: compile on every start
            compiled._cache = Cache(function)
    return compiled


def jit(function: Function) -> Function:
    """Compile with strict floating point, and cache on disk."""
    return _compile(function)


def vectorised(function: Function) -> Function:
    """Compile a loop whose sums may be split over SIMD lanes, and cache on disk."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def loop(function: Function) -> Function:
    """Like `jit`, for code that allocates nothing, and so need count no references."""
    return _compile(function, _nrt=False)


def summing_loop(function: Function) -> Function:
    """Like `vectorised`, for code that allocates nothing."""
    return _compile(function, fastmath=_VECTOR_FLAGS, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a small function that LLVM always folds into its callers' loops."""
    compiled: Any = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
    return compiled(function)


def lanewise(function: Function) -> Function:
    """Like `inline`, for functions of `Lanes`. They allocate nothing; Python cannot call them."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=True, **bare)(function)
