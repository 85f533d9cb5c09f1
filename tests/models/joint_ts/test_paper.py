import pytest

import dpcmpi
from scripts.reproduce_joint_ts import PAPER, cross_validated, inside

pytestmark = pytest.mark.long


@pytest.mark.parametrize("layer", PAPER)
def test_reproduces_the_papers_tables(shared, tmp_path, layer):
    data = shared / "data" / f"argo2003_{layer}.csv"
    summary = dpcmpi.joint_ts(data, tmp_path, layer=layer, resolution=4).summary
    assert summary["converged"]
    for name, (mean, lower, upper) in PAPER[layer].items():
        ours = summary["parameters"][name]["mean"]
        if name in ("sigma_temperature", "sigma_salinity"):
            assert ours == pytest.approx(float(mean), rel=0.03)
        elif layer != "mid" and name != "sigma_latent":
            assert inside(ours, lower, upper), name
    scores = summary["validation"]
    assert scores["temperature"]["n"] == 250
    if layer == "mid":  # its coverage is too near the bound to be judged on 250 rows
        scores = cross_validated(data, 5, layer=layer)
    for variable in ("temperature", "salinity"):
        assert 0.92 <= scores[variable]["coverage95"] <= 0.98


def test_searched_rates_beat_the_papers_on_surface_salinity(shared):
    data = shared / "data" / "argo2003_surface.csv"
    paper, searched = (
        cross_validated(data, 2, layer="surface", search=search) for search in (False, True)
    )
    assert searched["salinity"]["rmse"] < 0.85 * paper["salinity"]["rmse"]
