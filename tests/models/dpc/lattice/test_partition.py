"""Sharing cells and knots out among the strips."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpcmpi.models.dpc.lattice.data.partition import Partition
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.parallel.strips import cut_strips
from tests.models.dpc.lattice.plain import ALL_SEA


def test_unbroken_strips_are_cut_as_evenly_as_possible():
    work = np.random.default_rng(0).lognormal(size=12)
    best = min(max(map(sum, np.split(work, [i, k]))) for i in range(13) for k in range(i, 13))
    owner = cut_strips(work, 3)
    assert np.bincount(owner, work).max() == pytest.approx(best)
    assert (np.diff(owner) >= 0).all()


def test_a_strip_tops_itself_up_past_a_heavy_cell():
    assert list(cut_strips(np.array([6, 8, 2, 2, 2]), 2, lookahead=3)) == [0, 1, 0, 0, 1]


@given(st.lists(st.integers(0, 1000), min_size=1), st.integers(1, 20), st.integers(0, 10))
def test_every_cell_is_placed_within_one_cell_of_balance(work, strips, lookahead):
    owner = cut_strips(np.array(work), strips, lookahead)
    assert 0 <= owner.min() <= owner.max() < strips
    assert np.bincount(owner, work).max() <= sum(work) / strips + max(work) + 1


def test_rows_and_knots_are_both_balanced_when_the_data_crowd_into_the_west():
    lattice = Lattice.build(Squares(0, 0, 2, 2, 40, 20), ALL_SEA)
    counts = np.random.default_rng(0).poisson(2000 * (lattice.cell_column < 8))
    cell_owner, knot_owner = Partition.of(lattice, counts, 120, 5)
    for load in (np.bincount(cell_owner, counts), np.bincount(knot_owner)):
        assert load.max() < 1.05 * load.sum() / 5
