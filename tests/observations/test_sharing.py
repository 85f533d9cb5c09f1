"""Reading on several ranks, with threads in the place of MPI."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dpcmpi import InputError, read
from dpcmpi.observations.gathering import batches
from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator
from tests.observations.sharing import SELECTIONS, check_shares, write_archive


class Threads(Communicator):
    def __init__(self, rank, board, barrier):
        super().__init__()
        self.rank, self.size, self.board, self.barrier = rank, len(board), board, barrier

    def alltoall(self, items):
        self.board[self.rank] = [pickle.dumps(item) for item in items]
        self.barrier.wait()
        received = [pickle.loads(sent[self.rank]) for sent in self.board]
        self.barrier.wait()
        return received

    def total(self, values):
        return sum(self.allgather(values))

    def any(self, flag):
        return any(self.allgather(flag))


def on_ranks(size, work):
    board, barrier = [None] * size, threading.Barrier(size, timeout=60)
    with ThreadPoolExecutor(size) as pool:
        return [pool.submit(work, Threads(rank, board, barrier)) for rank in range(size)]


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("size", [2, 7])
def test_the_number_of_ranks_changes_nothing(size, selection, tmp_path, small_pieces):
    write_archive(tmp_path)
    results = on_ranks(size, lambda ranks: read_share(tmp_path, selection, ranks))
    check_shares([result.result() for result in results], tmp_path, selection)


def test_one_file_is_parsed_in_equal_shares(tmp_path, small_pieces):
    write_archive(tmp_path)

    def count(ranks):
        return sum(len(b) for *_, b in batches([tmp_path / "big.csv.gz"], Selection(), ranks))

    counts = [result.result() for result in on_ranks(3, count)]
    assert sum(counts) == count(Communicator())
    assert max(counts) < 0.4 * sum(counts)


def test_observations_in_memory_are_dealt_out(tmp_path):
    write_archive(tmp_path)
    whole = read(tmp_path)
    results = on_ranks(3, lambda ranks: read_share(whole, Selection(), ranks))
    check_shares([result.result() for result in results], tmp_path, Selection())


def test_an_error_on_one_rank_is_raised_on_all(tmp_path, small_pieces):
    write_archive(tmp_path)
    (tmp_path / "z.nc").write_text("Error { code=404; }")
    for result in on_ranks(3, lambda ranks: read_share(tmp_path, Selection(), ranks)):
        with pytest.raises(InputError, match=r"z\.nc"):
            result.result()
