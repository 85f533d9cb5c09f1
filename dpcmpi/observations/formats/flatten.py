"""CF's discrete sampling geometries as rows: padded, contiguous ragged and indexed ragged."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations import batch
from dpcmpi.observations.formats.netcdf import MAX_CELLS, MAX_CELLS_AT_ONCE, Dataset, Variable

Indices = dict[str, NDArray[np.intp]]
"""For each dimension, the position of each row along it."""

ALIGNED = frozenset(["LATITUDE", "LONGITUDE", "POSITION"])
"""OceanSITES has these dimensions as long as TIME, but named apart."""


def row_ends(sizes: Variable, samples: int) -> NDArray[np.int64]:
    """Where each instance ends in a contiguous ragged array."""
    sizes.check_size(math.prod(sizes.shape), MAX_CELLS_AT_ONCE)
    counts = np.nan_to_num(sizes.numbers()).ravel()
    if (counts < 0).any() or counts.sum() > samples:
        raise InputError(f"{sizes.file}: the counts in {sizes.name} do not fit {samples:,} samples")
    return np.cumsum(counts.astype(np.int64))


class Geometry:
    """One row for each cell of a main variable, and the way from there to every other variable."""

    def __init__(self, dataset: Dataset, main: Variable) -> None:
        self.main = main
        main.check_size(math.prod(main.shape), MAX_CELLS)
        main.check_size(math.prod(main.shape[1:]), MAX_CELLS_AT_ONCE)
        variables = dataset.variables.values()
        self.sizes = {d: size for v in variables for d, size in zip(v.dims, v.shape, strict=True)}
        self.links: list[tuple[str, str, Variable, NDArray | None]] = []
        self.reached = list(main.dims)
        for dim in self.reached:  # grows as parents are found
            for variable in variables:
                if len(variable.dims) != 1:
                    continue
                if variable.text("sample_dimension") == dim:
                    self._link(dim, variable.dims[0], variable, row_ends(variable, self.sizes[dim]))
                elif variable.dims == (dim,) and variable.text("instance_dimension") in self.sizes:
                    self._link(dim, variable.text("instance_dimension"), variable, None)
        first = main.shape[0] if main.shape else 1
        self.aligned = [d for d in ALIGNED if self.sizes.get(d) == first and d not in self.reached]

    def _link(self, child: str, parent: str, variable: Variable, ends: NDArray | None) -> None:
        if parent not in self.reached:
            self.reached.append(parent)
            self.links.append((child, parent, variable, ends))

    def reaches(self, variable: Variable) -> bool:
        """Whether a variable has one value for each row."""
        known = (*self.reached, *self.aligned)
        return all(dim in known or self.sizes[dim] == 1 for dim in variable.dims)

    def parts(self) -> Iterator[range]:
        """Ranges of the main variable's first dimension."""
        first = self.main.shape[0] if self.main.shape else 1
        step = max(batch.PIECE_ROWS // max(math.prod(self.main.shape[1:]), 1), 1)
        return (range(at, min(at + step, first)) for at in range(0, max(first, 1), step))

    def indices(self, part: range) -> Indices:
        grid = np.indices((len(part), *self.main.shape[1:]))
        grid[0] += part.start
        indices = {
            dim: axis.ravel() for dim, axis in zip(self.main.dims or ("",), grid, strict=True)
        }
        indices |= dict.fromkeys(self.aligned, grid[0].ravel())
        for child, parent, variable, ends in self.links:
            if ends is None:
                found = self.cells(variable, indices).fill_null(-1).to_numpy().clip(-1, MAX_CELLS)
            else:
                found = np.searchsorted(ends, indices[child], side="right")
            known = (found >= 0) & (found < self.sizes[parent]) & (indices[child] >= 0)
            indices[parent] = np.where(known, found, -1).astype(np.intp)
        return indices

    def cells(self, variable: Variable, indices: Indices) -> pa.Array:
        """A variable's value for each row: null where the row belongs to no instance."""
        count = len(next(iter(indices.values())))
        flat, orphan, where = np.zeros(count, np.intp), np.zeros(count, bool), []
        for dim in variable.dims:
            index = indices.get(dim, np.zeros(count, np.intp))
            orphan |= index < 0
            used = index[index >= 0]
            low, high = (int(used.min()), int(used.max()) + 1) if len(used) else (0, 0)
            flat = flat * (high - low) + index - low
            where.append(slice(low, high))
        return variable.cells(*where).take(pa.array(flat, mask=orphan))
