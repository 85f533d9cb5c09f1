"""One chain on disk: checkpoints, traces and field draws.

Every file is written once and atomically, so a kill at any moment leaves a chain that resumes.
Traces are split at fixed draw numbers, so a resumed chain rewrites the same files alike.
"""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dpcmpi.results.arrays import Arrays, DamagedFile, load_arrays, save_arrays
from dpcmpi.results.folder import RunFolder

log = logging.getLogger(__name__)

TRACE_BLOCK = 500
MAX_FIELD_DRAWS = 128


def field_stride(draws: int) -> int:
    """The spacing of stored field draws: a power of two, so a longer chain keeps a subset."""
    return 1 << ((draws - 1) // MAX_FIELD_DRAWS).bit_length()


def chain_folder(folder: RunFolder, chain: int) -> Path:
    return folder / "chains" / f"{chain:03d}"


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])


class ChainStore:
    """The files of one chain. Draws count from 0."""

    def __init__(self, folder: RunFolder, chain: int) -> None:
        self.path = chain_folder(folder, chain)
        self._block: list[Arrays] = []
        self._block_start = 0

    def _file(self, kind: str, number: int) -> Path:
        return self.path / f"{kind}-{number:08d}.h5"

    def _files(self, kind: str) -> list[Path]:
        return sorted(self.path.glob(f"{kind}-*.h5"), key=_number)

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

    def add_fields(self, draw: int, fields: Arrays) -> None:
        if fields:
            save_arrays(self._file("fields", draw), fields)

    def checkpoint(self, sweep: int, state: Arrays, seconds: float) -> None:
        """Save the state after a sweep, and keep only the checkpoint before it."""
        self._flush()
        save_arrays(self._file("checkpoint", sweep), {**state, "_seconds": seconds})
        earlier = [path for path in self._files("checkpoint") if _number(path) < sweep]
        for path in earlier[:-1]:
            path.unlink()

    def latest(self) -> tuple[int, Arrays, float] | None:
        """The sweep, state and sampling time of the newest sound checkpoint."""
        for path in reversed(self._files("checkpoint")):
            try:
                state = load_arrays(path)
                return _number(path), state, float(state.pop("_seconds"))
            except (DamagedFile, KeyError):
                log.warning("%s is damaged; going back to an earlier state", path)
                path.replace(path.with_suffix(".damaged"))
        return None

    def thin_fields(self, stride: int) -> None:
        """Delete the field draws that a chain with this stride does not keep."""
        for path in self._files("fields"):
            if _number(path) % stride:
                path.unlink()

    def trace_blocks(self, draws: int, names: Iterable[str] | None = None) -> Iterator[Arrays]:
        """The first `draws` draws, a block at a time."""
        for start in range(0, draws, TRACE_BLOCK):
            block = load_arrays(self._file("trace", start), names)
            yield {name: values[: draws - start] for name, values in block.items()}

    def field_files(self, draws: int) -> list[Path]:
        return [self._file("fields", draw) for draw in range(0, draws, field_stride(draws))]
