"""Requests to stop: signals, and the time limit. Imports nothing slow, so it can be armed first."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class StopRequest:
    """Remembers a signal until the sampler reaches a point at which it can save."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self.began = time.monotonic()
        self._depth = 0
        self._listeners: list[Callable[[int], None]] = []
        self._follows = False

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and self.reason == "SIGINT" and not self._follows:
            raise KeyboardInterrupt
        self.reason = signal.Signals(number).name
        for listener in self._listeners:
            listener(number)

    def arm(self) -> None:
        """Make the whole life of this process one job, so that no early USR1 kills it."""
        self._depth += 1
        signal.signal(signal.SIGUSR1, self._note)

    def follow(self, began: float) -> None:
        """For a rank that the root started, and will end: keep its clock, and only note signals."""
        self._depth, self.began, self._follows = 1, began, True
        for number in _SIGNALS:
            signal.signal(number, self._note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)

    @contextlib.contextmanager
    def passed_on(self, send: Callable[[int], None]) -> Iterator[None]:
        """Tell the ranks that this process started of each request. A hang-up counts as TERM."""
        hangs_up = _in_main_thread() and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL
        if hangs_up:
            signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
        self._listeners.append(send)
        try:
            if self.reason:
                send(signal.SIGUSR1)
            yield
        finally:
            self._listeners.remove(send)
            if hangs_up:
                signal.signal(signal.SIGHUP, signal.SIG_DFL)

    def give_up(self) -> None:
        """Another rank has failed: save, and go to meet it. Any thread may call this."""
        self.reason = self.reason or "SIGTERM"

    @contextlib.contextmanager
    def job(self) -> Iterator[None]:
        """Start the clock and catch USR1, the scheduler's warning, for a whole job. May nest."""
        if not self._depth:
            self.reason, self.began = None, time.monotonic()
        self._depth += 1
        try:
            with self._catching(_SIGNALS[:1]):
                yield
        finally:
            self._depth -= 1

    def sampling(self) -> contextlib.AbstractContextManager[None]:
        """Catch TERM and Ctrl-C as well, while there is a state worth saving."""
        return self._catching(_SIGNALS)

    @contextlib.contextmanager
    def _catching(self, numbers: tuple[signal.Signals, ...]) -> Iterator[None]:
        allowed = _in_main_thread()
        before = {number: signal.signal(number, self._note) for number in numbers if allowed}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler if handler is not None else signal.SIG_DFL)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began


STOP = StopRequest()


class StopFile:
    """Carries one team's stop to the others, which exchange no messages while they sample."""

    _LOOK_EVERY_SECONDS = 1.0

    def __init__(self, path: Path, needed: bool) -> None:
        self._path, self._needed = path, needed
        self._looked = -math.inf

    def write(self, reason: str) -> None:
        if self._needed and not self._path.exists():
            with contextlib.suppress(OSError):
                self._path.write_text(reason)

    def read(self) -> str | None:
        if self._needed and time.monotonic() - self._looked >= self._LOOK_EVERY_SECONDS:
            self._looked = time.monotonic()
            with contextlib.suppress(OSError):
                return self._path.read_text() or None
        return None

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
