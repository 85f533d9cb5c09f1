import pytest

import dpcmpi
from scripts.reproduce_mrf import TRANSECT

pytestmark = pytest.mark.long

SHORT = {"chains": 2, "warmup": 500, "draws": 100, "thin": 15}


def contrast(shared, out, **options):
    data = shared / "data" / "hydro_24n.csv.gz"
    return dpcmpi.mrf(data, out, **TRANSECT | SHORT | options).summary["contrast"]


@pytest.mark.parametrize("changes", [{"period_levels": True}, {"nu": None}], ids=["levels", "nu"])
def test_1000_dbar_warmed_and_the_isopycnal_much_less(shared, tmp_path, changes):
    isobar = contrast(shared, tmp_path / "isobar", pressure=1000, **changes)
    isopycnal = contrast(shared, tmp_path / "isopycnal", isopycnal=32.0, **changes)
    assert isobar["mean"] == pytest.approx(0.145, abs=0.064)  # plain box averages, and their error
    assert isobar["prob_positive"] > 0.9
    assert abs(isopycnal["mean"]) < isobar["mean"] / 2


def test_the_mediterranean_tongue_runs_west_from_portugal(shared, tmp_path):
    run = dpcmpi.mrf(shared / "data" / "hydro_med.csv.gz", tmp_path, isopycnal=32.0, **SHORT)
    offshore = run.atlas["climatology"].sel(lon=slice(-30, -10))
    ridge, latitude = offshore.max("lat"), offshore.idxmax("lat")
    assert ((latitude > 34) & (latitude < 41)).all()
    assert ridge[-1] > 10.5 > 9.5 > ridge[0]
    prominence = ridge - offshore.isel(lat=[0, -1]).max("lat")
    assert prominence[-1] > 0.2 > prominence[0]  # the tongue fades westwards
