"""The run folder: its files, and the rule that one job writes it at a time."""

import contextlib
import errno
import fcntl
import json
import logging
import math
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.files import checksum, write_bytes
from dpcmpi.results import replacement
from dpcmpi.results.arrays import FORMAT_VERSION, check_version

log = logging.getLogger(__name__)

RESULT_FILES = (
    "summary.json",
    "atlas.nc",
    "posterior.nc",
    "model.h5",
    "model.pieces",
    "offsets.csv",
    "rows.parquet",
    "dropped_rows.csv",
    "report.html",
)
"""What goes out of date when the chains grow. The mark of a finished run comes first."""
RUN_FILES = (*RESULT_FILES, "observations.parquet", "chains")
"""With config.toml, all that a run consists of. Anything that a user adds is left alone."""
STOP_FILE = ".stop"

_LOCK = ".lock"
_REPLACED = ".replaced"
_PIECE = r"model\.pieces/\d+\.h5"
_PARTIAL = ".*.part.*"


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class RunFolder:
    """Paths in a run. A model's own files are `folder / "name"`."""

    path: Path
    """The run's name, as the user knows it."""
    is_replacement: bool = False
    """Whether these are the files of a new run that is to take the place of the one at `path`."""

    def __truediv__(self, name: str) -> Path:
        return self._directory / name

    @property
    def _directory(self) -> Path:
        return self.path / replacement.REPLACEMENT if self.is_replacement else self.path

    def for_new_run(self) -> "RunFolder":
        """Where to start a run, so that any which is here stays until the new one is finished."""
        return RunFolder(self.path, (self.path / "config.toml").exists())

    def latest(self) -> "RunFolder":
        """The run that was begun last: the replacement, if one is under way."""
        return RunFolder(self.path, replacement.is_under_way(self.path))

    @property
    def finished(self) -> bool:
        """Whether summary.json, which is written after the other results, is there."""
        return (self / "summary.json").is_file()

    @property
    def occupied(self) -> bool:
        """Whether it holds more than the traces of a job that wrote nothing."""
        entries = self.path.iterdir() if self.path.is_dir() else ()
        own = (_LOCK, _REPLACED, STOP_FILE)
        return any(entry.name not in own and not entry.match(_PARTIAL) for entry in entries)

    @property
    def resume_command(self) -> str:
        return f"`dpcmpi resume {shlex.quote(str(self.path))}`"

    def read_summary(self) -> dict[str, Any]:
        path = self / "summary.json"
        if not self.finished:
            if (self / "config.toml").is_file():
                raise InputError(f"{self.path}: unfinished; run {self.resume_command}")
            raise InputError(f"{self.path}: not a run folder (it has no summary.json)")
        try:
            summary = json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path}: damaged ({error}); `dpcmpi resume` rewrites it") from None
        if not isinstance(summary, dict):
            raise InputError(f"{path}: damaged; `dpcmpi resume` rewrites it")
        check_version(path, summary.get("format_version"))
        return summary

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        text = json.dumps(plain({"format_version": FORMAT_VERSION, **summary}), indent=2)
        write_bytes(self / "summary.json", f"{text}\n".encode())

    def finish(self, summary: Mapping[str, Any]) -> "RunFolder":
        """Mark the run as finished, and note the checksums of its main results.

        A replacement then takes the old run's place. Returns where the run now is.
        """
        names = ["atlas.nc", "posterior.nc", "rows.parquet", "model.h5", *self._model_pieces()]
        digests = {name: checksum(self / name) for name in names if (self / name).exists()}
        self.write_summary({**summary, "checksums": digests})
        with self._writable():
            replacement.move_in(self.path, RUN_FILES)
        return RunFolder(self.path)

    def altered_results(self, summary: Mapping[str, Any]) -> list[Path]:
        """Those that are no longer as `finish` found them."""
        digests = summary.get("checksums", {})
        names = [name for name in digests if name in RUN_FILES or re.fullmatch(_PIECE, name)]
        paths = {self / name: digests[name] for name in names}
        return [path for path, then in paths.items() if not path.exists() or checksum(path) != then]

    def _model_pieces(self) -> list[str]:
        return sorted(f"model.pieces/{path.name}" for path in (self / "model.pieces").glob("*.h5"))

    def check_free(self, force: bool) -> None:
        """Refuse to replace a run without `force`, and anything but a run even with it."""
        config = self / "config.toml"
        with self._writable():
            if not self.occupied:
                return
            if not (config.is_file() and b"[provenance]" in config.read_bytes()):
                raise InputError(f"{self.path}: holds files that are not a run; choose another -o")
        if not force:
            raise InputError(
                f"{self.path}: already holds a run; choose another -o, replace it with --force, "
                f"or carry it on with {self.resume_command}"
            )

    def owns(self, path: Path) -> bool:
        """Whether a path leads to one of the files that a run consists of, or into its chains."""
        real = Path(os.path.realpath(path))
        names = (*RUN_FILES, "config.toml", replacement.REPLACEMENT)
        return any(real.is_relative_to(self.path.resolve() / name) for name in names)

    def spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to start a new run here if that would replace one of its inputs."""
        for path in inputs:
            if self.owns(path):
                raise InputError(
                    f"{path}: is an input, and a new run in {self.path} would replace it; "
                    "choose another -o, or copy the file elsewhere first"
                )

    @contextlib.contextmanager
    def _writable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self.path}: cannot be written: {cause}") from None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and hold it. The system frees the lock however the process ends.

        A folder that was made here and is still empty at the end is removed again.
        """
        with self._writable():
            new = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            handle = (self / _LOCK).open("ab")
        with handle:
            self._lock(handle)
            with self._writable():
                replacement.move_in(self.path, RUN_FILES)
                self._clear_leftovers()
                RunFolder(self.path, is_replacement=True)._clear_leftovers()
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    if new and not self.occupied:
                        (self / _LOCK).unlink()
                        self.path.rmdir()

    def _clear_leftovers(self) -> None:
        """Those of a job that was killed."""
        for pattern in (_PARTIAL, f"chains/**/{_PARTIAL}"):
            for leftover in self._directory.glob(pattern):
                leftover.unlink(missing_ok=True)
        self.forget_replaced()

    def _lock(self, handle: IO[bytes]) -> None:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = os.fstat(handle.fileno()).st_nlink == 0  # its holder has just removed it
        except OSError as error:
            if not (taken := error.errno in (errno.EAGAIN, errno.EACCES)):
                log.warning("%s: no file locks here; take care to run one job on it", self.path)
        if taken:
            raise InputError(f"{self.path}: another job is writing this run")

    @contextlib.contextmanager
    def replacing(self, everything: bool) -> Iterator[None]:
        """Set the results, or the whole run, aside while the block writes new ones.

        An InputError undoes the block, until `forget_replaced` has been called. After that it still
        clears away a new run that has no chains to resume from. A new run belongs in
        `for_new_run`, so all that it can set aside is an earlier, unfinished replacement.
        """
        names, aside = RUN_FILES if everything else RESULT_FILES, self / _REPLACED
        with self._writable():
            aside.mkdir(parents=True)
            if (self / "config.toml").exists():  # which stays, as the mark of a run
                write_bytes(aside / "config.toml", (self / "config.toml").read_bytes())
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    (self / name).replace(aside / name)
        try:
            yield
        except InputError:
            if aside.exists() or (everything and not (self / "chains").exists()):
                with contextlib.suppress(OSError):
                    self._put_back((*names, "config.toml"))
            raise
        finally:
            self.forget_replaced()
            if self.is_replacement:
                with contextlib.suppress(OSError):
                    self._directory.rmdir()  # if it is empty

    def _put_back(self, names: tuple[str, ...]) -> None:
        """In an order that leaves a run to resume, wherever a kill falls."""
        for name in names:
            if (self / name).is_dir():
                shutil.rmtree(self / name)
            elif name != "config.toml" or not (self / _REPLACED / name).exists():
                (self / name).unlink(missing_ok=True)
        for name in reversed(names):
            with contextlib.suppress(FileNotFoundError):
                (self / _REPLACED / name).replace(self / name)

    def room(self) -> float:
        """The bytes free on its disk, with those of what is set aside. Infinite if not known."""
        try:
            disk = shutil.disk_usage(self.path)
            aside = [path.stat() for path in (self / _REPLACED).rglob("*") if path.is_file()]
        except OSError:
            return math.inf
        freed = sum(each.st_size for each in aside if each.st_nlink == 1)
        return disk.free + freed if disk.total else math.inf

    def forget_replaced(self) -> None:
        shutil.rmtree(self / _REPLACED, ignore_errors=True)
