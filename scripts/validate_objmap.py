"""How `objmap` behaves away from its data: the figures of docs/objmap.md.

python scripts/validate_objmap.py FILE
"""

import argparse
import dataclasses
import os
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

import dpcmpi
from dpcmpi.models.objmap.analysis import Analysis
from dpcmpi.models.objmap.points import Points
from dpcmpi.results.scores import Prediction, score


def fitted(data: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Analysis]]:
    """The default map's sea points, and its analysis with and without the restraint."""
    with tempfile.TemporaryDirectory() as folder:
        run = dpcmpi.objmap(data, folder, resolution=0.5)
        analysis = Analysis.load(run.path / "model.h5", run.options)
        sea = run.atlas["estimate"].isel(time=0).to_dataframe().dropna().reset_index()
    bare = dataclasses.replace(analysis, restraint=None)
    return sea[["lon", "lat"]], {"restrained": analysis, "unrestrained": bare}


def extremes(data: pd.DataFrame) -> None:
    """Over the whole map, in every month of the record."""
    sea, analyses = fitted(data)
    months = pd.date_range(data["time"].min(), data["time"].max(), freq="MS") + pd.Timedelta(
        14, "D"
    )
    targets = Points.of(sea.merge(pd.DataFrame({"time": months}), how="cross"), static=False)
    print(f"data: {data['temperature'].min():.1f} to {data['temperature'].max():.1f}")
    for name, analysis in analyses.items():
        mean, variance, *_ = analysis.estimate(targets)[0]
        print(f"{name}: {mean.min():.1f} to {mean.max():.1f}, sd up to {variance.max() ** 0.5:.1f}")


def withheld(data: pd.DataFrame) -> Iterator[dict[str, object]]:
    """Scores on the outer quarter of the rows on each side, from a fit to the rest."""
    lon, lat = data["lon"], data["lat"]
    for side, along in {"north": lat, "south": -lat, "east": lon, "west": -lon}.items():
        out = along > along.quantile(0.75)
        for name, analysis in fitted(data[~out])[1].items():
            mean, variance, noise, _ = analysis.estimate(Points.of(data[out], static=False))[0]
            prediction = Prediction.normal(mean, np.sqrt(variance + noise))
            yield {"side": side, "guess": name} | score(prediction, data["temperature"][out].values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    os.environ["DPCMPI_NO_REPORT"] = "1"
    data = dpcmpi.read(parser.parse_args().file).frame[["lon", "lat", "time", "temperature"]]
    extremes(data)
    table = pd.DataFrame(withheld(data)).set_index(["guess", "side"]).sort_index()
    print(table[["rmse", "crps", "coverage95"]].round(2))


if __name__ == "__main__":
    main()
