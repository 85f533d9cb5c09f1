"""Geweke's test, for a model whose layers have a covariate's axis."""

import pytest

from dpcmpi.models.dpc.layered.draws.field import AT_ROWS, Field
from dpcmpi.models.dpc.layered.draws.training import Training
from tests.joint import Z_LIMIT
from tests.models.dpc.layered.dense import Small
from tests.models.dpc.layered.test_joint import joint_scores

pytestmark = pytest.mark.long

ROUNDS, SWEEPS = 16, 6


@pytest.fixture
def small():
    small = Small(rows=42, spacing=1.0, kinds=("covariate",))
    assert any(layer.axis == 0 for layer in small.basis.layers)
    return small


def test_sweeps_keep_the_joint_distribution(small):
    assert abs(joint_scores(small, ROUNDS, SWEEPS)).max() < Z_LIMIT


def test_the_joint_test_fails_when_rows_get_the_covariate_of_others(small):
    small.records = small.records._replace(axes=small.records.axes[::-1].copy())
    small.training = Training.of_one_tile(small.basis, small.records.coordinates)
    small._field = Field(small.training, small.new.coordinates, steps=AT_ROWS)
    assert abs(joint_scores(small, ROUNDS, SWEEPS)).max() > Z_LIMIT
