import itertools
import os
import signal
import time

import numpy as np
import pytest

from dpcmpi.engine import store
from dpcmpi.engine.chains import run_chains
from dpcmpi.engine.options import Sampling
from dpcmpi.engine.stopping import STOP
from dpcmpi.errors import StoppedEarly
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.folder import RunFolder
from tests.engine.toy import Walk, assert_same_draws


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    """So that short chains have several trace blocks and thinned fields."""
    monkeypatch.setattr(store, "TRACE_BLOCK", 8)
    monkeypatch.setattr(store, "MAX_FIELD_DRAWS", 4)


def sample(path, sampler=None, **options):
    options = Sampling(**{"chains": 2, "draws": 20, "thin": 2} | options)
    with STOP.job():
        return run_chains(sampler or Walk(), options, RunFolder(path), Communicator())


def signalling(chain, sweep, number=signal.SIGUSR1):
    def send(step):
        if (step.chain, step.sweep) == (chain, sweep):
            os.kill(os.getpid(), number)

    return Walk(before_sweep=send)


def assert_like_unbroken(path, **options):
    sample(path.with_name("unbroken"), **options)
    assert_same_draws(path, path.with_name("unbroken"))


@pytest.mark.parametrize(
    ("chain", "sweep", "number"),
    [
        (0, 2, signal.SIGUSR1),
        (0, 21, signal.SIGTERM),
        (1, 22, signal.SIGINT),
        (1, 45, signal.SIGUSR1),
    ],
)
def test_a_signal_loses_and_repeats_no_sweep(tmp_path, chain, sweep, number):
    first, second = signalling(chain, sweep, number), Walk()
    with pytest.raises(StoppedEarly, match=f"{number.name}.*dpcmpi resume"):
        sample(tmp_path / "run", first)
    sample(tmp_path / "run", second)
    assert (first.sweeps, first.sweeps + second.sweeps) == (45 * chain + sweep, 90)
    assert_like_unbroken(tmp_path / "run")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_time_limit_leaves_room_to_save(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    slow = Walk(before_sweep=lambda step: now.__setitem__(0, now[0] + 10))
    with pytest.raises(StoppedEarly, match="--max-time"):
        sample(tmp_path / "run", slow, max_time=200, checkpoint_every=50)
    assert 160 <= now[0] <= 190
    names = sorted(path.stem for path in (tmp_path / "run/chains/000").glob("checkpoint*"))
    assert names == ["checkpoint-00000015", f"checkpoint-{slow.sweeps:08d}"]


def test_an_extended_run_is_a_longer_run(tmp_path):
    sample(tmp_path / "run", draws=3)
    sample(tmp_path / "run", more := Walk())
    assert more.sweeps == 2 * 2 * 17
    assert_like_unbroken(tmp_path / "run")


def test_an_unfinished_run_can_be_cut_short(tmp_path):
    with pytest.raises(StoppedEarly):
        sample(tmp_path / "run", signalling(0, 30))
    short, fresh = (
        sample(tmp_path / "run", draws=4).draws,
        sample(tmp_path / "fresh", draws=4).draws,
    )
    np.testing.assert_equal(list(short.fields()), list(fresh.fields()))
    np.testing.assert_equal(short.trace("level"), fresh.trace("level"))


def test_a_resumed_run_converges_where_an_unbroken_one_does(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "TRACE_BLOCK", 500)
    with pytest.raises(StoppedEarly):
        sample(tmp_path / "run", signalling(1, 500), draws=None)
    assert sample(tmp_path / "run", draws=None).draws.length > 250
    assert_like_unbroken(tmp_path / "run", draws=None)


def flip(path):
    content = bytearray(path.read_bytes())
    content[48:] = bytes(byte ^ 0xFF for byte in content[48:])
    path.write_bytes(content)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


@pytest.mark.parametrize(
    ("name", "harm", "redone"),
    [
        ("checkpoint-00000045", truncate, 1),
        ("checkpoint-00000045", flip, 1),
        ("trace-00000008", truncate, 45),
        ("trace-00000016", os.remove, 45),
        ("fields-00000008", flip, 45),
        ("fields-00000000", os.remove, 45),
    ],
)
def test_damage_is_named_and_sampled_again(tmp_path, caplog, name, harm, redone):
    with pytest.raises(StoppedEarly):
        sample(tmp_path / "run", signalling(1, 44))
    sample(tmp_path / "run")
    harm(tmp_path / f"run/chains/001/{name}.h5")
    sample(tmp_path / "run", again := Walk())
    assert again.sweeps == redone
    assert f"001/{name}.h5" in caplog.text
    assert_like_unbroken(tmp_path / "run")


def test_no_altered_byte_of_a_checkpoint_changes_the_state(tmp_path):
    sample(tmp_path, chains=1, draws=1)
    chain = store.ChainStore(RunFolder(tmp_path), 0)
    (path,), whole = chain.path.glob("checkpoint*"), chain.latest(np.inf)
    content, refused = path.read_bytes(), 0
    for at in range(0, len(content), 11):
        path.write_bytes(content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :])
        if (found := chain.latest(np.inf)) is None:
            refused += 1
        else:
            np.testing.assert_equal(found, whole)
    assert refused > 50


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_rename_or_deletion_leaves_a_run_that_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "TRACE_BLOCK", 2)
    options = {"chains": 1, "draws": 3, "thin": 1, "warmup": 1, "checkpoint_every": 0}
    sample(tmp_path / "unbroken", **options)

    def dying(action, left):
        def act(*arguments):
            if next(left) == 0:
                os.kill(os.getpid(), signal.SIGKILL)
            return action(*arguments)

        return act

    for moment in itertools.count():
        if (child := os.fork()) == 0:
            try:
                left = itertools.count(-moment)
                os.replace, os.remove = dying(os.replace, left), dying(os.remove, left)
                os.unlink = os.remove
                sample(tmp_path / str(moment), **options)
            finally:
                os._exit(0)
        if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
            break
        sample(tmp_path / str(moment), **options)
        assert_same_draws(tmp_path / str(moment), tmp_path / "unbroken")
    assert moment > 12
