"""The project's numba settings, and a compile cache that cannot stop a run."""

import contextlib
import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, config

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds and reordered sums, which let loops vectorise. NaN and infinity keep their
# meaning. The order is fixed at compile time, so results repeat on one build and one CPU.
_VECTOR_FLAGS = {"contract", "reassoc", "nsz", "arcp"}


@functools.cache
def _fingerprint(folder: Path) -> str:
    """A digest of the compiled sources in a folder and in this one."""
    digest = hashlib.sha256()
    for path in sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        source = path.read_bytes()
        if b"numerics.jit" in source or b"numba" in source:
            digest.update(source)
    return digest.hexdigest()


class _PrivateTemporaryLocator(caching.UserWideCacheLocator):
    """The last resort when both the installation and the home folder are read-only."""

    def get_cache_path(self) -> str:
        root = Path(tempfile.gettempdir()) / f"dpcmpi-cache-{os.getuid()}"
        root.mkdir(mode=0o700, exist_ok=True)
        if root.is_symlink() or root.stat().st_uid != os.getuid():
            raise PermissionError(f"{root} belongs to another user")
        return str(root / self.get_suitable_cache_subpath(self._py_file))


class _CacheFiles(caching.CompileResultCacheImpl):
    _locator_classes = [  # noqa: RUF012
        *caching.CompileResultCacheImpl._locator_classes,
        *([_PrivateTemporaryLocator] if hasattr(os, "getuid") else []),
    ]


class _Cache(caching.FunctionCache):
    """Recompiles when a callee in another file changes, or when a cache file is damaged."""

    _impl_class = _CacheFiles

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _fingerprint(Path(inspect.getfile(function)).parent)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a truncated pickle can raise nearly anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk costs only the next start-up
            super().save_overload(sig, data)


def _compile(function: Function, **settings: Any) -> Function:
    compiled = numba.njit(error_model="numpy", **settings)(function)
    if not getattr(config, "DISABLE_JIT", False):
        with contextlib.suppress(RuntimeError):  # nowhere to write: compile on every start
            compiled._cache = _Cache(function)
    return compiled


def jit(function: Function) -> Function:
    """Compile with strict floating point, and cache on disk."""
    return _compile(function)


def vectorised(function: Function) -> Function:
    """Compile a loop whose sums may be split over SIMD lanes, and cache on disk."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def inline(function: Function) -> Function:
    """Compile a small function that LLVM always folds into its callers' loops."""
    compiled: Any = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
    return compiled(function)


def lanewise(function: Function) -> Function:
    """Like `inline`, for functions of `Lanes`. They allocate nothing, and Python cannot call them."""
    compiled: Any = numba.njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    return compiled(function)
