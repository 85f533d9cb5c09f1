"""Stored arrays that are too long for one rank to write or to read whole.

Such an array is cut into pieces of equal length. Piece k of every long array of `name.h5` is in
`name.pieces/k.h5`, and `name.h5` holds a marker in the array's place. The cuts depend on the arrays
alone, so any number of ranks writes the same files.
"""

import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import load_arrays, save_arrays

SHORTEST_PIECE, MOST_PIECES = 1 << 17, 128
_MARKER = np.dtype([("length", "i8"), ("step", "i8")])


class Indexed(Protocol):
    """A NumPy array, one that is stored `InPieces`, or one that is spread over the ranks."""

    def __len__(self) -> int: ...
    def __getitem__(self, numbers: NDArray, /) -> NDArray: ...


@dataclass(frozen=True)
class Share:
    """The pieces of a long array that one rank is to write, by their numbers."""

    length: int
    step: int
    pieces: dict[int, NDArray]

    def __getitem__(self, columns: Any) -> "Share":
        """The same columns of every piece."""
        return Share(self.length, self.step, {k: x[columns] for k, x in self.pieces.items()})


@dataclass(frozen=True)
class Cutter:
    """How some ranks divide arrays for writing. Each has the whole of a short one."""

    ranks: Communicator
    step: int

    @classmethod
    def for_rows(cls, ranks: Communicator, rows: int) -> Self:
        return cls(ranks, max(SHORTEST_PIECE, -(-rows // MOST_PIECES)))

    def _own(self, length: int) -> range:
        return range(self.ranks.rank, -(-length // self.step), self.ranks.size)

    def numbers(self, length: int) -> NDArray[np.intp]:
        """This rank's rows of an array."""
        if length <= self.step:
            return np.arange(length)
        rows = (np.arange(self.step) + k * self.step for k in self._own(length))
        numbers = np.concatenate([np.zeros(0, np.intp), *rows])
        return numbers[numbers < length]

    def share(self, length: int, values: NDArray) -> Any:
        """From the values at `numbers`: the array itself if it is short, and else a `Share`."""
        if length <= self.step:
            return values
        pieces = np.split(values, np.arange(self.step, len(values), self.step))
        return Share(length, self.step, dict(zip(self._own(length), pieces, strict=False)))

    def cut(self, array: Indexed) -> Any:
        """As `share`. Collective, if indexing the array is."""
        return self.share(len(array), array[self.numbers(len(array))])


def folder_of(path: Path) -> Path:
    """Where the pieces of a file's arrays are."""
    return path.with_suffix(".pieces")


def _piece(path: Path, number: int) -> Path:
    return folder_of(path) / f"{number:03d}.h5"


@dataclass(frozen=True)
class InPieces:
    """A long array of the file at `path`. Indexing it reads the pieces that are needed."""

    path: Path
    name: str
    length: int
    step: int

    def __len__(self) -> int:
        return self.length

    def _read(self, number: int) -> NDArray:
        return load_arrays(_piece(self.path, number), [self.name])[self.name]

    def __getitem__(self, numbers: NDArray) -> NDArray:
        if not numbers.size:
            return self._read(0)[:0]
        piece, found = numbers // self.step, None
        for number in np.flatnonzero(np.bincount(piece)).tolist():
            values, asked = self._read(number), np.flatnonzero(piece == number)
            if found is None:
                found = np.empty((numbers.size, *values.shape[1:]), values.dtype)
            found[asked] = values[numbers[asked] - number * self.step]
        assert found is not None
        return found

    def check(self) -> None:
        """Raise `DamagedFile` unless every piece is sound."""
        for number in range(-(-self.length // self.step)):
            self._read(number)


def save_shares(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write this rank's pieces. Every rank must have done so before one calls `save`."""
    shares = {name: each for name, each in arrays.items() if isinstance(each, Share)}
    for number in sorted({k for share in shares.values() for k in share.pieces}):
        own = {name: x.pieces[number] for name, x in shares.items() if number in x.pieces}
        save_arrays(_piece(path, number), own)


def _marked(arrays: Mapping[str, Any]) -> dict[str, NDArray]:
    return {
        name: np.array((x.length, x.step), _MARKER) if isinstance(x, Share | InPieces) else x
        for name, x in arrays.items()
    }


def as_stored(path: Path, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """With each long array as its pieces on disk."""
    return {
        name: InPieces(path, name, *each.item()) if each.dtype == _MARKER else each
        for name, each in _marked(arrays).items()
    }


def save(path: Path, arrays: Mapping[str, Any]) -> None:
    """The short arrays, and the markers of the long ones."""
    save_arrays(path, _marked(arrays))


def load(path: Path, names: Iterable[str] | None = None) -> dict[str, Any]:
    """As `load_arrays`. The long arrays are not yet read."""
    return as_stored(path, load_arrays(path, names))


def remove(path: Path) -> None:
    """A file and its pieces."""
    path.unlink(missing_ok=True)
    shutil.rmtree(folder_of(path), ignore_errors=True)
