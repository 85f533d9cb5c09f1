"""The default model's draws, maps and predictions must not depend on the ranks, to the last bit."""

import os

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.parallel.world import alone, world
from tests.engine.toy import assert_same_run
from tests.models.dpc.end_to_end.cases import BRIEF, as_if_massive, voyages
from tests.models.dpc.end_to_end.test_long_jobs import furthest, signal_at, signal_in_pilot
from tests.models.dpc.end_to_end.test_massive import repeated
from tests.models.dpc.layered.trawls import survey

pytestmark = pytest.mark.mpi

TWO = BRIEF | {"chains": 2}
ODD_CASES = {
    "one date": lambda: (voyages(520).assign(time=pd.Timestamp("2001-07-04")), {}),
    "the globe": lambda: (voyages(800, 1, (-180, 180, -40, 60)), {"spacing": 30, "resolution": 20}),
    "repeats": lambda: (repeated(voyages(200, 2), 4, np.random.default_rng(0)), {}),
    "fewer tiles than ranks": lambda: (voyages(60, 2), {}),
    "catches": lambda: (
        survey(0, 100).tows,
        {"variable": "catch", "effort": "swept", "spacing": 1},
    ),
    "counts": lambda: (survey(3, 100).tows, {"variable": "catch", "effort": "swept", "spacing": 1}),
}


def with_blunders(table):
    """One in every hundred rows, so that each strip has some."""
    return table.assign(temperature=table["temperature"] + 3 * (table.index % 100 == 7))


def fitted_alone(table, path, options):
    if world().is_root:
        with alone():
            dpcmpi.fit(table, path, **options)
    world().any(False)
    return dpcmpi.open_run(path)


def assert_same_on_strips(counts, table, options, expected, folder):
    for strips in counts:
        run = dpcmpi.fit(table, folder / str(strips), strips=strips, **options)
        assert run.summary["strips"] == strips
        if strips % world().size == world().rank:
            assert_same_run(run, expected)
            pd.testing.assert_frame_equal(run.rows, expected.rows, check_exact=True)


def test_any_number_of_strips_gives_the_run_of_one_process(folder):
    """With streamed sheets, platforms and outliers."""
    table = with_blunders(voyages())
    expected = fitted_alone(table, folder / "alone", TWO)
    assert expected.joint_draws().fitted.training.design.sheets["streamed"].any()
    assert {"platform_sd", "daily_sd"} < expected.summary["parameters"].keys()
    assert expected.rows["outlier_probability"][7::100].mean() > 0.5
    assert_same_on_strips(range(1, world().size + 1), table, TWO, expected, folder)


@pytest.mark.parametrize("patches", [2, 8])
def test_they_do_so_with_patches_samples_and_files_in_pieces(patches, folder, monkeypatch):
    """Ranks share a patch, or have several."""
    as_if_massive(monkeypatch, patches)
    table = with_blunders(voyages())
    expected = fitted_alone(table, folder / "alone", TWO)
    assert_same_on_strips({world().size - 1 or 1, world().size}, table, TWO, expected, folder)


@pytest.mark.parametrize("case", ODD_CASES)
def test_the_most_strips_do_so_with_odd_data(case, folder, monkeypatch):
    as_if_massive(monkeypatch, 4)
    table, options = ODD_CASES[case]()
    expected = fitted_alone(table, folder / "alone", TWO | options)
    assert_same_on_strips([world().size], table, TWO | options, expected, folder)


@pytest.mark.parametrize("patches", [2, 4], ids=["moving", "held"])
def test_chains_are_stopped_damaged_resumed_and_merged_on_other_ranks(patches, folder, monkeypatch):
    """Nine chains are two groups, which can be two teams. Only the last rank is signalled."""
    as_if_massive(monkeypatch, patches)
    ranks, table, path = world(), with_blunders(voyages(400)), folder / "run"
    expected = fitted_alone(table, folder / "alone", BRIEF | {"chains": 10})
    is_last, half = ranks.rank == ranks.size - 1, max(ranks.size // 2, 1)
    with monkeypatch.context() as patch:
        signal_in_pilot(patch, "SIGTERM" if is_last else None)
        with pytest.raises(dpcmpi.StoppedEarly, match="SIGTERM"):
            dpcmpi.fit(table, path, chains=9, strips=ranks.size, checkpoint_every=0, **BRIEF)
    assert furthest(path) == 0
    with monkeypatch.context() as patch:
        signal_at(patch, 4 if is_last else -1)
        with pytest.raises(dpcmpi.StoppedEarly, match="SIGUSR1"):
            dpcmpi.resume(path, strips=ranks.size)
    if ranks.is_root:
        os.truncate(path / "chains/003/checkpoint-00000004.h5", 1000)
    ranks.any(False)
    dpcmpi.resume(path, strips=half)
    dpcmpi.fit(table, folder / "last", first_chain=9, chains=1, strips=ranks.size, **BRIEF)
    merged = dpcmpi.merge([path, folder / "last"], folder / "merged")
    if ranks.is_root:
        assert_same_run(merged, expected)
