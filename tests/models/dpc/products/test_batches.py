"""Products must not depend on how a model batches its draws, or on the size of their blocks."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.lattice.fitted import FittedLattice
from dpcmpi.models.dpc.products.offsets import daily_table, platform_table
from dpcmpi.models.dpc.validation.assessment import CRITERIA, assess
from dpcmpi.parallel.communicator import Communicator


def rebatched(draws):
    """Seven at a time, which leaves a short last batch, and with the draws last in memory."""
    while group := list(itertools.islice(draws, 7)):
        parts = (
            np.concatenate([np.atleast_2d(p) for p in each]) for each in zip(*group, strict=True)
        )
        yield type(group[0])(*map(np.asfortranarray, parts))


class InSevens(FittedLattice):
    batch = 7

    def field_draws(self, *places, **how):
        return rebatched(super().field_draws(*places, **how))

    def row_draws(self, rows, **how):
        return rebatched(super().row_draws(rows, **how))

    def offset_draws(self, days):
        return rebatched(super().offset_draws(days))


@pytest.fixture
def use_sevens(tiny, monkeypatch):
    def use():
        one = samplers.load(tiny.folder)
        seven = InSevens(**{f.name: getattr(one, f.name) for f in dataclasses.fields(one)})
        monkeypatch.setattr(samplers, "load", lambda _: seven)
        monkeypatch.setattr("dpcmpi.models.dpc.products.maps.BLOCK_BYTES", 500_000)
        return seven

    return use


@pytest.mark.parametrize(
    "product",
    [
        lambda run: run.remap(base_period=(1982, 1984)),
        lambda run: run.ensemble(members=10, period=(1983, 1983)),
        lambda run: run.difference((1981, 1982), (1985, 1985)),
        lambda run: run.area_mean(anomaly=True),
        lambda run: run.predict(run.path.parent / "casts.csv")[["mean", "sd", "upper"]].to_xarray(),
    ],
    ids=["remap", "ensemble", "difference", "area mean", "predict"],
)
def test_a_product_is_the_same_in_batches(tiny, use_sevens, product):
    singly = product(tiny)
    use_sevens()
    xr.testing.assert_allclose(product(tiny), singly, rtol=1e-6, atol=1e-6)


def test_the_assessment_and_the_offsets_are_the_same_in_batches(tiny, use_sevens):
    whole, seven = samplers.load(tiny.folder), use_sevens()
    pd.testing.assert_frame_equal(daily_table(seven, slice(None)), daily_table(whole, slice(None)))
    pd.testing.assert_frame_equal(platform_table(seven), platform_table(whole))
    observations = dpcmpi.read(tiny.path.parent / "casts.csv")
    found, rows = assess(seven, observations, tiny.options, Communicator())
    for name in CRITERIA:
        assert found[name] == pytest.approx(tiny.summary["assessment"][name], rel=1e-6)
    columns = ["fitted", "theta", "offset", "p_value", "outlier_probability"]
    np.testing.assert_allclose(rows[columns], tiny.rows[columns], atol=1e-5)
