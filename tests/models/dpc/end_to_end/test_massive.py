"""What only very many rows meet, on a few: patches, files in pieces, and repeated readings."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered import checking
from dpcmpi.models.dpc.layered.algebra import schwarz
from dpcmpi.models.dpc.study.tiles import Tiles
from dpcmpi.models.dpc.validation.calibration import at_95
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results import pieces
from tests.engine.toy import assert_same_run
from tests.models.dpc.end_to_end.cases import BRIEF, NOISE, as_if_massive, rms, truth, voyages
from tests.models.dpc.end_to_end.test_long_jobs import furthest, signal_in_pilot


def test_tiles_hold_equal_rows_and_their_margins_cross_the_date_line():
    rng, globe = np.random.default_rng(0), Region(-180, 180, -80, 90)
    lon, lat = rng.triangular(-180, 100, 180, 20_000), rng.uniform(-80, 90, 20_000)
    tiles = Tiles.cut(globe, lon, lat, 32, Communicator())
    tile = tiles.of(lon, lat)
    assert np.ptp(np.bincount(tile)) < 0.05 * lon.size / 32
    for number in range(32):
        assert tiles.box(number).contains(lon[tile == number], lat[tile == number]).all()
    first = tiles.of(np.array([-179.0]), np.array([60.0]))[0]
    assert tiles.near(first, np.array([177.0, 175.0]), np.array([60.0, 60.0]), 2.0).tolist() == [0]


def test_patches_change_the_maps_by_far_less_than_their_sd(layered, ships, tmp_path, monkeypatch):
    monkeypatch.setattr(schwarz, "patch_count", lambda *_: 4)
    ours, theirs = dpcmpi.fit(ships, tmp_path, **BRIEF).atlas, layered.atlas
    for name in ("climatology", "anomaly"):
        assert 0 < rms((ours[name] - theirs[name]) / theirs[f"{name}_sd"]) < 0.25


def test_a_run_in_pieces_answers_as_a_whole_one(layered, ships, tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(pieces, "SHORTEST_PIECE", 250)
        run = dpcmpi.fit(ships, tmp_path / "run", **BRIEF)
        assert len(list(run.path.glob("model.pieces/*.h5"))) >= 3
        assert run.atlas.equals(layered.atlas)
        (run.path / "chains/006/fields-00000001.pieces/001.h5").unlink()
        assert dpcmpi.resume(run.path).atlas.equals(layered.atlas)
        assert "chain 6 goes back" in caplog.text
        (run.path / "model.pieces/001.h5").unlink()
        dpcmpi.resume(run.path)
    moved, points = dpcmpi.open_run(shutil.move(run.path, tmp_path / "moved")), voyages(50)
    pd.testing.assert_frame_equal(moved.predict(points), layered.predict(points))


def test_a_pilot_that_is_stopped_after_every_round_is_the_unbroken_one(tmp_path, monkeypatch):
    """On a sample of the rows, and then on all."""
    as_if_massive(monkeypatch, 2)
    table, options = voyages(400, 2), BRIEF | {"chains": 1, "draws": 2}
    unbroken, path = dpcmpi.fit(table, tmp_path / "unbroken", **options), tmp_path / "run"
    with monkeypatch.context() as patch:
        made, before = signal_in_pilot(patch, "SIGUSR1"), -1
        while len(made) > before and not furthest(path):
            before = len(made)
            with pytest.raises(dpcmpi.StoppedEarly):
                dpcmpi.fit(table, path, resume=True, max_time=1e-3, **options)
    assert {each.sample for each in made} == {0, 1}
    assert_same_run(dpcmpi.resume(path), unbroken)


def test_the_check_of_a_few_periods_holds_out_fewer_rows_and_finds_the_same(tmp_path, monkeypatch):
    table = voyages(6000)
    whole = dpcmpi.fit(table, tmp_path / "whole", **BRIEF).summary["assessment"]["calibration"]
    monkeypatch.setattr(checking, "CHECKED_ROWS", 1900)
    some = dpcmpi.fit(table, tmp_path / "some", **BRIEF).summary["assessment"]["calibration"]
    assert 0.2 < some["n"] / whole["n"] < 0.5
    (share, error), (expected, _) = at_95(some), at_95(whole)
    assert share == pytest.approx(expected, abs=3 * error)


def test_rows_that_cannot_fit_are_refused_with_the_ranks_that_would_do(
    ships, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "allowance", lambda: (2e5, 2e9))
    with pytest.raises(dpcmpi.InputError, match=r"600 rows need .*; \d+ ranks with as much memory"):
        dpcmpi.fit(ships, tmp_path / "run", **BRIEF)
    assert not (tmp_path / "run").exists()


def repeated(table, times, rng):
    """Each reading again and again within a few minutes and metres, with noise of its own."""
    many = table.loc[table.index.repeat(times)].reset_index(drop=True)
    many["time"] += pd.to_timedelta(np.tile(np.arange(times), len(table)), unit="s")
    many["lon"] += np.where(many["platform"].isna(), 0, rng.uniform(0, 1e-4, len(many)))
    return many.assign(temperature=many["temperature"] + rng.normal(0, 2 * NOISE, len(many)))


def test_repeated_readings_cost_as_one_and_keep_their_scatter(tmp_path):
    rng, ships = np.random.default_rng(0), voyages()
    table = repeated(ships, 30, rng)
    table.loc[::1000, "temperature"] += 8
    run = dpcmpi.fit(table, tmp_path, **BRIEF)
    fitted = run.joint_draws().fitted
    assert run.summary["n_used"] == len(run.rows) == len(table)
    assert fitted.training.size < 1.1 * len(ships)
    assert fitted.scatter * fitted.own.unit**2 == pytest.approx((2 * NOISE) ** 2, rel=0.05)
    assert (run.rows["outlier_probability"][::1000] > 0.9).all()
    new = repeated(voyages(seed=1), 1, rng)
    assert 0.92 < run.score(new)["coverage95"] < 0.98
    assert rms(run.predict(new)["sd"]) < 1.5 * np.sqrt(5) * NOISE
    assert rms(run.predict(new, latent=True)["mean"] - truth(new)) < NOISE


def test_rows_are_left_alone_unless_most_are_repeats(layered):
    fitted = layered.joint_draws().fitted
    assert (fitted.training.size, fitted.scatter) == (layered.summary["n_used"], 0)
