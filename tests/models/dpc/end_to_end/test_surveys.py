"""Whole fits of surveys: catches, counts, effort, and years without dates."""

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.admission import admit
from dpcmpi.models.dpc.study.families import NegativeBinomial, Tweedie
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator
from tests.engine.toy import assert_same_run
from tests.models.dpc.end_to_end.settings import SHORT, STEADY, stations
from tests.models.dpc.end_to_end.test_long_jobs import signal_in_pilot

SIZES = {2001: 1.0, 2002: 4.0, 2004: 0.5}


def density(table):
    return 3 * table.year.map(SIZES) * np.exp(0.25 * (table.lat - 34))


def tows(family, count=1500):
    """The year of the fewest fish has the longest tows."""
    table = stations(count, rng := np.random.default_rng(0)).drop(columns="time")
    table["year"] = rng.choice(list(SIZES), count)
    table["swept"] = rng.lognormal(0, 0.5, count) * np.where(table.year == 2004, 3, 1)
    return table.assign(cod=family.draw((table.swept * density(table)).to_numpy(), rng))


def admitted(values, name="cod", columns=None, **options):
    table = stations(len(values), np.random.default_rng(0)).assign(
        **{name: values}, **columns or {}
    )
    options, alone = FitOptions.parse(options | {"variable": name}), Communicator()
    return admit(read_share(table, options, alone), options, alone)


WEIGHTS = np.random.default_rng(1).lognormal(0, 1, 300)
CATCHES = np.where(WEIGHTS > 0.5, WEIGHTS, 0)


@pytest.mark.parametrize(
    ("values", "more", "family"),
    [
        (CATCHES, {}, "tweedie"),
        (CATCHES.round(), {}, "negative-binomial"),
        (WEIGHTS, {}, "lognormal"),
        (np.arange(300.0) + 100, {}, "normal"),
        (CATCHES, {"name": "nitrate"}, "lognormal"),
        (np.append(CATCHES, -0.01), {}, "lognormal"),
        (CATCHES, {"transform": "log"}, "lognormal"),
        (CATCHES, {"transform": "none"}, "normal"),
        (CATCHES, {"family": "normal"}, "normal"),
        (CATCHES.round(), {"family": "tweedie"}, "tweedie"),
    ],
)
def test_the_family_suits_the_values_and_the_options(values, more, family):
    found = admitted(values, **more)
    transform = found.study.transform
    assert transform.summary().get("family", "lognormal" if transform else "normal") == family
    assert found.options.outliers == (family in ("normal", "lognormal"))
    again = admit(found.observations, found.options, Communicator())
    assert again.study.transform.summary() == transform.summary()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.append(CATCHES, -1), {"family": "tweedie"}, "data row 301.* is negative"),
        (CATCHES, {"family": "negative-binomial"}, "not a whole number"),
        (0 * CATCHES, {"family": "tweedie"}, "zero in every row"),
        (["<1", *map(str, CATCHES)], {"family": "tweedie"}, "only a bound"),
        (CATCHES, {"effort": "swept"}, "--effort swept"),
        (CATCHES, {"family": "tweedie", "preset": "lattice"}, "needs the layered model"),
        (CATCHES, {"family": "tweedie", "outliers": True}, "leave out --outliers"),
        (CATCHES, {"family": "lognormal", "transform": "none"}, "leave out --transform"),
    ],
)
def test_what_a_family_cannot_take_is_refused(values, options, message):
    with pytest.raises(dpcmpi.InputError, match=message):
        admitted(values, **options)


def test_rows_without_an_effort_are_counted():
    swept = np.append([0, -2, np.nan], np.ones(297))
    found = admitted(CATCHES, columns={"swept": swept}, effort="swept").observations
    assert (len(found), found.dropped) == (297, {"without a positive swept": 3})


