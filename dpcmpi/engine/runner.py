"""One team's chains: taken up from their checkpoints, advanced, and saved on the way."""

import contextlib
import itertools
import logging
import math
import time
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dpcmpi.engine.options import Sampling
from dpcmpi.engine.progress import Progress
from dpcmpi.engine.sampler import Alone, Step
from dpcmpi.engine.stopping import STOP, StopFile
from dpcmpi.engine.store import ChainStore, Checkpoint, field_stride
from dpcmpi.errors import InputError
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.folder import STOP_FILE, RunFolder

log = logging.getLogger(__name__)

_LEAVING_SECONDS = 2.0
_EARLIER_SAMPLER = (
    "An earlier release began these chains with another sampler or other rows, so they start anew"
)


class Runner:
    """Every method is collective over the team."""

    def __init__(
        self,
        sampler: Any,
        options: Sampling,
        folder: RunFolder,
        teams: Teams,
        most_fields: int | None,
    ) -> None:
        self.most_fields = most_fields
        self.sampler: Any = sampler if hasattr(sampler, "width") else sampler and Alone(sampler)
        self.options, self.folder, self.team = options, folder, teams.team
        self.stop_file = StopFile(folder / STOP_FILE, needed=teams.count > 1)
        self.speaks = teams.world.is_root
        if self.speaks:
            self.stop_file.remove()
        default = teams.world.broadcast(sampler and self.sampler.default_warmup)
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
        self._live: tuple[int, ...] = ()
        """The chains whose states the sampler holds."""

    def _store(self, chain: int) -> ChainStore:
        return ChainStore(self.folder, chain, self.most_fields)

    def _kept(self, items: Iterable) -> Iterator:
        """This rank's share, of one item a chain: the ranks take turns to keep the files."""
        return itertools.islice(items, self.team.rank, None, self.team.size)

    def advance_all(self, length: int) -> None:
        """Bring each chain to `length` draws, unless asked to stop."""
        self._advance_some({self._store(chain): length for chain in self.at}, length)

    def mend_all(self, length: int) -> None:
        """Sample again any chain that has lost the fields of a draw."""
        stores = [self._store(chain) for chain, at in self.at.items() if at.has_fields]
        mine = {
            store.chain: (store.sound_fields(length), store.faults) for store in self._kept(stores)
        }
        found, damaged = ChainMap(*self.team.allgather(mine)), {}
        for store in stores:
            sound, store.faults = found[store.chain]
            if sound < length:
                damaged[store], self._live = sound, ()
        self._advance_some(damaged, length)

    def thin_all(self, length: int) -> None:
        for chain in self._kept(self.at):
            self._store(chain).thin_fields(field_stride(length, self.most_fields))

    def _advance_some(self, trusted: dict[ChainStore, int], length: int) -> None:
        """Chains that the sampler can take together, and that stand at one sweep, go on as one."""
        waiting = list(trusted)
        while waiting and self.stop_reason is None:
            stores, waiting = waiting[: self.sampler.width], waiting[self.sampler.width :]
            if self._live == tuple(store.chain for store in stores):
                self._advance({store: self.at[store.chain] for store in stores}, length)
                continue
            self._live = ()
            found = {store: self._last_saved(store, length, trusted[store]) for store in stores}
            for sweep in sorted({saved.sweep for saved in found.values()}):
                if self.stop_reason is None:
                    self._advance({s: at for s, at in found.items() if at.sweep == sweep}, length)

    def _last_saved(self, store: ChainStore, length: int, trusted: int) -> Checkpoint:
        with self.team.together():
            found = self._usable(store, length, trusted) if self.team.is_root else None
        return self.team.broadcast(found) or Checkpoint(0, {})

    def _advance(self, saved: dict[ChainStore, Checkpoint], length: int) -> None:
        stores, last = list(saved), self.warmup + length * self.options.thin
        chains = tuple(store.chain for store in stores)
        self.at |= {store.chain: at._replace(state={}) for store, at in saved.items()}
        if not saved[stores[0]].sweep:
            if not self._start(stores):
                return
        elif self._live != chains:
            self.sampler.restore([at.state for at in saved.values()])
        self._live = chains
        for at in saved.values():
            at.state.clear()  # the sampler has its own copy
        self.progress.aim(sum(min(at.sweep, last) for at in self.at.values()), last * len(self.at))
        saved_at = time.monotonic()
        for sweep in range(saved[stores[0]].sweep + 1, last + 1):
            took = self._sweep(stores, sweep)
            self._record(stores, sweep, length)
            if self._should_save(time.monotonic() - saved_at, took) or sweep == last:
                self._save(stores)
                saved_at = time.monotonic()
            if self.stop_reason:
                break
        self._pass_on_stop()

    def _start(self, stores: list[ChainStore]) -> bool:
        """False if the job was told to stop during the sampler's search, which is then saved."""
        with self.team.together():
            found = stores[0].last_search() if self.team.is_root else None
        done, state = self.team.broadcast(found) or (0, None)
        saved_at = began = time.monotonic()
        for step, state_now in enumerate(self.sampler.search(state), done + 1):
            now = time.monotonic()
            if self._should_save(now - saved_at, now - began):
                self._write(stores[:1], "search", step, [state_now()], ChainStore.note_search)
                saved_at = time.monotonic()
            if self.stop_reason:
                self._pass_on_stop()
                return False
            began = time.monotonic()
        self.sampler.start(self._steps(stores, 0))
        return True

    def _pass_on_stop(self) -> None:
        if self.stop_reason and self.team.is_root:
            self.stop_file.write(self.stop_reason)

    def _steps(self, stores: list[ChainStore], sweep: int) -> list[Step]:
        return [Step(self.options.seed, store.chain, sweep, self.warmup) for store in stores]

    def _usable(self, store: ChainStore, length: int, trusted: int) -> Checkpoint | None:
        """The newest checkpoint that is sound, as are the draws before it."""
        thin = self.options.thin
        stored = min(max(store.furthest() - self.warmup, 0) // thin, length)
        sound = store.sound_traces(min(stored, trusted))
        found = store.latest(math.inf if sound == stored else self.warmup + (sound + 1) * thin - 1)
        if found and not self.sampler.can_restore(found.state):
            self.unsaid += [_EARLIER_SAMPLER] * (store.chain == self.chains[0])
            store.clear()
            found = None
        if store.faults:
            back = f"sweep {found.sweep}" if found else "its start"
            faults = "; ".join(store.faults)
            self.unsaid.append(f"{faults}: chain {store.chain} goes back to {back}")
        while self.speaks and self.unsaid:
            log.warning("%s", self.unsaid.pop(0))
        return found

    def _sweep(self, stores: list[ChainStore], sweep: int) -> float:
        """Returns the time taken, or 0 for the first sweep, which may wait for the compiler."""
        steps, began = self._steps(stores, sweep), time.monotonic()
        self.sampler.sweep(steps)
        took = time.monotonic() - began if self._compiled else 0.0
        name = f"chain {steps[0].chain}" if len(steps) == 1 else f"{len(steps)} chains"
        for step in steps:
            at = self.at[step.chain]
            self.at[step.chain] = at._replace(
                sweep=sweep, seconds=at.seconds + took, timed=at.timed + self._compiled
            )
        self.progress.advance(f"{name}, {'warm-up' if step.tuning else 'draws'}", len(steps))
        self._compiled = True
        return took

    def _record(self, stores: list[ChainStore], sweep: int, length: int) -> None:
        kept, between = divmod(sweep - self.warmup, self.options.thin)
        if kept < 1 or between:
            return
        traces, due = self.sampler.trace(), (kept - 1) % field_stride(length, self.most_fields) == 0
        drawn = self.sampler.fields() if due else [{}] * len(stores)
        if self.team.any(any(drawn)):
            self.at |= {
                each.chain: self.at[each.chain]._replace(has_fields=True) for each in stores
            }
        with self._writing():
            for store, trace in self._kept(zip(stores, traces, strict=False)):
                store.add_trace(kept - 1, trace)
        self._write(stores, "fields", kept - 1, drawn, ChainStore.add_fields)

    def _save(self, stores: list[ChainStore]) -> None:
        def checkpoint(store: ChainStore, _: int, state: Arrays) -> None:
            store.checkpoint(self.at[store.chain]._replace(state=state))

        began, sweep = time.monotonic(), self.at[stores[0].chain].sweep
        self._write(stores, "checkpoint", sweep, self.sampler.save(), checkpoint)
        self._saving_seconds = time.monotonic() - began

    def _write(
        self,
        stores: list[ChainStore],
        kind: str,
        number: int,
        by_chain: list[Arrays],
        finish: Callable[[ChainStore, int, Arrays], None],
    ) -> None:
        """Every rank writes its pieces of the long arrays. Only then does each file appear."""
        with self._writing():
            for store, arrays in zip(stores, by_chain, strict=False):
                store.add_shares(kind, number, arrays)
        with self._writing():
            for store, arrays in self._kept(zip(stores, by_chain, strict=False)):
                finish(store, number, arrays)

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
