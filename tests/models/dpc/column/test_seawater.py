"""`seawater`, against gsw applied to the runs' whole ensembles."""

import json
import re
import shutil

import gsw
import numpy as np
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.models.dpc.products import maps
from tests import column
from tests.models.dpc.column.conftest import FIT
from tests.models.runs import assert_follows_cf

OFFSHORE = {"lon": slice(-38, None)}
LAYERS = [(0, 200), (100, 200)]


@pytest.fixture(scope="module")
def result(warm, salt, folder):
    return dpcmpi.seawater(warm, salt, folder / "seawater.nc", layers=LAYERS)


@pytest.fixture(scope="module")
def salinities(salt):
    """Paired with the temperatures as `seawater` pairs them."""
    return salt.ensemble(members=32).roll(member=16)


def teos(temperature, salinity):
    pressure = gsw.p_from_z(-temperature["depth"], temperature["lat"])
    sa = gsw.SA_from_SP(salinity, pressure, salinity["lon"], salinity["lat"])
    return xr.broadcast(sa, gsw.CT_from_t(sa, temperature, pressure), pressure)


def n_squared(temperature, salinity):
    water = teos(temperature, salinity)
    lat = temperature["lat"].values[:, None]
    return gsw.Nsquared(*(x.values for x in water), lat, axis=water[0].get_axis_num("depth"))[0]


def test_density_and_stability_are_those_of_each_draw(result, members, salinities):
    sigma = gsw.sigma0(*teos(members["climatology"], salinities["climatology"])[:2])
    np.testing.assert_allclose(result["potential_density"], sigma.mean("member"), atol=2e-5)
    spread = sigma.std("member", ddof=1)
    np.testing.assert_allclose(result["potential_density_sd"], spread, rtol=2e-3)
    exact = n_squared(members["climatology"], salinities["climatology"])
    np.testing.assert_allclose(result["n_squared"], exact.mean(axis=0), atol=1e-8)
    assert result["n_cells"] == np.isfinite(exact[0]).sum() == 12 * 4 * (2 + 5 * 4)
    share = (exact < 0).sum() / np.isfinite(exact).sum()
    assert result["unstable_share_of_draws"] == pytest.approx(share, abs=1e-4)
    depth = result["mixed_layer_depth"]
    assert (depth.sel(month=2) > depth.sel(month=8)).all()


def relabelled(run, path, standard_name):
    shutil.copytree(run.path, path)
    summary = run.summary | {"standard_names": {run.summary["variables"][0]: standard_name}}
    (path / "summary.json").write_text(json.dumps(summary))
    return path


@pytest.mark.parametrize("form", ["potential", "conservative"])
def test_other_temperatures_and_absolute_salinity(form, warm, salt, members, salinities, tmp_path):
    assert warm.summary["standard_names"] == {"temperature": "sea_water_temperature"}
    assert warm.summary["columns"]["temperature"] == "temperature"
    found = dpcmpi.seawater(
        relabelled(warm, tmp_path / "warm", f"sea_water_{form}_temperature"),
        relabelled(salt, tmp_path / "salt", "sea_water_absolute_salinity"),
        layers="0-200",
    )

    def conservative(name):
        return (
            gsw.CT_from_pt(salinities[name], members[name])
            if form == "potential"
            else members[name]
        )

    sigma = gsw.sigma0(salinities["climatology"], conservative("climatology"))
    np.testing.assert_allclose(found["potential_density"], sigma.mean("member"), atol=2e-5)
    heat = 1026 * 3991.868 * conservative("field").sel(OFFSHORE).integrate("depth")
    mapped = found["heat_content"].sel(OFFSHORE)[0]
    np.testing.assert_allclose(mapped, heat.mean(("member", "time")), rtol=1e-5)
    sa = teos(found["temperature"], found["salinity"])[0].transpose(*found["salinity"].dims)
    np.testing.assert_allclose(sa, salinities["climatology"].mean("member"), atol=1e-4)


def test_paired_draws_do_not_share_their_random_numbers(members, salinities):
    def correlation(salinity):
        errors = [x["field"] - x["field"].mean("member") for x in (members, salinity)]
        return float(xr.corr(*errors))

    assert correlation(salinities.roll(member=16)) > 0.3
    assert abs(correlation(salinities)) < 0.15


def test_heat_content_is_near_the_exact_one_and_the_truth(warm, salt, members, salinities):
    found = dpcmpi.seawater(warm, salt, layers="0-200", region=(-38, -34, 30, 34)).isel(layer=0)
    ct = teos(members["field"].sel(OFFSHORE), salinities["field"].sel(OFFSHORE))[1]
    heat = 1026 * 3991.868 * ct.integrate("depth")
    np.testing.assert_allclose(found["heat_content"], heat.mean(("member", "time")), rtol=1e-5)
    series = heat.weighted(np.cos(np.radians(heat["lat"]))).mean(("lat", "lon"))
    anomaly = series.groupby("time.month") - series.groupby("time.month").mean()
    sd = anomaly.std("member", ddof=1)
    assert (abs(found["heat_anomaly"] - anomaly.mean("member")) < 0.05 * sd).all()
    np.testing.assert_allclose(found["heat_anomaly_sd"], sd, rtol=0.02)
    annual = found["heat_anomaly"].groupby("time.year").mean()
    np.testing.assert_allclose(found["annual_heat_anomaly"], annual, rtol=1e-4)
    watts = 1026 * 3992 * column.WARMING * 150 * (1 - np.exp(-200 / 150)) / 3.156e8
    assert found["area_heat_field_trend"] == pytest.approx(watts, rel=0.15)


