"""However the default model's chains are grouped, stopped or repeated, the draws are the same."""

import os
import shutil

import pytest
from threadpoolctl import threadpool_limits

import dpcmpi
from dpcmpi.engine.stopping import STOP
from dpcmpi.models.dpc.layered.inference import pilot
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from tests.engine.toy import assert_same_draws, assert_same_run, stored
from tests.models.dpc.end_to_end.cases import BRIEF, ONE, voyages


def signal_at(patch, number):
    sweep = LayeredSampler.sweep

    def signalled(sampler, steps):
        if steps[0].sweep == number:
            STOP.reason = "SIGUSR1"
        sweep(sampler, steps)

    patch.setattr(LayeredSampler, "sweep", signalled)


def signal_in_pilot(patch, name):
    """In every round. Returns the list of the rounds that are then made."""
    next_round, made = pilot._next_round, []

    def signalled(*arguments):
        STOP.reason = name
        made.append(next_round(*arguments))
        return made[-1]

    patch.setattr(pilot, "_next_round", signalled)
    return made


def furthest(path):
    return max((int(each.stem[-8:]) for each in path.glob("chains/*/checkpoint-*")), default=0)


def test_its_config_repeats_a_run_on_more_blas_threads(layered, tmp_path):
    with threadpool_limits(2):
        again = dpcmpi.fit(None, tmp_path, config=layered.path / "config.toml")
    assert_same_draws(again.path, layered.path)
    assert again.atlas.identical(layered.atlas)


def test_a_run_that_is_stopped_again_and_again_is_the_unbroken_one(
    layered, ships, tmp_path, monkeypatch
):
    """In the pilot search, in the warm-up, among the draws, and at the last of them."""

    def stopped(reason, **more):
        with pytest.raises(dpcmpi.StoppedEarly, match=reason):
            dpcmpi.fit(ships, tmp_path, resume=True, **BRIEF, **more)
        return furthest(tmp_path)

    for turn, name in enumerate(("SIGTERM", "SIGUSR1"), 1):
        with monkeypatch.context() as patch:
            made = signal_in_pilot(patch, name)
            assert stopped(name) == 0
        assert [each.turn for each in made] == [turn]
    with monkeypatch.context() as patch:
        signal_at(patch, 1)
        assert stopped("SIGUSR1") == 1
    assert not list(tmp_path.glob("chains/*/search-*"))
    monkeypatch.setattr(pilot, "_next_round", None)  # a checkpoint holds what it found
    for sweep in (3, 6):
        with monkeypatch.context() as patch:
            signal_at(patch, sweep)
            assert stopped("SIGUSR1") == sweep
    assert_same_run(dpcmpi.resume(tmp_path), layered)


def test_a_smaller_monte_carlo_error_extends_a_run(tmp_path):
    table, options = voyages(200, 2), BRIEF | {"draws": None, "max_draws": 60}
    rough = dpcmpi.fit(table, tmp_path / "run", monte_carlo_error=0.15, **options).summary
    assert rough["converged"]
    assert 0.07 < rough["maps"]["monte_carlo_error"] <= 0.15

    cut = dpcmpi.resume(tmp_path / "run", monte_carlo_error=0.07, max_draws=rough["draws"]).summary
    assert (cut["converged"], cut["maps"]) == (False, rough["maps"])
    assert any("NOT CONVERGED" in text for text in cut["warnings"])

    fine = dpcmpi.resume(tmp_path / "run", max_draws=60)
    assert fine.summary["converged"]
    assert fine.summary["draws"] > rough["draws"]
    assert fine.summary["maps"]["monte_carlo_error"] <= 0.07


def test_a_larger_monte_carlo_error_loses_no_draws(tmp_path):
    options = BRIEF | {"draws": None, "max_draws": 60}
    fine = dpcmpi.fit(voyages(200, 2), tmp_path, monte_carlo_error=0.08, **options)
    length, before = fine.summary["draws"], stored(tmp_path)
    assert dpcmpi.resume(tmp_path, monte_carlo_error=0.5).summary["draws"] == length
    assert stored(tmp_path) == before


@pytest.mark.parametrize("preset", ["lattice", "paper"])
def test_a_lattice_refuses_a_monte_carlo_error(ships, tmp_path, preset):
    with pytest.raises(dpcmpi.InputError, match="--monte-carlo-error"):
        dpcmpi.fit(ships, tmp_path, preset=preset, monte_carlo_error=0.1, **ONE)


def test_damaged_chains_go_back_alone(layered, ships, tmp_path, caplog):
    """One to its earlier checkpoint and one to its start, while the others carry on."""
    dpcmpi.fit(ships, tmp_path, checkpoint_every=0, **BRIEF | {"draws": 2})
    os.truncate(max(tmp_path.glob("chains/002/checkpoint-*")), 1000)
    for path in tmp_path.glob("chains/005/checkpoint-*"):
        os.truncate(path, 1000)
    assert_same_run(dpcmpi.resume(tmp_path, draws=4), layered)
    assert "chain 2 goes back to sweep 3" in caplog.text
    assert "chain 5 goes back to its start" in caplog.text


def test_a_lost_draw_is_sampled_again(layered, tmp_path):
    copy = shutil.copytree(layered.path, tmp_path / "copy")
    (copy / "chains/006/fields-00000001.h5").unlink()
    assert_same_run(dpcmpi.resume(copy), layered)


def test_chains_run_apart_merge_into_those_run_together(layered, ships, tmp_path):
    """Chains 8 to 10 sweep in other lanes, and beside other chains, in the two."""
    together = dpcmpi.fit(ships, tmp_path / "together", chains=11, **BRIEF)
    parts = [
        dpcmpi.fit(ships, tmp_path / f"{first}", first_chain=first, chains=count, **BRIEF | more)
        for first, count, more in [(9, 2, {"preset": "layered"}), (8, 1, {})]
    ]
    merged = dpcmpi.merge([layered.path, *(part.path for part in parts)], tmp_path / "merged")
    assert_same_run(merged, together)


def test_chains_of_two_models_are_not_merged(layered, ships, tmp_path):
    other = dpcmpi.fit(ships, tmp_path / "other", preset="lattice", first_chain=8, **ONE)
    with pytest.raises(dpcmpi.InputError, match="--preset is lattice, not layered"):
        dpcmpi.merge([layered.path, other.path], tmp_path / "merged")


def test_levels_stack(layered, tmp_path):
    table = layered.rows[["lon", "lat", "time"]].assign(temperature=layered.rows["value"] - 5)
    deep = dpcmpi.fit(table.assign(depth=200), tmp_path / "deep", depth=200, **BRIEF)
    stack = dpcmpi.merge([layered.path, deep.path], tmp_path / "stack")
    for name in ("monte_carlo_error", "nested_rhat_p95"):
        better, worse = sorted(run.summary["maps"][name] for run in (layered, deep))
        assert better < worse == stack.summary["maps"][name]
    for level, run in ((0, layered), (200, deep)):
        for name in ("climatology", "supported"):
            assert (stack.atlas[name].sel(depth=level) == run.atlas[name]).all()
