"""The variables of a netCDF file or an xarray Dataset, seen in one way."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations.formats.classic import check_classic
from dpcmpi.observations.formats.streams import decode

MAX_CELLS = 4_000_000_000
"""In one variable."""
MAX_CELLS_AT_ONCE = 50_000_000
"""In one slice along a variable's first dimension, or in a variable that describes casts."""

_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36}
_DEFAULT_FILLS["f8"] = _DEFAULT_FILLS["f4"]


@contextlib.contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about types that are of no use here
            yield
    except InputError:
        raise
    except Exception as error:  # the C libraries' errors arrive as many types
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: the netCDF file is cut short or damaged ({cause})") from None


class Variable(NamedTuple):
    """An array that is read on demand. The last axis of characters is not one of `dims`."""

    file: str
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    data: Any

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()

    def check_size(self, cells: int, limit: int) -> None:
        if cells > limit:
            raise InputError(
                f"{self.file}: {self.name} has the shape {self.shape}, which is over the limit of "
                f"{limit:,} cells"
            )

    def raw(self, *where: slice) -> NDArray:
        """Stored values, with characters joined into strings."""
        extents = [
            len(range(size)[part]) for size, part in zip(self.data.shape, where, strict=False)
        ]
        self.check_size(
            math.prod([*extents, *self.data.shape[len(where) :]]), 20 * MAX_CELLS_AT_ONCE
        )
        with _damage_named(self.file):
            values = np.asarray(self.data[where or ...])
        if values.ndim > len(self.dims):
            if not values.shape[-1]:
                return np.zeros(values.shape[:-1], "S1")
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        return values

    def numbers(self, *where: slice) -> NDArray[np.float64]:
        """Values with their scale and offset applied, and NaN for fills."""
        return self._unpacked(self.raw(*where))

    def _unpacked(self, stored: NDArray) -> NDArray[np.float64]:
        with _damage_named(self.file), np.errstate(all="ignore"):
            values = stored.astype(np.float64)
            default = _DEFAULT_FILLS.get(stored.dtype.str[1:], np.nan)
            for fill in (self.attrs.get("_FillValue", default), self.attrs.get("missing_value")):
                with contextlib.suppress(TypeError, ValueError):
                    fills = np.asarray(fill, np.float64)
                    exact = fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills
                    values[np.isin(stored, exact)] = np.nan
            if "scale_factor" in self.attrs or "add_offset" in self.attrs:
                values = values * self.attrs.get("scale_factor", 1) + self.attrs.get(
                    "add_offset", 0
                )
        return values

    def cells(self, *where: slice) -> pa.Array:
        """Some values, flattened, as numbers, times or text."""
        stored = self.raw(*where).ravel()
        if stored.dtype.kind in "fiub":
            return pa.array(self._unpacked(stored), from_pandas=True)
        if stored.dtype.kind == "M":
            return pa.array(stored.astype("M8[ms]"))
        if stored.dtype == "S1":
            letters = pa.array([chr(byte).strip("\0") for byte in range(256)])
            return pa.DictionaryArray.from_arrays(stored.view(np.uint8).astype(np.int32), letters)
        distinct = {value: code for code, value in enumerate(dict.fromkeys(stored.tolist()))}
        codes = np.fromiter(map(distinct.__getitem__, stored.tolist()), np.int32, len(stored))
        return pa.DictionaryArray.from_arrays(codes, pa.array(map(_text, distinct), pa.string()))


def _text(value: Any) -> str:
    return (decode(value) if isinstance(value, bytes) else str(value)).partition("\0")[0].strip()


class Dataset(NamedTuple):
    name: str
    variables: dict[str, Variable]
    attrs: Mapping[str, Any]
    in_memory: bool = False


def _dataset(name: str, arrays: list[tuple], attrs: Mapping[str, Any], in_memory: bool) -> Dataset:
    """From (name, dims, attrs, data). A dimension that only characters use is a string's length."""
    numeric = {dim for _, dims, _, data in arrays if data.dtype != "S1" for dim in dims}
    variables = {}
    for key, dims, own, data in arrays:
        if data.dtype == "S1" and dims and dims[-1] not in numeric and dims[-1] != "N_PARAM":
            dims = dims[:-1]
        variables[key] = Variable(name, key, tuple(dims), data.shape[: len(dims)], own, data)
    return Dataset(name, variables, attrs, in_memory)


def from_xarray(dataset: Any, name: str) -> Dataset:
    arrays = [(str(key), v.dims, v.attrs, v) for key, v in dataset.variables.items()]
    return _dataset(name, arrays, dataset.attrs, True)


@contextlib.contextmanager
def open_netcdf(path: Path, name: str) -> Iterator[Dataset]:
    import netCDF4

    check_classic(path, name)
    with _damage_named(name):
        file = netCDF4.Dataset(path)
    with file:
        with _damage_named(name):
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            simple = {
                k: v for k, v in file.variables.items() if v.dtype is str or not v.dtype.names
            }
            arrays = [(key, v.dimensions, v.__dict__, v) for key, v in simple.items()]
            dataset = _dataset(name, arrays, file.__dict__, False)
        yield dataset