def test_heat_content_stops_at_the_bed(result, warm):
    trend = warm.area_mean(between=(0, 200))["trend"].item() * (70 + 5 * 200) / 6
    assert result["area_heat_trend"][0] == pytest.approx(trend * 1026 * 3992 / 3.156e8, rel=0.005)
    assert result["layer_area"][1] / result["layer_area"][0] == pytest.approx(5 / 6)
    assert result["heat_content"].sel(lon=-39.5, lat=32.5).notnull().values.tolist() == [1, 0]


def test_blocks_change_nothing(result, warm, salt, monkeypatch):
    monkeypatch.setattr(maps, "BLOCK_BYTES", 800_000)
    again = dpcmpi.seawater(warm, salt, layers=LAYERS)
    for name in ("potential_density_upper", "heat_content_sd", "heat_anomaly_sd", "n_cells"):
        np.testing.assert_allclose(again[name], result[name], rtol=1e-3)


def test_the_files_follow_cf_and_say_that_the_fits_are_apart(result, warm, folder):
    """The checker's time grows steeply with the variables, so two stand for all with intervals."""
    stored = xr.load_dataset(folder / "seawater.nc", decode_cf=False)
    repeats = r"(?!mixed_layer|heat_trend).*_(sd|lower|upper|prob_positive)"
    fewer = stored.drop_vars([name for name in stored if re.fullmatch(repeats, name)])
    fewer.to_netcdf(folder / "fewer.nc", encoding={x: {"_FillValue": None} for x in fewer.coords})
    assert_follows_cf(warm, folder / "fewer.nc")
    assert "fitted apart" in stored.attrs["comment"]


def test_the_command_adjusts_salty_water_over_fresh(warm, salt, command, tmp_path, monkeypatch):
    """The salinities are made 0.5 higher at the surface, which overturns the winters."""
    fitted = type(salt.joint_draws().fitted)
    draws = fitted.field_draws

    def salted(self, lon, lat, *, depth, **rest):
        extra = 0.5 * (depth[:, None] == 0) * (self.scale.centre > 30)
        return (
            x._replace(field=x.field + extra) for x in draws(self, lon, lat, depth=depth, **rest)
        )

    monkeypatch.setattr(fitted, "field_draws", salted)
    words = ("seawater", warm.path, salt.path, "-o", tmp_path / "out.nc", "--members", 8)
    assert "Heat content from 50 to 100 m, in W/m2: slope +" in command(*words)
    before = xr.load_dataset(tmp_path / "out.nc")
    counts = json.loads(command(*words, "--adjust", "--json"))
    after = xr.load_dataset(tmp_path / "out.nc")
    unstable = n_squared(before["temperature"], before["salinity"]) < 0
    assert 0 < unstable.sum() == counts["n_unstable"] == before["unstable"].sum()
    assert counts["n_unstable_after"] == 0
    assert not (n_squared(after["temperature"], after["salinity"]) < 0).any()
    assert before["n_squared_lower"].min() < 0 <= after["n_squared_lower"].min()
    moved = (abs(after["temperature"] - before["temperature"]) > 1e-5).any("depth")
    assert not (moved.values & ~unstable.any(axis=1)).any()
    xr.testing.assert_equal(after["heat_anomaly"], before["heat_anomaly"])


@pytest.fixture(scope="module")
def stacks(folder):
    options = FIT | {"preset": "lattice", "chains": 1, "warmup": 20, "draws": 8}
    found = []
    for name in ("temperature", "salinity"):
        runs = [folder / f"{name}-{depth}" for depth in (0, 20)]
        for run, depth in zip(runs, (0, 20), strict=True):
            dpcmpi.fit(folder / "casts.csv", run, variable=name, depth=depth, **options)
        found.append(dpcmpi.merge(runs, out=folder / f"{name}-stack"))
    return found


def test_stacks_give_the_stability_of_their_means(stacks):
    found = dpcmpi.seawater(*stacks, adjust=False)
    exact = n_squared(*(each.atlas["climatology"] for each in stacks))
    np.testing.assert_allclose(found["n_squared"], exact, atol=1e-8)
    assert (found["n_cells"], found["n_unstable"]) == (exact.size, (exact < 0).sum())
    assert not {"n_squared_sd", "heat_content"} & set(found)


def test_what_does_not_belong_together_is_refused(warm, salt, stacks, folder, tmp_path):
    other = dpcmpi.open_run(shutil.copytree(salt.path, tmp_path / "other"))
    salt.atlas.isel(depth=[0, 2], time=slice(24)).to_netcdf(other.path / "atlas.nc")
    level = dpcmpi.open_run(folder / "salinity-20")
    for runs, options, message in [
        ((salt, warm), {}, "salinity: maps salinity, not temperature"),
        ((warm, level), {}, "salinity-20: is not a water column"),
        ((warm, stacks[1]), {}, "one water column against a stack of levels"),
        ((warm, other), {}, r"--depths \(0,20,50,100,200 against 0,50\); --period \(2001 2004 ag"),
        ((warm, salt), {"layers": "0-300"}, "--layers 0-300: .* from 0 to 200 m"),
        ((warm, salt), {"layers": "0,100"}, "top and then its bottom"),
        (stacks, {"layers": "0-20"}, "--layers: .* is a stack"),
        ((warm, salt), {"out": salt.path / "atlas.nc"}, "one of a run's own files"),
        ((warm, salt), {"out": folder / "bed.nc"}, "is an input of the run"),
    ]:
        with pytest.raises(dpcmpi.InputError, match=message):
            dpcmpi.seawater(*runs, **options)
    with pytest.raises(dpcmpi.InputError, match=r"--between 0 20: .* maps a single level"):
        level.area_mean(between=(0, 20))
    with pytest.raises(dpcmpi.InputError, match=r"profile: .* maps a single level"):
        level.profile((-36, 32))
