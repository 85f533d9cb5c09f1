"""Nor may depth, the sea bed, covariates, a logarithm or bounds make a run depend on the ranks."""

import pandas as pd
import pytest

import dpcmpi
from dpcmpi.parallel.world import world
from tests.engine.toy import assert_same_run
from tests.models.dpc.end_to_end import settings
from tests.models.dpc.end_to_end.test_long_jobs import furthest, signal_at
from tests.mpi.test_strips_of_layers import TWO, fitted_alone

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("case", [settings.a_column, settings.a_plankton_survey])
def test_a_run_stopped_and_resumed_on_strips_is_that_of_one_process(case, folder, monkeypatch):
    ranks, path = world(), folder / "run"
    table, options = ranks.broadcast(ranks.is_root and case(folder))
    expected = fitted_alone(table, folder / "alone", TWO | options)
    with monkeypatch.context() as patch:
        signal_at(patch, 3)
        with pytest.raises(dpcmpi.StoppedEarly, match="SIGUSR1"):
            dpcmpi.fit(table, path, strips=ranks.size, **TWO, **options)
    assert furthest(path) == 3
    run = dpcmpi.resume(path, strips=ranks.size)
    assert run.summary["strips"] == ranks.size
    if ranks.is_root:
        assert_same_run(run, expected)
        pd.testing.assert_frame_equal(run.rows, expected.rows, check_exact=True)
