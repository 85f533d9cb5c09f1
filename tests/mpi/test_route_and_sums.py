import math

import numpy as np
import pytest

from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.sums import order_free_sum
from dpcmpi.parallel.teams import Teams
from dpcmpi.parallel.world import world

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("strips", [1, 2])
def test_rows_reach_their_strip_in_every_team_and_come_back(strips):
    ranks = world()
    teams = Teams.of(ranks, min(strips, ranks.size))
    rows = np.arange(7 * ranks.rank) + 100 * ranks.rank  # the root has none
    route, every = Route(teams, rows % teams.size), np.concatenate(ranks.allgather(rows))
    received = route.send(rows)
    mine = teams.working & (every % teams.size == teams.team.rank)
    np.testing.assert_equal(received, every[mine])
    answers = np.outer(received, [0.5, 2]) if teams.index == 0 else None
    np.testing.assert_equal(route.send_back(answers), np.outer(rows, [0.5, 2]))


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_a_sum_is_accurate_and_the_same_however_it_is_shared(size):
    ranks, values = world(), size * np.random.default_rng(0).lognormal(size=1000)
    total = order_free_sum(values[ranks.rank :: ranks.size], ranks)
    assert total == order_free_sum(values[::-1], Communicator())
    assert total == pytest.approx(math.fsum(values), rel=1e-12, abs=0)