@pytest.mark.parametrize("family", [Tweedie(1.0, (1.0, 0.0)), NegativeBinomial(1.0, (0.0,))])
def test_a_survey_gives_its_index_its_family_and_its_catches(family, tmp_path):
    table = tows(family)
    run = dpcmpi.fit(table, tmp_path, variable="cod", effort="swept", **SHORT | {"draws": 12})
    found = run.summary["transform"]
    assert found["family"] == family.name
    assert {name: found[name] for name in family.summary()} == pytest.approx(family.summary(), 0.15)
    assert not [each for each in run.summary["warnings"] if "CONVERGED" not in each]
    index = run.area_mean().to_dataframe()
    level = 3 * np.exp(0.25 * np.linspace(-4, 4)).mean()
    np.testing.assert_allclose(index["mean"][list(SIZES)], level * pd.Series(SIZES), rtol=0.2)
    assert index["n_observations"][2003] == 0
    assert index["sd"][2003] > 3 * index["sd"][2001]
    assert index["mean"][2004] < index["mean"][2003] < index["mean"][2002]
    gap = run.predict(table[:300].assign(year=2003, swept=1.0))["mean"].mean()
    assert gap == pytest.approx(index["mean"][2003], rel=0.15)
    new = table[:300].assign(swept=10.0)
    assert run.predict(new)["mean"].sum() == pytest.approx(10 * density(new).sum(), rel=0.15)
    field = run.predict(new.drop(columns="swept"), latent=True)
    np.testing.assert_allclose(10 * field["mean"], run.predict(new)["mean"], rtol=0.01)
    assert run.predict(new[:2].assign(swept=[0, 1]))["mean"].isna().tolist() == [True, False]
    with pytest.raises(dpcmpi.InputError, match="--effort swept"):
        run.predict(new.drop(columns="swept"))
    assert run.score(table[:500])["coverage95"] > 0.93


def test_a_pilot_that_is_stopped_carries_its_family_on(tmp_path, monkeypatch):
    table = tows(Tweedie(1.0, (1.0, 0.0)), 300)
    options = SHORT | {"variable": "cod", "effort": "swept", "chains": 1}
    with monkeypatch.context() as patch:
        signal_in_pilot(patch, "SIGTERM")
        with pytest.raises(dpcmpi.StoppedEarly):
            dpcmpi.fit(table, tmp_path / "stopped", checkpoint_every=0, **options)
    assert_same_run(
        dpcmpi.resume(tmp_path / "stopped"), dpcmpi.fit(table, tmp_path / "whole", **options)
    )


def test_replicate_catches_are_not_averaged():
    found = admitted(
        CATCHES,
        columns={
            "lon": -40.0,
            "lat": 34.0,
            "time": pd.Timestamp("2001"),
            "replicate": np.arange(300),
        },
    )
    layout = samplers.lay_out(found.study, found.records, found.options, Communicator())
    assert sorted(layout.prepared(found.records, 1, None).records.catches[:, 0]) == sorted(CATCHES)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_an_effort_divides_the_values_of_the_other_families(family, tmp_path):
    table = stations(300, rng := np.random.default_rng(0)).assign(hauls=rng.integers(1, 9, 300))
    table["krill"] = table.hauls * rng.normal(10, 1, 300)
    run = dpcmpi.fit(table, tmp_path, variable="krill", effort="hauls", family=family, **STEADY)
    assert float(run.atlas.climatology.mean()) == pytest.approx(10, abs=0.2)
    predicted = run.predict(table)
    np.testing.assert_allclose(predicted["mean"], 10 * table.hauls, rtol=0.05)
    np.testing.assert_allclose(predicted["sd"], table.hauls, rtol=0.3)
    np.testing.assert_allclose(run.rows.fitted, 10 * table.hauls, rtol=0.05)


def test_a_fit_that_takes_big_catches_for_outliers_is_warned_of(tmp_path):
    table = tows(Tweedie(1.0, (2.0, 0.0)), 600)
    table.loc[::40, "cod"] += 500
    run = dpcmpi.fit(table, tmp_path, variable="cod", family="normal", **SHORT)
    totals = run.summary["assessment"]["totals"]
    np.testing.assert_allclose(totals["observed"], table.groupby("year").cod.sum())
    assert any("The predicted total is 0." in each for each in run.summary["warnings"])
    assert [each.get_text() for each in run.plot.totals().get_legend().texts] == [
        "Predicted",
        "Observed",
    ]


def test_years_need_no_dates(tmp_path):
    def truth(lat, year):
        return 22 - 0.45 * (lat - 30) + 0.1 * (year - 2008) + (year == 2007)

    table = stations(400, rng := np.random.default_rng(0)).drop(columns="time")
    table["year"] = rng.choice([2005, 2006, 2007, 2009, 2010], 400)
    table["temperature"] = truth(table.lat, table.year) + rng.normal(0, 0.2, 400)
    run = dpcmpi.fit(table, tmp_path, **SHORT)
    field = run.atlas.climatology.mean("month") + run.atlas.anomaly
    error = (field - truth(field.lat, field.time.dt.year)).sel(time=field.time.dt.year != 2008)
    assert float(abs(error).max()) < 0.3
    assert run.atlas.supported.all()
    by_year = run.atlas.anomaly_supported.groupby("time.year").mean(...)
    assert (by_year > 0.9).values.tolist() == [True, True, True, False, True, True]
    assert run.atlas.attrs["time_coverage_start"] == "2005"
    with pytest.raises(dpcmpi.InputError, match="--seasons: the rows have years but no dates"):
        dpcmpi.fit(table, tmp_path / "other", seasons=True, **SHORT)
