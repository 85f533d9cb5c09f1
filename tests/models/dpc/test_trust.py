"""What a layered run says of its own limits: strays, support, scales and calibration."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtr

import dpcmpi
from dpcmpi.models.dpc.layered.inference import held_out
from dpcmpi.models.dpc.products.maps import slope_weights
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.models.dpc.validation import calibration
from dpcmpi.report import viewer
from tests.models.runs import assert_follows_cf
from tests.report.test_page import marks

WEST, EAST = (-50, -47, 30, 36), (-40, -38, 30, 36)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """With no data east of 46°W, and one row of 2081. May has no rows, and is unsupported; nor
    have the months from October to March, which are too many to be mapped at all."""
    folder = tmp_path_factory.mktemp("trust")
    table = dpcmpi.simulate(n=1600, region=(-50, -46, 30, 36), period=(1991, 1995))
    table = table[table["time"].dt.month.isin([4, 6, 7, 8, 9])].reset_index(drop=True)
    table.loc[7, "time"] = pd.Timestamp("2081-06-04")
    table.to_csv(folder / "casts.csv", index=False)
    options = {"region": (-50, -38, 30, 36), "spacing": 0.5, "resolution": 1}
    return dpcmpi.fit(folder / "casts.csv", folder / "run", warmup=2, draws=2, **options)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_stray_row_is_counted_warned_of_and_listed(run, tmp_path):
    assert (run.summary["dropped"], run.options.period) == ({"stray date": 1}, (1991, 1995))
    assert any("casts.csv row 8 " in text for text in run.summary["warnings"])
    assert run.rows.dropna(subset="dropped")["row"].tolist() == [8]
    assert run.used_rows["fitted"].count() == len(run.rows) - 1 == run.summary["n_used"]
    assert run.remap()["n_observations"].sum() == run.summary["n_used"]
    run.save_rows(tmp_path / "suspects.csv", outliers=True)
    assert pd.read_csv(tmp_path / "suspects.csv").set_index("row")["dropped"][8] == "stray date"


def test_the_config_repeats_the_run_and_resuming_keeps_its_account(run, tmp_path):
    again = dpcmpi.fit(None, tmp_path / "again", config=run.path / "config.toml")
    xr.testing.assert_identical(again.atlas, run.atlas)
    (run.path / "atlas.nc").unlink()
    resumed = dpcmpi.resume(run.path)
    xr.testing.assert_identical(resumed.atlas, run.atlas)
    for key in ("dropped", "warnings", "assessment"):
        assert resumed.summary[key] == run.summary[key]


def test_the_field_trend_is_the_slope_of_each_draw(run):
    field = run.ensemble(members=16)["field"][:, :, 2, 3].values.astype(float)
    design = np.column_stack([np.arange(60) / 120, np.tile(np.eye(12), (5, 1))])
    mapped, there = np.isin(np.arange(60) % 12 + 1, range(4, 10)), run.atlas.isel(lat=2, lon=3)
    assert np.isnan(field[:, ~mapped]).all()
    slopes = np.linalg.lstsq(design[mapped], field.T[mapped])[0][0]
    assert there["field_trend"] == pytest.approx(slopes.mean(), abs=1e-4)
    assert there["field_trend_sd"] == pytest.approx(slopes.std(ddof=1), abs=1e-4)
    assert_follows_cf(run)


def test_months_that_are_not_mapped_do_not_enter_a_slope():
    summer = np.isin(range(12), (5, 6))
    series = np.where(np.tile(summer, 3), np.arange(36) / 60, np.arange(36) ** 2)
    assert slope_weights(summer, 36) @ series == pytest.approx(2)


def test_an_area_mean_says_what_share_is_unsupported(run, caplog):
    assert run.area_mean(region=WEST, annual=True, months="6,7")["unsupported"].max() < 0.01
    assert "unsupported" not in caplog.text
    assert run.area_mean(region=WEST, annual=True, months="5")["unsupported"].min() == 1
    assert "100% of this answer is unsupported" in caplog.text
    with pytest.raises(dpcmpi.InputError, match="map only 4,5,6,7,8,9"):
        run.area_mean(annual=True, months="12,1")
    monthly = run.area_mean()["unsupported"]
    area = np.cos(np.radians(run.atlas["lat"]))
    by_month, by_calendar = (
        1 - run.atlas[name].weighted(area).mean(("lat", "lon"))
        for name in ("anomaly_supported", "supported")
    )
    assert 0 < by_calendar[5] < by_month[5] < 1
    np.testing.assert_allclose(monthly, by_month.dropna("time"), atol=1e-5)
    assert run.summary["unsupported_share"] == pytest.approx(float(by_calendar.mean()), abs=1e-5)


def test_a_year_without_rows_looks_observed_in_no_answer(run, tmp_path):
    table = pd.read_csv(run.summary["sources"][0])
    table[~table["time"].str.startswith("1993")].to_csv(tmp_path / "gap.csv", index=False)
    gap = dpcmpi.fit(tmp_path / "gap.csv", tmp_path / "run", config=run.path / "config.toml")
    asked = {"region": WEST, "annual": True, "months": "6,7"}
    for answer in (gap.area_mean(**asked), gap.total(**asked), gap.exceedance(above=20, **asked)):
        assert answer["unsupported"].sel(year=1993).min() == pytest.approx(1)
        assert answer["unsupported"].sel(year=1994).mean() < 0.25
    assert gap.seasonal_cycle((-48, 33), period=(1993, 1993))["unsupported"].min() == 1
    assert gap.difference((1991, 1992), (1993, 1993))["unsupported"].min() == 1
    empty, later = (gap.remap(base_period=(1993, last)) for last in (1993, 1994))
    assert empty["supported"].max() == empty["n_observations"].sum() == 0
    assert later["supported"].max() == 1
    assert later["n_observations"].sum() == table["time"].str.startswith("1994").sum()


def test_of_several_areas_the_warning_names_the_unsupported_one(run, tmp_path, caplog):
    lon = xr.broadcast(run.atlas["lon"], run.atlas["lat"])[0].drop_attrs()
    zones = ((lon < WEST[1]) + 2 * (lon > EAST[0])).astype("i1").rename("zone")
    zones.assign_attrs(flag_values=[1, 2], flag_meanings="west east").to_netcdf(tmp_path / "a.nc")
    found = run.area_mean(mask=tmp_path / "a.nc", annual=True, months=7)["unsupported"]
    assert found.mean("year").to_series().to_dict() == pytest.approx({"west": 0, "east": 1})
    assert "100% of 'east' is unsupported" in caplog.text


def test_transects_cycles_and_differences_say_so_too(run):
    line = run.transect((-49, 33), (-38.5, 33), months="5,7")["unsupported"]
    assert line[[0, -1]].values.tolist() == [0.5, 1]
    cycle = run.seasonal_cycle((-48, 33))["unsupported"]
    np.testing.assert_array_equal(cycle, [np.nan] * 3 + [0, 1, 0, 0, 0, 0] + [np.nan] * 3)
    change = run.difference((1991, 1992), (1994, 1995), months=7)
    earlier, later = (
        run.remap(base_period=years)["supported"].sel(month=7)
        for years in ((1991, 1992), (1994, 1995))
    )
    np.testing.assert_array_equal(change["unsupported"], lacking := 1 - earlier * later)
    july = lacking.weighted(np.cos(np.radians(lacking["lat"]))).mean()
    np.testing.assert_allclose(change["area_mean_unsupported"], july, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("climatology", {"month": 7}, [False, True]),
        ("climatology_sd", {"month": 5}, [True, True]),
        ("anomaly", {"time": "1993-06"}, [False, True]),
        ("anomaly", {"time": "1993-05"}, [True, True]),
        ("anomaly_sd", {}, [False, True]),
        ("field_trend", {}, [False, True]),
        ("difference", {"before": (1991, 1991), "after": (1995, 1995)}, [False, True]),
    ],
)
def test_maps_are_stippled_where_unsupported(run, ax, name, arguments, expected):
    getattr(run.plot, name)(ax=ax, **arguments)
    (dots,) = (each for each in ax.collections if each.get_gid() == "unsupported")
    assert dots.get_paths()[0].contains_points([(-48, 33), (-39, 33)]).tolist() == expected


def test_the_sliders_carry_the_support(run):
    anomalies = run.plot.sections()[0].items[1]
    packed = viewer.packed(anomalies, run.plot.chart, 10**6)
    cycle = viewer.packed(run.plot.sections()[0].items[0], run.plot.chart, 10**6)
    np.testing.assert_array_equal(marks(cycle, "supported"), run.atlas["supported"] == 1)
    counts = run.atlas["n_observations_by_time"].values
    assert packed["rows"] == counts.tolist()
    assert not marks(packed, "supported")[counts == 0].any()
    observed = marks(packed, "observed")
    np.testing.assert_array_equal(observed.any(axis=(1, 2)), counts > 0)
    np.testing.assert_array_equal(observed.any(axis=0), run.atlas["n_observations"] > 0)


def test_an_atlas_that_knows_its_anomalies_support_is_believed(run):
    run = dpcmpi.open_run(run.path)
    supported = xr.zeros_like(run.atlas["anomaly"], int)
    supported[7, 1] = 1
    run.atlas["anomaly_supported"] = supported
    packed = viewer.packed(run.plot.sections()[0].items[1], run.plot.chart, 10**6)
    np.testing.assert_array_equal(marks(packed, "supported"), supported)


def test_the_variances_add_up_to_those_of_the_terms(run):
    table, draws = run.plot._variances().sum(axis=1), run.posterior["posterior"]
    assert table["annual"] == pytest.approx(float((draws["annual_layers_sd"] ** 2).mean()))
    decades = np.linspace(0, 0.5, 10_001).var()
    expected = float((draws["trend_layers_sd"] ** 2).mean()) * decades
    assert table["trend"] == pytest.approx(expected, rel=1e-3)


def test_the_page_of_a_layered_run(run, tmp_path):
    text = run.report(tmp_path / "page.html").read_text()
    assert 'class="failure"' not in text
    assert {"variance", "calibration", "field_trend"} < set(re.findall(r"run\.plot\.(\w+)", text))
    held = run.summary["assessment"]["calibration"]
    assert 0.05 < held["n"] / run.summary["n_used"] < 0.2
    opening = text[text.index("<body>") : text.index("<nav>")]
    for words in ("Layered", "is unsupported", f"of {held['n']} held-out rows", "stray date"):
        assert words in opening
    listed = pd.read_csv(run.path / "dropped_rows.csv")
    strays = run.rows.dropna(subset="dropped")
    assert listed.loc[listed["reason"] == "stray date", "row"].tolist() == strays["row"].tolist()


def test_a_fit_that_misses_its_held_out_rows_gives_a_warning(run, tmp_path):
    forecast = held_out.forecast

    def spoiled(*arguments):
        found = forecast(*arguments)
        return found._replace(error=found.error + 3)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(held_out, "forecast", spoiled)
        bad = dpcmpi.fit(None, tmp_path / "bad", config=run.path / "config.toml")
    assert any("intervals are too narrow" in text for text in bad.summary["warnings"])
    assert calibration.at_95(run.summary["assessment"]["calibration"])[0] > 0.8


def held_out_across_the_date_line(widen):
    """The check of 4,000 rows, whose errors are too large where `widen` of the rows is true."""
    rng, block = np.random.default_rng(0), np.arange(4000) // 4
    lon, lat, time = rng.uniform([170, -2, 0], [190, 2, 24], (4000, 3)).T
    where = Coordinates.of_places((lon + 180) % 360 - 180, lat, np.zeros((4000, 0)))
    p_value = ndtr(rng.standard_normal(4000) * np.where(widen(lon, time), 1.55, 0.9))
    found = calibration.by_group(p_value, block, where._replace(time=time))
    return calibration.coverage(p_value, block) | found


def test_intervals_that_fail_in_one_region_or_season_are_warned_of():
    sound = held_out_across_the_date_line(lambda lon, time: lon < 0)
    assert [each["n"] for each in sound["by_region"].values()] == [500] * 8
    assert not calibration.doubts(sound)
    (east,) = calibration.doubts(held_out_across_the_date_line(lambda lon, time: lon > 187.5))
    assert re.search(r"only \d\d% of 500 in 172\.\d°W to 170°W, 2°S to 2°N\.$", east)
    (summer,) = calibration.doubts(
        held_out_across_the_date_line(lambda lon, time: np.isin(time // 1 % 12, (5, 6, 7)))
    )
    assert re.search(r"only \d\d% of [\d,]+ in JJA\.$", summer)


def test_the_report_lists_coverage_by_region_and_season(run, monkeypatch):
    found = held_out_across_the_date_line(lambda lon, time: lon > 187.5)
    monkeypatch.setitem(run.summary["assessment"], "calibration", found)
    page = run.report().read_text()
    assert all(name in page for name in calibration.groups_of(found))
    assert page.count("Too narrow") == 1


def test_coverage_and_its_error_allow_for_blocks():
    z = np.random.default_rng(0).standard_normal(4000)
    found = calibration.coverage(ndtr(z), np.arange(4000))
    nominal = np.array(found["nominal"])
    np.testing.assert_allclose(found["coverage"], nominal, atol=0.03)
    np.testing.assert_allclose(found["se"][:-1], np.sqrt(nominal * (1 - nominal) / 4000)[:-1], 0.15)
    copies = calibration.coverage(np.tile(ndtr(z), 5), np.tile(np.arange(4000), 5))
    np.testing.assert_allclose(copies["se"], found["se"])
    assert not calibration.doubts(found)
    assert calibration.doubts(calibration.coverage(ndtr(1.4 * z), np.arange(4000)))
