"""Scores on real observations: of the default as users run it, and of short lattice chains."""

import numpy as np
import pytest
import xarray as xr

import dpcmpi
from tests.models.dpc import oisst

pytestmark = pytest.mark.long

SHORT = {"chains": 1, "warmup": 200, "draws": 128}


def fitted(shared, tmp_path, name, **options):
    run = dpcmpi.fit(shared / f"data/{name}_train.csv.gz", tmp_path, **SHORT, **options)
    return run, run.score(shared / f"data/{name}_test.csv.gz")


def distance_from_woa(shared, atlas):
    woa = xr.load_dataarray(shared / "data/woa_surface_2deg.nc")
    woa = woa.sel(lon=slice(-60, -16), lat=slice(20, 58))
    return np.nanmedian(abs(atlas.climatology.interp(lon=woa.lon, lat=woa.lat).values - woa.values))


@pytest.mark.parametrize(("name", "spacing", "rmse"), [("navy", 4, 2.06), ("ecomon", 1, 1.56)])
def test_the_papers_model(shared, tmp_path, name, spacing, rmse):
    unread_maps = {"resolution": 1} if name == "ecomon" else {}
    run, scores = fitted(shared, tmp_path, name, preset="paper", spacing=spacing, **unread_maps)
    assert scores["n_skipped"] == 0
    assert scores["rmse"] <= rmse
    if name == "navy":
        assert distance_from_woa(shared, run.atlas) <= 0.65


def test_the_lattice_on_ships_logs(shared, tmp_path):
    run, scores = fitted(shared, tmp_path, "navy", preset="lattice")
    assert scores["rmse"] <= 1.87
    assert scores["crps"] <= 0.95
    assert 0.93 <= scores["coverage95"] <= 0.97
    assert distance_from_woa(shared, run.atlas) <= 0.52


def test_the_default_on_a_warming_shelf(shared, tmp_path):
    run = dpcmpi.fit(shared / "data/ecomon_train.csv.gz", tmp_path)
    scores = run.score(shared / "data/ecomon_test.csv.gz")
    assert run.summary["converged"]
    assert scores["n_skipped"] == 0
    assert scores["crps"] <= 1.01 * 0.481
    assert 0.93 <= scores["coverage95"] <= 0.97
    assert 0.25 <= run.atlas.field_trend.mean() <= 0.5
    assert run.atlas.anomaly.sel(time="2012").mean() > 1


def test_the_default_maps_a_known_ocean(shared, tmp_path):
    """Near the data, each map is within 3% of release 0.2.0's error, and covers about as much."""
    source = shared / "data/oisst_sparse.csv.gz"
    run = dpcmpi.fit(source, tmp_path, region=oisst.REGION)
    assert run.summary["converged"]
    found = oisst.scores(run.atlas, shared / "data/oisst_truth.nc", source)
    released = {
        "climatology": (0.364, 0.935),
        "anomaly": (0.857, 0.925),
        "field_trend": (0.129, 0.875),
    }
    for name, (rmse, coverage) in released.items():
        assert found[f"{name}, near"].rmse <= 1.03 * rmse, name
        assert coverage - 0.015 <= found[f"{name}, near"].coverage <= 0.98, name
    sampled = run.atlas[["trend", "trend_sd", "field_trend"]].where(
        run.atlas.supported.any("month")
    )
    term, sd, slope = sampled.mean().to_array().values
    assert abs(term - slope) < sd  # slow anomalies do not take over the shelf's warming
