import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dpcmpi import InputError
from tests.geo.test_areas import box

WEST, EAST = (-66, -62, 33, 37), (-60, -56, 33, 37)


def feature(name, *rings):
    return {"properties": {"NAME": name}, "geometry": {"type": "Polygon", "coordinates": rings}}


def test_a_season_crosses_the_new_year(tiny):
    monthly = tiny.area_mean(anomaly=True)["mean"]
    winters = tiny.area_mean(annual=True, anomaly=True, months="12,1,2")["mean"]
    expected = [monthly.sel(time=slice(f"{y - 1}-12", f"{y}-02")).mean() for y in range(1982, 1986)]
    assert winters["year"].values.tolist() == [1982, 1983, 1984, 1985]
    np.testing.assert_allclose(winters, expected, atol=1e-5)
    change = tiny.difference((1981, 1982), (1984, 1984), months="12,1,2")["area_mean"]
    np.testing.assert_allclose(change, expected[2] - expected[0], atol=1e-4)
    within = tiny.area_mean(annual=True, anomaly=True, months="1,2,12")["mean"]
    np.testing.assert_allclose(within[0], monthly[[0, 1, 11]].mean(), atol=1e-5)
    with pytest.raises(InputError, match="season of 1981 begins before the run"):
        tiny.difference((1981, 1981), (1984, 1984), months="12,1,2")


def test_named_polygons_give_what_their_boxes_do(tiny, tmp_path, command, caplog):
    features = [feature("=west", box(*WEST)), feature("east", box(*EAST))]
    features += [feature("far", box(0, 1, 0, 1))]
    (path := tmp_path / "zones.geojson").write_text(json.dumps({"features": features}))
    found = tiny.area_mean(polygon=path, annual=True, out=tmp_path / "zones.nc")
    for name, region in (("=west", WEST), ("east", EAST)):
        expected = tiny.area_mean(region=region, annual=True)
        xr.testing.assert_allclose(found.sel(area=name, drop=True), expected, atol=1e-4)
    assert "'far' has no sea" in caplog.text
    assert xr.load_dataset(tmp_path / "zones.nc")["area"].values.tolist() == ["=west", "east"]
    words = ["area-mean", tiny.path, "--polygon", path, "--annual", "-o", tmp_path / "zones.csv"]
    assert json.loads(command(*words, "--json"))["area"] == ["=west"] * 5 + ["east"] * 5
    assert pd.read_csv(tmp_path / "zones.csv")["area"].tolist() == ["'=west"] * 5 + ["east"] * 5
    assert command("area-mean", tiny.path, "--region", path, "--annual") == command(*words[:5])


def test_a_mask_gives_what_its_box_does(tiny, tmp_path):
    lon, lat = xr.broadcast(tiny.atlas["lon"], tiny.atlas["lat"])
    inside = (lon > WEST[0]) & (lon < WEST[1]) & (lat > WEST[2]) & (lat < WEST[3])
    inside.astype("i1").drop_attrs().rename("bank").to_netcdf(tmp_path / "mask.nc")
    found = tiny.area_mean(mask=tmp_path / "mask.nc")
    xr.testing.assert_allclose(found, tiny.area_mean(region=WEST), atol=1e-4)
    with pytest.raises(InputError, match="only one of"):
        tiny.area_mean(mask=tmp_path / "mask.nc", region=WEST)
