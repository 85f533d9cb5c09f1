"""Print the tables of docs/mrf.md: our figures beside Lavine and Lozier's.

python scripts/reproduce_mrf.py FOLDER [PART...]

FOLDER holds hydro_24n.csv.gz and hydro_med.csv.gz.
"""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpcmpi
from dpcmpi.results.arrays import load_arrays

TRANSECT = {
    "period": (1946, 1985),
    "bins": (10, 15, 20),
    "nu": (0.2, 0.7, 5e-6),
    "transect": 24.5,
    "contrast": (1957, 1981),
}
SURFACES = {"1000 dbar": {"pressure": 1000}, "sigma_1 32.0": {"isopycnal": 32.0}}
MODELS = {
    "the paper's nu": {},
    "the paper's nu, with period levels": {"period_levels": True},
    "default nu": {"nu": None},
}


@contextlib.contextmanager
def fitted(source: Any, **options: Any) -> Iterator[dpcmpi.Run]:
    with tempfile.TemporaryDirectory() as folder:
        yield dpcmpi.mrf(source, folder, **options)


def spelled(contrast: dict[str, float]) -> str:
    return "{mean:+.3f} ± {sd:.3f}, P {prob_positive:.2f}, R-hat {rhat:.3f}".format(**contrast)


def plain_averages(run: dpcmpi.Run) -> str:
    """The mean change of the 5 degree boxes at 24-25N that both years sampled."""
    arrays = load_arrays(run.folder / "model.h5")
    rows = pd.DataFrame({key: arrays[f"observed_{key}"] for key in ("lon", "lat", "year", "value")})
    rows = rows[rows["lat"].between(24, 25)]
    means = rows.groupby([rows["year"] // 1, rows["lon"] // 5])["value"].mean()
    change = (means[1981] - means[1957]).dropna()
    return f"{change.mean():+.3f} ± {change.sem():.3f}"


def transect(folder: Path) -> None:
    """The paper: +0.19 with P 0.93 at 1000 m; 0.0 with P 0.46 on the isopycnal."""
    for surface, level in SURFACES.items():
        for model, changes in MODELS.items():
            with fitted(folder / "hydro_24n.csv.gz", **level, **TRANSECT | changes) as run:
                summary, plain = run.summary, plain_averages(run)
            sigma = summary["parameters"]["sigma_data"]["mean"]
            about = f"nu {summary['nu']}, sigma {sigma:.2f}, {summary['draws']} draws"
            print(f"{surface}, {model}: {spelled(summary['contrast'])} ({about})")
        print(f"{surface}, {summary['n_used']} stations, plain averages: {plain}")
        for name, check in summary["local_regression"].items():
            print(
                f"{surface}, locally {name}:", "{mean:+.3f} ± {se:.3f}".format(**check["contrast"])
            )


def sensitivity(folder: Path) -> None:
    """The paper's Figure 15: little sign of warming on the isopycnal, whatever nu and the bins."""
    asked = {"isopycnal": 32.0, "sensitivity": True, "period_levels": True}
    with fitted(folder / "hydro_24n.csv.gz", **asked, **TRANSECT) as run:
        for row in run.summary["sensitivity"]:
            print(f"{row['variant']}: {spelled(row['contrast'])}")
        print(f"without the end bins: {spelled(run.summary['contrasts']['transect_interior'])}")


def tongue(folder: Path) -> None:
    """The paper: a ridge from 11 C down to 8.5 or 9; loess residuals of 0.410 and 0.404."""
    with fitted(folder / "hydro_med.csv.gz", isopycnal=32.0) as run:
        summary, climatology = run.summary, run.atlas["climatology"].dropna("lon", how="all")
        print({key: summary[key] for key in ("n_used", "bins", "nu", "converged", "residuals")})
        print(f"median sd of the climatology: {float(run.atlas['climatology_sd'].median()):.2f}")
        for name, check in summary["local_regression"].items():
            print(f"locally {name}: residual sd {check['residual_sd']:.3f}")
        ridge = {"lat": climatology.idxmax("lat"), "warmest": climatology.max("lat")}
        print(pd.DataFrame({name: each.to_series() for name, each in ridge.items()}).round(2))


def validation(folder: Path, folds: int = 4) -> None:
    """Held-out RMSE and CRPS, with whole months, and so most of a cruise, left out together."""
    for surface, level in SURFACES.items():
        data = dpcmpi.read(folder / "hydro_24n.csv.gz", period=TRANSECT["period"], **level).frame
        data = data[["lon", "lat", "time", "temperature"]]
        month = pd.factorize(data["time"].dt.to_period("M"))[0]
        fold = np.random.default_rng(0).permutation(month.max() + 1)[month] % folds
        short = {"region": (-78, -14, 20, 30), "chains": 1, "warmup": 200, "draws": 100, "thin": 5}
        for model, changes in MODELS.items():
            scores = []
            for out in (fold == number for number in range(folds)):
                with fitted(data[~out], **short, **TRANSECT | changes) as run:
                    scores.append(run.score(data[out]))
            table = pd.DataFrame(scores).eval("squared = rmse ** 2")
            columns = table[["squared", "crps", "coverage95"]]
            squared, crps, coverage = np.average(columns, axis=0, weights=table["n"])
            print(f"{surface}, {model}: {squared**0.5:.3f} / {crps:.3f} / {coverage:.2f}")


def speed(folder: Path) -> None:
    """The paper's chain of 60,000 sweeps, which took 3 to 4 days."""
    length = {"chains": 1, "warmup": 10_000, "draws": 5000, "thin": 10}
    began = time.process_time()
    with fitted(folder / "hydro_24n.csv.gz", pressure=1000, **TRANSECT, **length) as run:
        print(f"{time.process_time() - began:.0f} CPU s in all; {spelled(run.summary['contrast'])}")


def main() -> None:
    parts = {part.__name__: part for part in (transect, sensitivity, tongue, validation, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        print(f"\n{name}. {parts[name].__doc__}")
        parts[name](arguments.folder)


if __name__ == "__main__":
    main()
