"""Depths above or below every cast are empty, and every answer says what it lacks."""

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.covariates import in_setting
from dpcmpi.parallel.communicator import Communicator
from tests import column
from tests.models.dpc.column.conftest import FIT

SAMPLED = [False, False, True, True, False]
AT = (-36, 32)


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """Its casts run from 50 to 100 m."""
    casts = column.casts(60).query("50 <= depth <= 100")
    out = tmp_path_factory.mktemp("short") / "run"
    return dpcmpi.fit(casts, out, depths=column.DEPTHS, **FIT, chains=2, period=column.PERIOD)


def filled(values):
    return values.notnull().any([dim for dim in values.dims if dim != "depth"]).values.tolist()


def setting_of(levels, depths):
    casts = column.stations(3, np.random.default_rng(0))[0].assign(temperature=10.0)
    read = dpcmpi.read(casts.merge(pd.DataFrame({"depth": levels}), how="cross"), depths=depths)
    return in_setting(read, FitOptions(depths=depths), Communicator())[1]


def test_casts_that_nearly_reach_a_depth_give_it():
    assert setting_of([8, 100, 180], "0,100,200,500").sampled_depths == (0, 100, 200)


def test_casts_that_reach_no_mapped_depth_are_refused():
    with pytest.raises(dpcmpi.InputError, match="from 100 to 100 m, near none"):
        setting_of([100], "0,500")


def test_the_maps_are_empty_and_a_warning_says_where(short):
    assert filled(short.atlas["climatology"]) == filled(short.atlas["anomaly_sd"]) == SAMPLED
    assert any("at 0, 20, 200 m" in warning for warning in short.summary["warnings"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda run: run.profile(AT)["mean"],
        lambda run: run.transect((-37, 31), AT, points=3)["mean"],
        lambda run: run.ensemble(members=2)["field"],
        lambda run: run.remap(resolution=2)["climatology"],
    ],
)
def test_answers_by_depth_are_empty_there(short, ask, caplog):
    assert filled(ask(short)) == SAMPLED
    assert "Nothing is mapped or predicted at 0, 20, 200 m" in caplog.text


@pytest.mark.parametrize("where", [{"depth": 20}, {"depth": 150}, {"between": (50, 200)}])
def test_a_depth_or_a_layer_there_is_refused(short, where):
    with pytest.raises(dpcmpi.InputError, match="only depths from 50 to 100 m"):
        short.area_mean(**where)


def test_the_usual_depth_is_the_shallowest_with_data(short):
    assert short.seasonal_cycle(AT)["depth"] == 50


def test_the_report_shows_the_depths_with_data(short, tmp_path):
    page = short.report(tmp_path / "page.html").read_text()
    assert "Climatology at 50 m" in page
    assert "Climatology at 0 m" not in page


def test_predictions_there_are_blank_and_counted(short, caplog):
    points = pd.DataFrame({"lon": -36, "lat": 32, "time": "2002-06-15", "depth": column.DEPTHS})
    assert short.predict(points)["mean"].notna().tolist() == SAMPLED
    assert "3  above or below the casts" in caplog.text


def test_seawater_keeps_to_the_depths_that_both_runs_reach(short, salt):
    result = dpcmpi.seawater(short, salt, members=4)
    assert filled(result["potential_density"]) == SAMPLED
    assert (result["layer_top"].item(), result["layer_bottom"].item()) == (50, 100)


@pytest.mark.parametrize(
    "ask",
    [
        lambda run: run.area_mean(),
        lambda run: run.profile(AT),
        lambda run: run.transect((-37, 31), AT, points=3),
        lambda run: run.seasonal_cycle(AT),
        lambda run: run.difference((2001, 2002), (2003, 2004)),
        lambda run: run.ensemble(members=2),
        lambda run: run.remap(resolution=2),
        lambda run: run.predict(column.casts(3)),
        lambda run: run.score(column.casts(3)),
        lambda run: run.save_rows(run.path / "rows.csv"),
    ],
)
@pytest.mark.parametrize("converged", [False, True])
def test_every_answer_says_if_its_run_has_not_converged(short, ask, converged, caplog):
    run = dpcmpi.open_run(short.path)
    run.summary["converged"] = converged
    ask(run)
    assert caplog.text.count("has not converged") == (not converged)
