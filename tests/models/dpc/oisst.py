"""An atlas against a real ocean that is known everywhere: daily OISST."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi import Run
from dpcmpi.geo.distance import KM_PER_DEGREE

REGION = (-77, -65, 35, 45)
NEAR_ROWS, NEAR_CELLS = 20, 5
"""A cell is near the data if the square of so many cells about it holds so many rows."""


class Score(NamedTuple):
    rmse: float
    coverage: float
    """The share of the truth within 1.96 sds."""


def _monthly(path: Path) -> xr.DataArray:
    monthly = xr.load_dataset(path).temperature
    return monthly.assign_coords(lon=(monthly.lon + 180) % 360 - 180)


def _truth(path: Path) -> xr.Dataset:
    monthly = _monthly(path)
    climatology = monthly.groupby("time.month").mean()
    anomaly = (monthly.groupby("time.month") - climatology).drop_vars(["month", "time"])
    decades = xr.DataArray(np.arange(anomaly.time.size) / 120, dims="time")
    trend = xr.cov(anomaly, decades, "time") / decades.var(ddof=1)
    return xr.Dataset(
        {"climatology": climatology, "anomaly": anomaly, "trend": trend, "field_trend": trend}
    )


def _near(truth: xr.Dataset, rows: pd.DataFrame) -> xr.DataArray:
    step = float(truth.lat[1] - truth.lat[0])
    edges = [
        np.append(truth[axis] - step / 2, truth[axis][-1] + step / 2) for axis in ("lat", "lon")
    ]
    counts = truth.trend.copy(data=np.histogram2d(rows.lat, rows.lon, edges)[0])
    squares = counts.rolling(lat=NEAR_CELLS, lon=NEAR_CELLS, center=True, min_periods=1)
    return squares.sum() >= NEAR_ROWS


def scores(atlas: xr.Dataset, truth_file: Path, source: Path) -> dict[str, Score]:
    """Of each map, near the rows of `source` and far from them."""
    truth, found = _truth(truth_file), {}
    near, grid = _near(truth, pd.read_csv(source)), {"lon": truth.lon, "lat": truth.lat}
    supported = atlas.supported.interp(grid, method="nearest") == 1
    for key, true in truth.items():
        mean, sd = (atlas[each].interp(grid) for each in (key, f"{key}_sd"))
        error, parts = mean - true.values, {"near": near, "far": ~near}
        for part, cells in (
            parts | {"supported": supported} if key == "climatology" else parts
        ).items():
            if count := int((kept := error.where(cells)).count()):
                covered = float((abs(kept) <= 1.96 * sd).sum()) / count
                found[f"{key}, {part}"] = Score(float((kept**2).mean()) ** 0.5, covered)
    return found


def thresholds(run: Run, truth_file: Path, above: float = 20) -> dict[str, float]:
    """Over the truth's cells that are supported in each calendar month.

    `area_coverage` is the share of months whose interval holds the true area above a value.
    `probability_error` is the largest gap between the mean exceedance probability and the
    frequency of exceeding, over the ten tenths of the probability.
    """
    truth = _monthly(truth_file)
    step, grid = float(truth.lat[1] - truth.lat[0]), {"lon": truth.lon, "lat": truth.lat}
    area = ((step * KM_PER_DEGREE) ** 2 * np.cos(np.radians(truth.lat))).round()
    supported = run.atlas.supported.interp(grid, method="nearest") == 1
    chance = run.exceedance(above=above, resolution=step).probability.interp(grid, method="nearest")
    covered, pairs = [], []
    for month, true in truth.groupby("time.month"):
        kept = supported.sel(month=month, drop=True) & true.notnull().all("time")
        cells = area.where(kept).to_dataframe("area_km2").dropna().reset_index()
        found = run.total(grid=cells, above=above, months=month)
        true_area = ((true > above) * area).where(kept).sum(("lat", "lon")).values
        covered.append((found.lower.values <= true_area) & (true_area <= found.upper.values))
        stated = chance.values[month - 1 :: 12, kept.values].ravel()
        happened = true.values[:, kept.values].ravel() > above
        pairs.append(pd.DataFrame({"stated": stated, "happened": happened}).dropna())
    table = pd.concat(pairs)
    tenths = table.groupby((10 * table.stated).astype(int).clip(upper=9)).mean()
    return {
        "area_coverage": float(np.mean(covered)),
        "probability_error": float((tenths.stated - tenths.happened).abs().max()),
    }
