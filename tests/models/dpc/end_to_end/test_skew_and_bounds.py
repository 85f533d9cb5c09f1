"""Whole fits of variables that are skewed, often zero, or beyond what an instrument can read."""

import numpy as np
import pytest

import dpcmpi
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.models.dpc.study.skew import choose_transform
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator
from tests.models.dpc.end_to_end.settings import SHORT, STEADY, stations, with_limit

LIMIT, SCATTER = 0.3, 0.4


def chosen(name, values, **options):
    table = stations(values.size, np.random.default_rng(0)).assign(**{name: values})
    options, alone = FitOptions.parse(options | {"variable": name}), Communicator()
    return choose_transform(read_share(table, options, alone), options, alone, values)


def skewed():
    return np.random.default_rng(1).lognormal(1, 0.7, 500).clip(max=30)


@pytest.mark.parametrize("name", ["temperature", "salinity"])
def test_auto_leaves_temperature_and_salinity_alone_however_skewed(name):
    assert not chosen(name, skewed())[0]
    assert chosen(name, skewed(), transform="log")[0]


def test_auto_takes_the_logarithm_of_another_skewed_variable_and_says_why():
    transform, (choice,) = chosen("biomass", skewed())
    assert transform
    assert "skewness" in choice.reason
    assert not chosen("biomass", skewed(), transform="none")[0]
    assert not chosen("biomass", np.random.default_rng(1).normal(10, 1, 500))[0]


@pytest.mark.parametrize("transform", ["auto", "log"])
@pytest.mark.parametrize(
    "readings", [[-0.01] * 7, np.linspace(-0.15, -0.01, 100), [-0.01, -0.02, -7.3]]
)
def test_readings_a_hair_below_zero_count_as_zeros(readings, transform):
    values = np.append(skewed(), readings)
    found = chosen("nitrate", values, transform=transform)[0]
    assert found
    assert found == chosen("nitrate", values.clip(0), transform=transform)[0]
    assert np.array_equal(found.forward(values), found.forward(values.clip(0)))
    assert np.array_equal(found.bounds(values, np.zeros(values.size, np.int8)) < 0, values < 0)


def test_a_variable_with_negative_values_has_no_logarithm():
    assert not chosen("flux", skewed() - 1)[0]
    with pytest.raises(dpcmpi.InputError, match="never be negative"):
        chosen("flux", skewed() - 1, transform="log")


def test_zeros_are_data_and_the_maps_are_of_the_mean(tmp_path):
    """Whether a haul is empty and how much it holds are drawn apart, which the model does not."""

    def occupied(lat):
        return 0.1 + 0.7 * (lat - 30) / 8

    table = stations(1000, rng := np.random.default_rng(0))
    table["density"] = (rng.random(1000) < occupied(table.lat)) * rng.gamma(2, 4, 1000)
    run = dpcmpi.fit(table, tmp_path, variable="density", **SHORT)
    assert run.summary["transform"]["name"] == "log"
    assert (run.summary["n_used"], run.summary["dropped"]) == (1000, {})
    assert run.rows.outlier_probability[run.rows.value == 0].max() < 0.5
    mapped = run.atlas.climatology.mean(["month", "lon"])
    truth = 8 * occupied(mapped.lat)
    assert float(mapped.mean()) == pytest.approx(float(truth.mean()), rel=0.15)
    np.testing.assert_allclose(mapped, truth, rtol=0.3)
    predicted = run.predict(stations(200, rng))
    assert predicted["mean"].mean() == pytest.approx(8 * occupied(predicted.lat).mean(), rel=0.15)
    assert (predicted["median"] < predicted["mean"]).all()
    assert predicted.lower.min() == 0
    assert run.atlas.climatology_lower.min() >= 0


def nitrate(day):
    """The median, which is under the limit all summer."""
    return 0.5 * np.exp(1.2 * np.cos(2 * np.pi * (day - 45) / 365))


@pytest.fixture(scope="module")
def samples():
    table = stations(600, rng := np.random.default_rng(0))
    return table.assign(nitrate=nitrate(table.time.dt.day_of_year) * rng.lognormal(0, SCATTER, 600))


def test_a_detection_limit_does_not_bias_the_maps_upward(samples, tmp_path):
    """How far under the limit the summer lies, the data hardly say."""
    assert (samples.nitrate[samples.time.dt.month == 8] < LIMIT).mean() > 0.9
    table = samples.assign(nitrate=with_limit(samples.nitrate, LIMIT))
    run = dpcmpi.fit(table, tmp_path, variable="nitrate", **SHORT)
    assert (run.summary["n_used"], run.summary["dropped"]) == (600, {})
    truth = nitrate(np.arange(12) * 30.4 + 15.7) * np.exp(SCATTER**2 / 2)
    ratio = run.atlas.climatology.mean(["lat", "lon"]).values / truth
    assert ratio.max() < 1.25
    assert ratio[truth > LIMIT].min() > 0.75
    assert run.atlas.climatology_lower.min() >= 0


def test_a_column_of_flags_gives_the_model_the_same_bounds(samples):
    def records(table, **options):
        options, alone = FitOptions.parse(options | {"variable": "nitrate"}), Communicator()
        return prepare(read_share(table, options, alone), options, alone)[1]

    faint, values = samples.nitrate < LIMIT, with_limit(samples.nitrate.clip(lower=LIMIT), 0)
    flagged = records(samples.assign(nitrate=values, faint=1 * faint), below_limit="faint")
    written = records(samples.assign(nitrate=with_limit(samples.nitrate, LIMIT)))
    assert -flagged.bound.sum() == faint.sum()
    np.testing.assert_equal(flagged, written)


def test_a_sensor_at_the_top_of_its_range_does_not_bias_them_downward(tmp_path):
    """With no logarithm. Most of the southmost quarter reads >19."""
    table = stations(500, rng := np.random.default_rng(0))
    values = 18 - 0.5 * (table.lat - 34) + rng.normal(0, 0.5, 500)
    table["temperature"] = np.where(values > 19, ">19", np.char.mod("%.3f", values))
    mapped = dpcmpi.fit(table, tmp_path, **STEADY).atlas.climatology.mean(["month", "lon"])
    np.testing.assert_allclose(mapped, 18 - 0.5 * (mapped.lat - 34), atol=0.25)
