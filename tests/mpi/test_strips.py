"""The draws and maps must not depend on the number of ranks, to the last bit."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.engine.draws import Draws
from dpcmpi.engine.store import ChainStore
from dpcmpi.models.dpc.lattice import spacing
from dpcmpi.models.dpc.lattice.mcmc import assembly, passes
from dpcmpi.parallel import halo
from dpcmpi.parallel.world import alone, world

pytestmark = pytest.mark.mpi

FLORIDA = {"region": (-88, -68, 20, 36), "spacing": 2}
EVERY_TERM = {"kernel": "flexible", "seasonal_drift": True}
CASES = {
    "paper": FLORIDA | {"preset": "paper"},
    "paper at reach 2": FLORIDA | {"preset": "paper", "reach": 2},
    "every term": FLORIDA | EVERY_TERM,
    "every term at reach 2": FLORIDA | EVERY_TERM | {"reach": 2, "spacing": 4},
    "a ring with a pole": {"region": (-180, 180, 50, 90), "spacing": 15},
    "one square": {"region": (-44, -40, 30, 34), "spacing": 4},
    "a chosen spacing": {"region": (-44, -38, 30, 36), "spacing": None},
}


def voyages(region):
    """Three ships that take three readings a day, and some rows from no ship."""
    table = dpcmpi.simulate(n=500, region=region, period=(1961, 1964))
    table["platform"] = np.resize(["Ada", "Bea", "Cyd", None], len(table))
    return pd.concat([table.assign(lon=table.lon + 0.4 * leg) for leg in range(3)])


@pytest.mark.parametrize("case", CASES)
def test_any_number_of_strips_gives_the_run_of_one_process(case, folder, monkeypatch):
    monkeypatch.setattr(spacing, "TRIAL", spacing.TRIAL._replace(warmup=7, draws=4, thin=1))
    ranks, options = (
        world(),
        {"preset": "lattice", "chains": 2, "warmup": 8, "draws": 8} | CASES[case],
    )
    table = voyages(options["region"])
    if ranks.is_root:
        with alone():
            dpcmpi.fit(table, folder / "alone", **options)
    ranks.any(False)
    expected = dpcmpi.open_run(folder / "alone")
    for strips in range(1, ranks.size + 1):
        run = dpcmpi.fit(table, folder / str(strips), strips=strips, **options)
        assert run.summary["strips"] == strips
        if strips % ranks.size == ranks.rank:
            for ours, theirs in zip(
                *(Draws.of(r.folder).fields() for r in (run, expected)), strict=True
            ):
                np.testing.assert_equal(ours, theirs)
            xr.testing.assert_identical(run.posterior, expected.posterior)
            xr.testing.assert_identical(run.atlas, expected.atlas)
            pd.testing.assert_frame_equal(run.rows, expected.rows, check_exact=True)
            for key in ("assessment", "choices"):
                assert run.summary[key] == expected.summary[key]


def test_windows_of_months_and_pieces_of_rows_change_no_draw(folder, monkeypatch):
    options = {"preset": "lattice", "chains": 2, "warmup": 6, "draws": 4} | FLORIDA
    table, strips = voyages(options["region"]), world().size
    whole = dpcmpi.fit(table, folder / "whole", strips=strips, **options)
    monkeypatch.setattr(assembly, "WINDOW_BYTES", 40_000 // strips)
    monkeypatch.setattr(halo, "PIECE_BYTES", 5_000)
    windows, reduce_cells = set(), passes.reduce_cells
    monkeypatch.setattr(
        passes, "reduce_cells", lambda *given: (windows.add(given[3]), reduce_cells(*given))
    )
    parted = dpcmpi.fit(table, folder / "parted", strips=strips, **options)
    assert len(windows) > 2
    assert 48 % sorted(windows)[1], "the last window should be a short one"
    xr.testing.assert_identical(parted.posterior, whole.posterior)
    xr.testing.assert_identical(parted.atlas, whole.atlas)
    for chain in range(2):
        ours, theirs = (ChainStore(r.folder, chain).latest(math.inf) for r in (parted, whole))
        np.testing.assert_equal(ours.state, theirs.state)
