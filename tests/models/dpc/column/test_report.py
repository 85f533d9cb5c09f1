"""The page and figures of a water column, and of a run with a transform and effects."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dpcmpi
from dpcmpi.report.models import dpc_questions
from dpcmpi.report.plots import NUMBERS
from tests import column
from tests.models.dpc.column.conftest import FIT


@pytest.fixture
def ax():
    return Figure().subplots()


def page_of(run, folder):
    text = run.report(folder / "page.html").read_text()
    assert not re.findall('class="failure".*', text)
    return text


def test_the_page_of_a_column(warm, tmp_path):
    text = page_of(warm, tmp_path)
    calls = set(re.findall(r">run\.plot\.(\w+\(.*?\))", text))
    assert calls >= {"area_mean(depth=50.0)", "trend(depth=200.0)", "coverage()"}
    assert sum(call.startswith("climatology_section(") for call in calls) == 2
    for words in ("in the water column", "Climatology at 50 m", "never transformed"):
        assert words in text


def test_figures_are_of_the_depth_asked_for(warm, ax):
    warm.plot.profile(ax=ax, at=(-36, 32), months=7)
    np.testing.assert_array_equal(
        ax.lines[0].get_xdata(), warm.profile((-36, 32), months=7)["mean"]
    )
    assert ax.get_ylim() == (200, 0)
    warm.plot.climatology(ax=(ax := Figure().subplots()), month=7, depth=200)
    assert ax.get_title().endswith("at 200 m")
    low, high = ax.child_axes[0].get_ylim()
    assert 11 < low < high < 13
    warm.plot.transect(ax=(ax := Figure().subplots()), start=(-40, 32), end=(-35, 32))
    assert ax.get_ylabel() == "Depth (m)"
    with pytest.raises(dpcmpi.InputError, match="maps 0, 20, 50, 100, 200 m"):
        warm.plot.trend(ax=ax, depth=30)


def test_the_atlas_holds_each_depths_area_mean_and_its_sections(warm, ax):
    asked, stored = warm.area_mean(depth=100, anomaly=True), warm.atlas.sel(depth=100)
    np.testing.assert_allclose(stored["area_mean_anomaly_upper"], asked["upper"], atol=1e-4)
    warm.plot.climatology_section(ax=ax, month=8)
    shown = pd.DataFrame(NUMBERS[ax.figure]).dropna()
    where = [shown[name] for name in ("lon", "lat", "depth")]
    assert np.abs(shown["mean"] - column.temperature(*where, 2002.625)).mean() < 0.2
    assert warm.plot.section(ax=Figure().subplots()).get_ylim() == (200, 0)


def test_a_sections_colours_go_down_to_the_bed_as_the_deeper_waters_do():
    values = np.array([[np.nan, 21, 20], [np.nan, np.nan, 15], [np.nan] * 3])
    expected = [[np.nan, 21, 20], [np.nan, 16, 15], [np.nan, 16, 15]]
    np.testing.assert_array_equal(dpc_questions._continued(values), expected)


def test_the_pages_series_reads_a_bounded_number_of_cells(warm, monkeypatch):
    run, sizes = dpcmpi.open_run(warm.path), []
    fitted = run.plot._limited.fitted
    draws = type(fitted).field_draws
    fitted.setting = fitted.setting._replace(depths=tuple(range(0, 201, 2)))
    monkeypatch.setattr(
        type(fitted), "field_draws", lambda *a, **k: sizes.append(a[1].size) or draws(*a, **k)
    )
    assert run.plot._series.attrs["between"] == "0 200"
    assert 0 < sum(sizes) <= 24 * 8


def test_the_page_gives_the_transform_and_the_effects(folder, tmp_path, ax):
    """Plankton that double with each unit of a covariate whose name is markup."""
    rng, name = np.random.default_rng(1), "<b>$wind^{$"
    table = column.stations(400, rng)[0].assign(**{name: rng.uniform(0, 4, 400)})
    table["plankton"] = 2 ** (table[name] + rng.normal(0, 0.5, 400))
    options = FIT | {"covariate": [name], "bathymetry": str(folder / "bed.nc"), "anomalies": False}
    run = dpcmpi.fit(table, tmp_path / "run", variable="plankton", **options)
    text = page_of(run, tmp_path)
    assert text.count(">run.plot.effect(") == 2
    assert "The transform is log: plankton is never negative" in text
    assert "<b>" not in text
    run.plot.effect(ax=ax, name=name)
    wind, factor = ax.lines[0].get_data()
    assert np.polyfit(wind, np.log2(factor), 1)[0] == pytest.approx(1, abs=0.15)
