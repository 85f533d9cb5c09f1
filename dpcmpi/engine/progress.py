"""A progress bar on a terminal, and occasional log lines elsewhere."""

import contextlib
import datetime
import logging
import sys
import time
from collections.abc import Iterator
from typing import Self

from rich import progress
from rich.console import Console

from dpcmpi.parallel.environment import on_terminal

log = logging.getLogger(__name__)

LOG_EVERY_SECONDS = 30.0


@contextlib.contextmanager
def reporting(is_root: bool) -> Iterator[None]:
    """Log from the root alone, and to stderr unless the user has set up logging."""
    package, handler = logging.getLogger("dpcmpi"), logging.StreamHandler(sys.stderr)
    level = package.level
    if not is_root:
        package.setLevel(logging.CRITICAL)
    elif not package.hasHandlers():
        package.addHandler(handler)
        package.setLevel(level or logging.INFO)
    try:
        yield
    finally:
        package.removeHandler(handler)
        package.setLevel(level)


class Progress:
    """Counts sweeps towards a total that may grow."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown and log.isEnabledFor(logging.INFO)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("sweeps, {task.fields[left]} left"),
            console=Console(stderr=True, force_terminal=on_terminal()),
            transient=True,
            refresh_per_second=4,
            disable=not (self._shown and on_terminal()),
        )
        self._task = self._bar.add_task("", left="?")
        self._total = self._done = self._timed = 0
        self._began = self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def aim(self, done: int, total: int) -> None:
        self._done, self._total = done, total

    def advance(self, label: str, sweeps: int = 1) -> None:
        now = time.monotonic()
        if not self._timed:  # the first sweep may have waited for the compiler
            self._began = now
        self._done += sweeps
        self._timed += sweeps
        seconds = (now - self._began) / self._timed * max(self._total - self._done, 0)
        left = datetime.timedelta(seconds=round(seconds))
        if not self._bar.disable:
            self._bar.update(
                self._task, description=label, completed=self._done, total=self._total, left=left
            )
        elif self._shown and now - self._logged >= LOG_EVERY_SECONDS:
            self._logged = now
            log.info("%s: %d of %d sweeps, %s left", label, self._done, self._total, left)
