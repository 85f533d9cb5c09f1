"""The default model's switches, backgrounds and smallest inputs."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from tests.models.dpc.end_to_end.cases import BRIEF, NOISE, ONE, ocean, rms, truth, voyages

TERMS_LOST = {
    "trend": {"trend", "regional trend"},
    "seasons": {"annual", "semiannual", "cycle"},
    "anomalies": {"anomaly", "regional", "weather"},
    "platform_offsets": {"platform", "daily", "drift"},
    "daily_offsets": {"daily", "drift"},
    "outliers": set(),
    "barriers": set(),
    "dates": set(),
}


def terms(run):
    return {layer["term"] for layer in run.summary["layers"]}


def latent(run, lon, lat, time):
    return run.predict(pd.DataFrame({"lon": lon, "lat": lat, "time": time}), latent=True)


@pytest.mark.parametrize("name", TERMS_LOST)
def test_a_switch_takes_its_term_out(layered, ships, command, tmp_path, name):
    words = [f"--{key}={value}" for key, value in ONE.items()]
    command("fit", ships, "-o", tmp_path, f"--no-{name.replace('_', '-')}", *words)
    run, points = dpcmpi.open_run(tmp_path), voyages(100, seed=1)
    assert getattr(run.options, name) is False
    assert terms(layered) - terms(run) == TERMS_LOST[name]
    assert ("outlier_sd" in run.summary["parameters"]) == (name != "outliers")
    assert (run.atlas["climatology_sd"] > 0).all()
    assert rms(run.predict(points, latent=True)["mean"] - truth(points)) < 3 * NOISE


def test_without_dates_the_cycle_is_that_of_the_month(tmp_path):
    run = dpcmpi.fit(voyages(300, 2), tmp_path, dates=False, anomalies=False, **ONE)
    first, last, after = latent(run, -40, 34, ["2001-01-02", "2001-01-30", "2001-02-01"])["mean"]
    assert first == pytest.approx(last)
    assert after > last + 1


def test_rows_with_large_errors_count_for_little(tmp_path):
    table = voyages(400, 2).assign(error=np.resize([0.05, 0.05, 20], 400))
    table.loc[table["error"] > 1, "temperature"] += 6
    run = dpcmpi.fit(table, tmp_path, outliers=False, **ONE)
    assert rms(run.predict(table, latent=True)["mean"] - truth(table)) < 2 * NOISE
    assert (run.predict(table)["sd"] > 19).equals(table["error"] > 1)


def test_a_forecast_has_wider_intervals(tmp_path):
    table = voyages(500)
    wobble = np.sin((table["time"] - table["time"].min()).dt.days / 37)
    table["temperature"] += wobble
    run = dpcmpi.fit(table, tmp_path, period=(2000, 2006), **BRIEF)
    seen, ahead = (
        latent(run, -40, 34, pd.date_range(y, periods=12, freq="MS")) for y in ("2002", "2006")
    )
    assert ahead["sd"].min() > seen["sd"].max()
    spread = run.atlas["anomaly_sd"].mean(("lat", "lon"))
    assert spread.sel(time="2006").min() > spread.sel(time="2002").max()


SMALL = {
    "1 row": lambda: voyages(1),
    "3 rows": lambda: voyages(3),
    "30 rows": lambda: voyages(30),
    "a constant": lambda: voyages(100).assign(temperature=12.0),
    "one site": lambda: voyages(100).assign(lon=-40.0, lat=34.0),
    "one date": lambda: voyages(100).assign(time=pd.Timestamp("2001-07-04")),
}


@pytest.mark.parametrize("case", SMALL)
def test_the_least_data_give_maps_and_predictions(tmp_path, case):
    table = SMALL[case]()
    run = dpcmpi.fit(table, tmp_path, warmup=2, draws=2, resolution=1)
    assert run.summary["n_used"] == len(table)
    month = run.atlas.sel(month=table["time"][0].month)
    assert np.isfinite(month["climatology"]).all()
    if case == "a constant":  # its spread is below the maps' single precision
        np.testing.assert_allclose(month["climatology"] + month["climatology_sd"], 12, rtol=1e-5)
    else:
        assert (month["climatology_sd"] > 0).all()
    predicted = run.predict(table)
    assert predicted["temperature"].between(predicted["lower"], predicted["upper"]).mean() > 0.85


def ridge(lon):
    """Structure west of the data, which only a background can know."""
    return 4 * np.clip((-48 - lon) / 8, 0, 1)


@pytest.fixture
def background():
    """Four-degree monthly maps, with gaps as of land: one among the data."""
    axes = {
        "month": np.arange(1, 13),
        "lat": np.arange(20.0, 50, 4),
        "lon": np.arange(-72.0, -20, 4),
    }
    month, lat, lon = np.meshgrid(*axes.values(), indexing="ij")
    values = ocean(lon, lat, (month - 0.5) / 12) + ridge(lon)
    values[(lon < -66) | ((lon == -40) & (lat == 32))] = np.nan
    return xr.DataArray(values, axes, name="temperature")


def test_the_maps_fall_back_on_a_background(background, tmp_path):
    background.to_netcdf(path := tmp_path / "atlas.nc")
    table, options = voyages(400, 2), BRIEF | {"region": (-60, -36, 30, 38)}
    run = dpcmpi.fit(table, tmp_path / "run", background=str(path), **options)
    path.unlink()  # the run keeps what it needs
    annual = run.remap()["climatology"].mean(("month", "lat"))
    assert annual.sel(lon=-59) - annual.sel(lon=-41) == pytest.approx(4, abs=0.5)
    assert rms(run.predict(table, latent=True)["mean"] - truth(table)) < 2 * NOISE
    assert rms(run.rows["value"] - table["temperature"]) < 1e-5


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda maps: maps + 273.15, {}, "same units"),
        (lambda maps: maps * 1.8 + 32, {}, "same units"),
        (lambda maps: maps.assign_coords(lon=maps["lon"] + 200), {}, "does not cover the data"),
        (lambda maps: maps, {"preset": "lattice"}, "needs the layered model"),
    ],
)
def test_an_unfit_background_is_refused(background, ships, tmp_path, spoil, options, message):
    spoil(background).to_netcdf(path := tmp_path / "atlas.nc")
    with pytest.raises(dpcmpi.InputError, match=f"--background.*{message}"):
        dpcmpi.fit(ships, tmp_path / "run", background=str(path), **ONE | options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "given", [{"kernel": "round"}, {"reach": 1}, {"seasonal_drift": True}, {"block_moves": False}]
)
def test_an_option_of_the_lattice_selects_it_and_says_so(ships, tmp_path, caplog, given):
    flag = "--" + next(iter(given)).replace("_", "-")
    with pytest.raises(dpcmpi.InputError, match=f"{flag} needs --preset lattice"):
        dpcmpi.fit(ships, tmp_path, preset="layered", **given)
    with caplog.at_level(logging.INFO, "dpcmpi"):
        run = dpcmpi.fit(ships, tmp_path, **BRIEF | given)
    assert f"Preset lattice: only it has {flag}" in caplog.text
    assert (run.options.preset, run.summary["chains"]) == ("lattice", 4)
    assert "layers" not in run.summary
