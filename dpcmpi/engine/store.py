"""One chain on disk: checkpoints, traces and field draws.

Every file is written once and atomically, so a kill at any moment leaves a chain that resumes.
Traces are split at fixed draw numbers, so a resumed chain rewrites the same files alike.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcmpi.results import pieces
from dpcmpi.results.arrays import Arrays, DamagedFile, load_arrays, save_arrays
from dpcmpi.results.folder import RunFolder

TRACE_BLOCK = 500
MAX_FIELD_DRAWS = 128


def field_stride(draws: int, most: int | None = None) -> int:
    """The spacing of stored field draws: a power of two, so a longer chain keeps a subset.

    A chain stores at `most` so many, by default `MAX_FIELD_DRAWS`.
    """
    return 1 << ((draws - 1) // (most or MAX_FIELD_DRAWS)).bit_length()


def chain_folder(folder: RunFolder, chain: int) -> Path:
    return folder / "chains" / f"{chain:03d}"


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])


class Checkpoint(NamedTuple):
    """The state after a sweep, and how long some of the sweeps so far have taken."""

    sweep: int
    state: Arrays
    seconds: float = 0.0
    timed: int = 0
    has_fields: bool = False


class ChainStore:
    """The files of one chain. Draws count from 0. `faults` names the damage that was found."""

    def __init__(self, folder: RunFolder, chain: int, most_fields: int | None = None) -> None:
        self.chain, self.path = chain, chain_folder(folder, chain)
        self.most_fields = most_fields
        self.faults: list[str] = []
        self._block: list[Arrays] = []
        self._block_start = 0

    def _file(self, kind: str, number: int) -> Path:
        return self.path / f"{kind}-{number:08d}.h5"

    def _files(self, kind: str) -> list[Path]:
        return sorted(self.path.glob(f"{kind}-{'[0-9]' * 7}*[0-9].h5"), key=_number)

    def add_trace(self, draw: int, trace: Arrays) -> None:
        """Append a draw. Memory holds one block at most."""
        if not self._block:
            self._block_start = draw - draw % TRACE_BLOCK
            if draw > self._block_start:
                saved = load_arrays(self._file("trace", self._block_start))
                rows = range(draw - self._block_start)
                self._block = [{name: saved[name][row] for name in saved} for row in rows]
        self._block.append({name: np.array(value) for name, value in trace.items()})
        if len(self._block) == TRACE_BLOCK:
            self._flush()

    def _flush(self) -> None:
        if self._block:
            stacked = {
                name: np.stack([row[name] for row in self._block]) for name in self._block[0]
            }
            save_arrays(self._file("trace", self._block_start), stacked)
            self._block = []

    def add_shares(self, kind: str, number: int, arrays: Arrays) -> None:
        """This rank's pieces of the long arrays of a file, which come before the file itself."""
        pieces.save_shares(self._file(kind, number), arrays)

    def add_fields(self, draw: int, fields: Arrays) -> None:
        if fields:
            pieces.save(self._file("fields", draw), fields)

    def note_search(self, step: int, state: Arrays) -> None:
        """Save the state of the search that comes before the first sweep, in place of the last."""
        pieces.save(self._file("search", step), state)
        for path in self._files("search"):
            if _number(path) != step:
                pieces.remove(path)

    def last_search(self) -> tuple[int, Arrays] | None:
        """Its step and state, if that is sound."""
        for path in self._files("search")[-1:]:
            if state := self._sound(path):
                return _number(path), state
        return None

    def checkpoint(self, saved: Checkpoint) -> None:
        """Save the traces and then the state, and keep only the checkpoint before it."""
        self._flush()
        about = {f"_{name}": getattr(saved, name) for name in Checkpoint._field_defaults}
        pieces.save(self._file("checkpoint", saved.sweep), {**saved.state, **about})
        earlier = [path for path in self._files("checkpoint") if _number(path) < saved.sweep]
        for path in earlier[:-1] + self._files("search"):
            pieces.remove(path)

    def clear(self) -> None:
        """Delete the chain's files, its checkpoints last."""
        for kind in ("fields", "trace", "checkpoint"):
            for path in self._files(kind):
                pieces.remove(path)

    def furthest(self) -> int:
        """The sweep of the newest checkpoint, sound or not."""
        return max(map(_number, self._files("checkpoint")), default=0)

    def latest(self, until: float) -> Checkpoint | None:
        """The newest sound checkpoint up to a sweep. Any after it are deleted."""
        for path in reversed(self._files("checkpoint")):
            if _number(path) <= until and (state := self._sound(path)):
                names = [name for name in Checkpoint._field_defaults if f"_{name}" in state]
                about = {name: state.pop(f"_{name}").item() for name in names}
                return Checkpoint(_number(path), state, **about)
            with contextlib.suppress(OSError):
                pieces.remove(path)
        return None

    def _sound(self, path: Path) -> Arrays | None:
        try:
            arrays = pieces.load(path)
            for array in arrays.values():
                if isinstance(array, pieces.InPieces):
                    array.check()
            return arrays
        except DamagedFile:
            self.faults.append(f"{path} is {'damaged' if path.exists() else 'missing'}")
            return None

    def sound_traces(self, draws: int) -> int:
        """How many of the first `draws` draws can be read, up to the first that cannot."""
        for start in range(0, draws, TRACE_BLOCK):
            block = self._sound(path := self._file("trace", start))
            rows = min(map(len, block.values())) if block else 0
            if rows < min(TRACE_BLOCK, draws - start):
                self.faults += [f"{path} is too short"] if block else []
                return start + rows
        return draws

    def sound_fields(self, draws: int) -> int:
        """The first draw whose fields a chain of this length needs and lacks, or `draws`."""
        lost = (_number(path) for path in self.field_files(draws) if self._sound(path) is None)
        return next(lost, draws)

    def check(self, draws: int) -> list[str]:
        """What is wrong with a chain that is meant to have this length."""
        newest = self.latest(math.inf)
        self.sound_traces(draws)
        if newest is None:
            self.faults.append(f"{self.path} has no checkpoint")
        elif newest.has_fields:
            self.sound_fields(draws)
        return self.faults

    def thin_fields(self, stride: int) -> None:
        """Delete the field draws that a chain with this stride does not keep."""
        for path in self._files("fields"):
            if _number(path) % stride:
                pieces.remove(path)

    def trace_blocks(self, draws: int, names: Iterable[str] | None = None) -> Iterator[Arrays]:
        """The first `draws` draws, a block at a time."""
        for start in range(0, draws, TRACE_BLOCK):
            block = load_arrays(self._file("trace", start), names)
            yield {name: values[: draws - start] for name, values in block.items()}

    def field_files(self, draws: int) -> list[Path]:
        stride = field_stride(draws, self.most_fields)
        return [self._file("fields", draw) for draw in range(0, draws, stride)]
