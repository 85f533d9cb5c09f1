"""Whole analyses: their time, and their scores on data that they were not shown."""

import time
from typing import Any

import numpy as np
import xarray as xr

import dpcmpi
from benchmarks.harness import Bench, output_of, peer_command
from dpcmpi.results.scores import Prediction, score

BUMP_SPACING = {"ecomon": 0.5, "navy": 4.0}
TERM_SETTINGS = {
    "ecomon": {"spacing": 0.5, "blocks": "days"},
    "navy": {"spacing": 4, "blocks": "platform-months"},
}
VARIANTS = {
    "default": {},
    "no dates": {"dates": False},
    "no anomalies": {"anomalies": False},
    "no daily offsets": {"daily_offsets": False},
    "no offsets": {"platform_offsets": False},
    "no outliers": {"outliers": False},
    "no barriers": {"barriers": False},
    "flexible kernels": {"kernel": "flexible"},
    "seasonal drift": {"seasonal_drift": True},
    "paper": {"preset": "paper"},
}


def distance_from_woa(bench: Bench, atlas: xr.Dataset) -> float:
    """The median absolute difference of the climatology over 60-16W, 20-58N."""
    (reference,) = xr.load_dataset(bench.data / "woa_surface_2deg.nc").data_vars.values()
    reference = reference.assign_coords(lon=(reference.lon + 180) % 360 - 180).sortby("lon")
    reference = reference.sel(lon=slice(-60, -16), lat=slice(20, 58))
    ours = atlas.climatology.interp(lon=reference.lon, lat=reference.lat)
    return float(np.nanmedian(np.abs(ours.values - reference.values)))


def atlases(bench: Bench) -> dict[str, Any]:
    """The default model on two ranks, from start to report; and objmap's default."""
    found = {}
    for name in BUMP_SPACING:
        train, test = (bench.data / f"{name}_{part}.csv.gz" for part in ("train", "test"))
        summary, run = bench.fit(train, name, 2, {}), dpcmpi.open_run(bench.work / name)
        kept = {key: summary[key] for key in ("wall", "spacing", "draws", "converged", "maps")}
        found[name] = kept | run.score(test)
        if name == "navy":
            found[name]["distance_from_woa"] = distance_from_woa(bench, run.atlas)
        began = time.perf_counter()
        quick = dpcmpi.objmap(train, bench.work / f"{name}-objmap", force=True)
        found[f"{name} objmap"] = {"wall": time.perf_counter() - began} | quick.score(test)
    return found


def gpboost(bench: Bench) -> dict[str, Any]:
    """On all cores, without and with a ship effect."""
    found, out = {}, bench.work / "gpboost.npy"
    for name, spacing in BUMP_SPACING.items():
        files = [bench.data / f"{name}_{part}.csv.gz" for part in ("train", "test")]
        for ships in (0, 1):
            facts = output_of(peer_command("run_gpboost.py", *files, out, spacing, ships))
            observed, mean, sd = np.load(out)
            found[name + " with ships" * ships] = facts | score(
                Prediction.normal(mean, sd), observed
            )
    return found


def terms(bench: Bench) -> dict[str, Any]:
    """What each term buys, by cross-validation inside the training files."""
    found, length = {}, {"folds": 3, "warmup": 80, "draws": 80}
    for name, settings in TERM_SETTINGS.items():
        observations = dpcmpi.read(bench.data / f"{name}_train.csv.gz")
        for label, change in VARIANTS.items():
            scores = dpcmpi.cross_validate(observations, **settings, **length, **change)
            found[f"{name}, {label}"] = "{rmse:.3f} {crps:.3f} {coverage95:.3f}".format(**scores)
    return found


def paper_run(bench: Bench) -> dict[str, Any]:
    """The paper's 19,200 sweeps at its size, on two strips, against the simulated truth."""
    length = {"chains": 1, "warmup": 1200, "draws": 6000, "thin": 3}
    summary = bench.fit(bench.simulated(), "paper", 2, length | {"preset": "paper", "strips": 2})
    atlas, truth = (
        dpcmpi.open_run(bench.work / "paper").atlas,
        xr.load_dataset(bench.work / "truth.nc"),
    )
    found = {key: summary[key] for key in ("wall", "seconds_per_sweep", "megabytes", "maps")}
    for name in ("climatology", "trend", "anomaly"):
        error = (atlas[name] - truth[name]).values
        wet = np.isfinite(error)
        found[name] = {
            "rmse": np.sqrt(np.mean(error[wet] ** 2)),
            "median_error": np.median(np.abs(error[wet])),
            "sd_of_truth": float(truth[name].std()),
            "coverage95": np.mean(np.abs(error[wet]) < 1.96 * atlas[f"{name}_sd"].values[wet]),
        }
    return found
