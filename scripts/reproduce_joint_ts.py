"""Print the tables of docs/joint-ts.md: our figures beside Sahu and Challenor's.

python scripts/reproduce_joint_ts.py FOLDER

FOLDER holds argo2003_surface.csv, argo2003_mid.csv and argo2003_deep.csv.
"""

import argparse
import tempfile
import time
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpcmpi

# Tables 3 to 8, with the digits as printed: a term, its mean, and its 95% interval.
_TABLES = {
    ("surface", "temperature"): """
        intercept 23.043 21.547 24.538; latitude -0.152 -0.179 -0.134;
        longitude -0.439 -0.463 -0.407; interaction 0.011 0.010 0.011; feb -1.353 -2.618 -0.255;
        mar -1.777 -2.909 -0.850; apr -1.636 -2.768 -0.712; may -0.841 -1.985 0.085;
        jun 0.870 -0.279 1.795; jul 2.744 1.582 3.666; aug 4.137 2.996 5.053;
        sep 4.086 2.953 4.992; oct 2.870 1.728 3.787; nov 1.072 -0.088 1.998;
        dec -0.053 -1.189 0.873; sigma_temperature 1.699 1.649 1.752;
        sigma_latent 0.847 0.404 1.907""",
    ("surface", "salinity"): """
        intercept 35.982 35.707 36.316; latitude -0.004 -0.010 0.002;
        longitude -0.001 -0.011 0.013; interaction 0.001 0.0000 0.0006; feb -0.021 -0.287 0.198;
        mar -0.082 -0.311 0.076; apr -0.083 -0.315 0.073; may -0.173 -0.406 -0.020;
        jun -0.358 -0.600 -0.202; jul -0.592 -0.838 -0.435; aug -0.789 -1.039 -0.636;
        sep -0.837 -1.088 -0.685; oct -0.701 -0.943 -0.548; nov -0.448 -0.689 -0.292;
        dec -0.313 -0.543 -0.161; temperature -0.011 -0.024 0.004;
        temperature_squared 0.004 0.0034 0.0044; sigma_salinity 0.355 0.344 0.366""",
    ("mid", "temperature"): """
        intercept 23.357 21.873 25.997; latitude -0.160 -0.209 -0.133;
        longitude -0.429 -0.465 -0.364; interaction 0.011 0.009 0.012;
        sigma_temperature 1.795 1.746 1.845; sigma_latent 0.938 0.459 1.711""",
    ("mid", "salinity"): """
        intercept 35.128 35.037 35.185; latitude -0.0011 -0.002 0.0001;
        longitude 0.004 0.0026 0.0051; temperature -0.040 -0.047 -0.019;
        temperature_squared 0.0076 0.007 0.008; sigma_salinity 0.052 0.051 0.054""",
    ("deep", "temperature"): """
        intercept 15.228 15.000 15.471; latitude -0.120 -0.124 -0.116; longitude 0.119 0.115 0.124;
        sigma_temperature 1.147 1.115 1.180; sigma_latent 0.665 0.404 1.135""",
    ("deep", "salinity"): """
        intercept 34.931 34.823 34.990; latitude 0.002 0.0018 0.003; longitude 0.003 0.0026 0.0036;
        temperature -0.065 -0.074 -0.048; temperature_squared 0.015 0.014 0.016;
        sigma_salinity 0.067 0.065 0.069""",
}
PAPER: dict[str, dict[str, list[str]]] = {}
for (_layer, _variable), _table in _TABLES.items():
    for _term, *_figures in map(str.split, _table.split(";")):
        _name = _term if _term.startswith("sigma") else f"{_variable}[{_term}]"
        PAPER.setdefault(_layer, {})[_name] = _figures
COVERAGE = {"surface": (0.94, 0.97), "mid": (0.92, 0.94), "deep": (0.95, 0.97)}


def inside(value: float, lower: str, upper: str) -> bool:
    """Whether a value, rounded as each bound is printed, lies between them."""
    low, high = Decimal(lower), Decimal(upper)
    return Decimal(value).quantize(low) >= low and Decimal(value).quantize(high) <= high


def cross_validated(path: Path, folds: int, **options: Any) -> dict[str, dict[str, float]]:
    """Scores of every row by whole fits, so that no search sees the rows it is scored on."""
    data, scores = pd.read_csv(path), []
    fold = np.random.default_rng(1).permutation(len(data)) % folds
    quick = {"chains": 1, "draws": 200, "holdout": 0, "resolution": 5, "map_every": 365}
    for out in (fold == number for number in range(folds)):
        with tempfile.TemporaryDirectory() as folder:
            run = dpcmpi.joint_ts(data[~out], folder, region=(-50, -10, 20, 60), **quick, **options)
            blind = data[out].drop(columns="temperature")
            scores.append(
                {
                    "temperature": run.score(data[out]),
                    "salinity": run.score(data[out], variable="salinity"),
                    "salinity without temperature": run.score(blind, variable="salinity"),
                }
            )
    return {
        case: {
            "rmse": float(np.sqrt(np.mean([each[case]["rmse"] ** 2 for each in scores]))),
            "coverage95": float(np.mean([each[case]["coverage95"] for each in scores])),
        }
        for case in scores[0]
    }


def print_coverage_by_place(run: dpcmpi.Run, path: Path) -> None:
    """Of the fitted temperatures, in the Gulf Stream's extension and outside it."""
    rows = run.predict(pd.read_csv(path))
    rows["covered"] = rows["temperature"].between(rows["lower"], rows["upper"])
    rows["square"] = (rows["temperature"] - rows["mean"]) ** 2
    stream = (rows["lon"] < -40) & rows["lat"].between(30, 50)
    for name, part in {"50-40W, 30-50N": rows[stream], "elsewhere": rows[~stream]}.items():
        rmse, coverage = part["square"].mean() ** 0.5, part["covered"].mean()
        print(f"{name}: {len(part)} rows, RMSE {rmse:.2f}, coverage {coverage:.3f}")


def print_layer(path: Path, layer: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        run = dpcmpi.joint_ts(path, folder, layer=layer)
        summary, maps, seconds = run.summary, run.summary["maps"], time.process_time() - began
        print(f"\n{layer}: {summary['n_used']} rows, dropped {summary['dropped']}, {seconds:.0f} s")
        print_coverage_by_place(run, path)
    print(f"R-hat {maps['rhat_p95']:.3f}, effective sample size {maps['ess_p05']:.0f}")
    for variable, paper in zip(("temperature", "salinity"), COVERAGE[layer], strict=True):
        print(f"{variable} coverage {summary['validation'][variable]['coverage95']} ({paper})")
    print("\n| parameter | ours | paper | its interval | inside |\n|---|---|---|---|---|")
    for name, (mean, lower, upper) in PAPER[layer].items():
        ours = summary["parameters"][name]["mean"]
        verdict = "yes" if inside(ours, lower, upper) else "no"
        print(f"| {name} | {ours:.4g} | {mean} | {lower} to {upper} | {verdict} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for layer in PAPER:
        print_layer(folder / f"argo2003_{layer}.csv", layer)
    print("\n| 5-fold | decay rates | RMSE | coverage |\n|---|---|---|---|")
    for layer, search in (("surface", False), ("surface", True), ("mid", False)):
        scores = cross_validated(folder / f"argo2003_{layer}.csv", 5, layer=layer, search=search)
        rates = "searched" if search else "paper"
        for case, each in scores.items():
            print(f"| {layer} {case} | {rates} | {each['rmse']:.3f} | {each['coverage95']:.3f} |")


if __name__ == "__main__":
    main()
