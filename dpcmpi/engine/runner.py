"""One team's chains: taken up from their checkpoints, advanced, and saved on the way."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpcmpi.engine.options import Sampling
from dpcmpi.engine.progress import Progress
from dpcmpi.engine.sampler import Step
from dpcmpi.engine.stopping import STOP, StopFile
from dpcmpi.engine.store import ChainStore, Checkpoint, field_stride
from dpcmpi.errors import InputError
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.folder import STOP_FILE, RunFolder

log = logging.getLogger(__name__)

_LEAVING_SECONDS = 2.0


class Runner:
    """Every method is collective over the team."""

    def __init__(self, sampler: Any, options: Sampling, folder: RunFolder, teams: Teams) -> None:
        self.sampler, self.options, self.folder, self.team = sampler, options, folder, teams.team
        self.stop_file = StopFile(folder / STOP_FILE, needed=teams.count > 1)
        self.speaks = teams.world.is_root
        if self.speaks:
            self.stop_file.remove()
        default = teams.world.broadcast(sampler and sampler.default_warmup)
        self.warmup = default if options.warmup is None else options.warmup
        self.chains = tuple(range(options.first_chain, options.first_chain + options.chains))
        mine = self.chains[teams.index :: teams.count] if teams.working else ()
        self.at = {chain: Checkpoint(0, {}) for chain in mine}
        """How far each of the team's chains has come, without its state."""
        self.progress = Progress(self.speaks)
        self.stop_reason: str | None = None
        self.unsaid: list[str] = []
        """Warnings for the root to give, since only it logs."""
        self._compiled = False
        self._saving_seconds = 0.0

    def advance_all(self, length: int) -> None:
        """Bring each chain to `length` draws, unless asked to stop."""
        for chain in self.at:
            if self.stop_reason is None:
                self._advance(chain, length, ChainStore(self.folder, chain), length)

    def mend_all(self, length: int) -> None:
        """Sample again any chain that has lost the fields of a draw."""
        for chain, at in self.at.items():
            store = ChainStore(self.folder, chain)
            checked = self.team.is_root and at.has_fields
            sound = self.team.broadcast(store.sound_fields(length) if checked else length)
            if sound < length and self.stop_reason is None:
                self._advance(chain, length, store, sound)

    def thin_all(self, length: int) -> None:
        for chain in self.at if self.team.is_root else ():
            ChainStore(self.folder, chain).thin_fields(field_stride(length))

    def _advance(self, chain: int, length: int, store: ChainStore, trusted: int) -> None:
        last = self.warmup + length * self.options.thin
        self._take_up(chain, store, length, trusted)
        self.progress.aim(sum(min(at.sweep, last) for at in self.at.values()), last * len(self.at))
        saved_at = time.monotonic()
        while self.at[chain].sweep < last and self.stop_reason is None:
            took = self._sweep(chain)
            self._record(chain, store, length)
            due = self._should_save(time.monotonic() - saved_at, took)
            if due or self.at[chain].sweep == last:
                self._save(chain, store)
                saved_at = time.monotonic()
        if self.stop_reason and self.team.is_root:
            self.stop_file.write(self.stop_reason)

    def _take_up(self, chain: int, store: ChainStore, length: int, trusted: int) -> None:
        with self.team.together():
            found = self._usable(chain, store, length, trusted) if self.team.is_root else None
        found = self.team.broadcast(found)
        if found is None:
            self.sampler.start(Step(self.options.seed, chain, 0, self.warmup))
        else:
            self.sampler.restore(found.state)
        self.at[chain] = found._replace(state={}) if found else Checkpoint(0, {})

    def _usable(
        self, chain: int, store: ChainStore, length: int, trusted: int
    ) -> Checkpoint | None:
        """The newest checkpoint that is sound, as are the draws before it."""
        thin = self.options.thin
        stored = min(max(store.furthest() - self.warmup, 0) // thin, length)
        sound = store.sound_traces(min(stored, trusted))
        found = store.latest(math.inf if sound == stored else self.warmup + (sound + 1) * thin - 1)
        if store.faults:
            back = f"sweep {found.sweep}" if found else "its start"
            self.unsaid.append(f"{'; '.join(store.faults)}: chain {chain} goes back to {back}")
        while self.speaks and self.unsaid:
            log.warning("%s", self.unsaid.pop(0))
        return found

    def _sweep(self, chain: int) -> float:
        """Returns the time taken, or 0 for the first sweep, which may wait for the compiler."""
        at, began = self.at[chain], time.monotonic()
        step = Step(self.options.seed, chain, at.sweep + 1, self.warmup)
        self.sampler.sweep(step)
        took = time.monotonic() - began if self._compiled else 0.0
        self.at[chain] = at._replace(
            sweep=step.sweep, seconds=at.seconds + took, timed=at.timed + self._compiled
        )
        self._compiled = True
        self.progress.advance(f"chain {chain}, {'warm-up' if step.tuning else 'draws'}")
        return took

    def _record(self, chain: int, store: ChainStore, length: int) -> None:
        kept, between = divmod(self.at[chain].sweep - self.warmup, self.options.thin)
        if kept < 1 or between:
            return
        trace = self.sampler.trace()
        fields = self.sampler.fields() if (kept - 1) % field_stride(length) == 0 else {}
        if fields:
            self.at[chain] = self.at[chain]._replace(has_fields=True)
        with self._writing():
            if self.team.is_root:
                store.add_trace(kept - 1, trace)
                store.add_fields(kept - 1, fields)

    def _save(self, chain: int, store: ChainStore) -> None:
        began, state = time.monotonic(), self.sampler.save()
        with self._writing():
            if self.team.is_root:
                store.checkpoint(self.at[chain]._replace(state=state))
        self._saving_seconds = time.monotonic() - began

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self.team.together():
            try:
                yield
            except InputError as error:
                raise InputError(
                    f"{error}. Earlier checkpoints are intact; once that is put right, carry on "
                    f"with {self.folder.resume_command}"
                ) from None

    def _should_save(self, since_saved: float, sweep_seconds: float) -> bool:
        """The team's vote, which also sets `stop_reason`."""
        limit = self.options.max_time or math.inf
        needed = 2 * (sweep_seconds + self._saving_seconds) + min(_LEAVING_SECONDS, limit / 4)
        reason = STOP.reason or ("--max-time" if STOP.elapsed + needed > limit else None)
        if reason is None and self.team.is_root:
            reason = self.stop_file.read()
        due = since_saved >= self.options.checkpoint_every
        votes = self.team.total(np.array([reason is not None, due], np.int64))
        if votes[0]:
            self.stop_reason = next(filter(None, self.team.allgather(reason)))
        return bool(votes.any())
