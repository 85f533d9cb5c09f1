"""The run folder: its files, and the rule that one job writes it at a time."""

import contextlib
import errno
import fcntl
import json
import logging
import math
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.results.arrays import FORMAT_VERSION, check_version
from dpcmpi.results.files import write_bytes

log = logging.getLogger(__name__)

_LOCK = ".lock"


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

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def finished(self) -> bool:
        """Whether summary.json, which is written after the other results, is there."""
        return (self / "summary.json").is_file()

    def read_summary(self) -> dict[str, Any]:
        path = self / "summary.json"
        if not self.finished:
            if (self / "config.toml").is_file():
                raise InputError(f"{self.path}: unfinished; run `dpcmpi resume {self.path}`")
            raise InputError(f"{self.path}: not a run folder (it has no summary.json)")
        try:
            summary = json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path}: damaged ({error}); `dpcmpi resume` rewrites it") from None
        check_version(path, summary.get("format_version"))
        return summary

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        text = json.dumps(plain({"format_version": FORMAT_VERSION, **summary}), indent=2)
        write_bytes(self / "summary.json", f"{text}\n".encode())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and hold it. The system frees the lock however the process ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            handle = (self / _LOCK).open("ab")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None
        with handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(f"{self.path}: another job is writing this run") from None
                log.warning("%s: no file locks here; take care to run one job on it", self.path)
            for leftover in self.path.rglob(".*.part.*"):
                leftover.unlink()
            yield

    def _content(self) -> list[Path]:
        entries = self.path.iterdir() if self.path.is_dir() else ()
        return [entry for entry in entries if entry.name != _LOCK]

    def check_free(self, force: bool) -> None:
        """Refuse to replace a run without `force`, and anything but a run even with it."""
        if not self._content():
            return
        config = self / "config.toml"
        if not (config.is_file() and b"[provenance]" in config.read_bytes()):
            raise InputError(f"{self.path}: holds files that are not a run; choose another -o")
        if not force:
            raise InputError(
                f"{self.path}: already holds a run; choose another -o, replace it with --force, "
                "or carry it on with `dpcmpi resume`"
            )

    def clear(self) -> None:
        """Delete the files that a run consists of. Anything that a user added stays."""
        for entry in sorted(self._content(), key=lambda entry: entry.name != "summary.json"):
            if entry.name == "chains":
                shutil.rmtree(entry)
            elif entry.name in RUN_FILES:
                entry.unlink()


RUN_FILES = {
    "atlas.nc",
    "config.toml",
    "model.h5",
    "observations.parquet",
    "offsets.csv",
    "posterior.nc",
    "report.html",
    "rows.parquet",
    "summary.json",
}
