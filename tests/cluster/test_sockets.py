"""The transport between local ranks, with a thread for each rank."""

import itertools
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dpcmpi.errors import InputError, RankLost
from dpcmpi.parallel.sockets import Link, SocketCommunicator
from dpcmpi.parallel.teams import Teams


def on_ranks(size, work, **settings):
    links = [[None] * size for _ in range(size)]
    for one, other in itertools.combinations(range(size), 2):
        here, there = socket.socketpair()
        links[one][other], links[other][one] = Link(other, here), Link(one, there)

    def live(own):
        try:
            return work(SocketCommunicator(own, **settings))
        except (InputError, RankLost) as error:
            return error
        finally:
            for link in filter(None, own):
                link.end.close()

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(live, links))


@pytest.mark.parametrize("size", [2, 3, 4, 7])
@pytest.mark.parametrize("settings", [{}, {"max_message": 24, "crowded": True}])
def test_totals_and_objects(size, settings):
    values = np.arange(14).reshape(2, 7).T

    def work(ranks):
        mine = values * ranks.rank
        np.testing.assert_equal(ranks.total(mine), values * sum(range(size)))
        np.testing.assert_equal(mine, values * ranks.rank)
        assert ranks.total(np.zeros((0, 3))).shape == (0, 3)
        assert (ranks.any(ranks.rank == size - 1), ranks.any(False)) == (True, False)
        items = [None if other == 1 else (ranks.rank, other) for other in range(size)]
        expected = [None if ranks.rank == 1 else (other, ranks.rank) for other in range(size)]
        assert ranks.alltoall(items) == expected
        return ranks.total(np.array([0.1**ranks.rank]))[0]

    assert len(set(on_ranks(size, work, **settings))) == 1


@pytest.mark.parametrize("size", [1, 2, 3])
def test_messages_beyond_the_buffers_cross_in_a_ring(size):
    values = np.arange(2_000_000.0).reshape(-1, 8)

    def work(ranks):
        left, got = (ranks.rank - 1) % size, np.empty_like(values)
        ranks.swap({(ranks.rank + 1) % size: values + ranks.rank}, {left: got})
        return np.array_equal(got, values + left)

    assert on_ranks(size, work) == [True] * size


def test_teams_talk_apart():
    def work(ranks):
        team = Teams.of(ranks, 2).team
        return team.allgather(ranks.rank), ranks.total(team.total(np.ones(1, int)))[0]

    assert on_ranks(5, work) == [([0, 1], 9)] * 2 + [([2, 3], 9)] * 2 + [([4], 9)]


def test_a_rank_that_ends_is_missed_and_not_waited_for():
    found = on_ranks(3, lambda ranks: ranks.rank == 2 or ranks.any(True))
    assert [type(each) for each in found] == [RankLost, RankLost, bool]
    assert found[0].rank == 2
