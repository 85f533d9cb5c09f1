"""Whole analyses: their time, and their scores on data that they were not shown."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dpcmpi
from benchmarks.harness import COSTS, Bench, output_of, peer_command
from dpcmpi.results.scores import Prediction, score

BUMP_SPACING = {"ecomon": 0.5, "navy": 4.0}
PAPER_SPACING = {"ecomon": 1.0, "navy": 4.0}
TERM_SETTINGS = {
    "ecomon": {"spacing": 0.5, "blocks": "days"},
    "navy": {"spacing": 4, "blocks": "platform-months"},
}
HELD_OUT: dict[str, dict[str, Any]] = {
    "ecomon": {},
    "navy": {},
    "tampa": {"variable": "salinity"},
    "heaton": {"variable": "value", "mask": "none", "max_inland": 3000},
}
LAYER_SETTINGS: dict[str, dict[str, Any]] = {
    "ecomon": {"period": (2012, 2021), "blocks": "days"},
    "navy": {"region": (-30, 0, 30, 50), "period": (1938, 1942), "blocks": "platform-months"},
}
SWITCHES = ("seasons", "anomalies", "daily_offsets", "platform_offsets", "outliers", "barriers")
VARIANTS = {
    "lattice": {},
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


def picture(run: dpcmpi.Run, path: Path) -> None:
    """The README's."""
    figure = Figure((8.6, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    run.plot.climatology(left, month=8)
    run.plot.climatology_sd(right, month=8)
    figure.savefig(path)


def atlases(bench: Bench) -> dict[str, Any]:
    """The default model from start to report."""
    found, brief = {}, {"period": (2017, 2021), "warmup": 2, "draws": 4}
    bench.atlas(bench.split("ecomon")[0], "compile", brief)  # fills numba's cache
    for name, options in bench.chosen(HELD_OUT):
        train, test = bench.split(name)
        run, cost = bench.atlas(train, name, options)
        found[name] = cost | run.score(test)
        if name == "ecomon":
            picture(run, bench.work / "ecomon.png")
        if name == "navy":
            found[name]["distance_from_woa"] = distance_from_woa(bench, run.atlas)
    return found


def presets(bench: Bench) -> dict[str, Any]:
    """The single lattice, the paper's model and objmap's default, on the same sets."""
    found = {}
    for name, spacing in bench.chosen(PAPER_SPACING):
        train, test = bench.split(name)
        for preset, more in (("lattice", {}), ("paper", {"spacing": spacing})):
            run, cost = bench.atlas(train, f"{name}-{preset}", {"preset": preset} | more)
            found[f"{name} {preset}"] = cost | run.score(test)
        began = time.perf_counter()
        quick = dpcmpi.objmap(train, bench.work / f"{name}-objmap", force=True)
        found[f"{name} objmap"] = {"wall": time.perf_counter() - began} | quick.score(test)
    return found


def seabed(bench: Bench) -> dict[str, Any]:
    """Bottom temperature and a copepod, with the sea bed; and chlorophyll, with its bounds."""
    bed, found = {"bathymetry": str(bench.data / "etopo1_6min.nc")}, {}
    limit = {"below_limit": "chlorophyll_below_limit"}
    for name, (source, options) in bench.chosen(
        {
            "bottom": ("ecomon_bottom", bed | {"variable": "temperature"}),
            "calanus": ("ecomon_calanus", bed | {"variable": "calanus"}),
            "chlorophyll": ("tampa", limit | {"variable": "chlorophyll"}),
        }
    ):
        train, test = bench.split(source)
        run, cost = bench.atlas(train, name, options)
        rows = run.predict(test).dropna(subset=["mean", options["variable"]])
        observed = rows[options["variable"]].astype(float)
        found[name] = cost | run.score(test)
        found[name] |= {
            "transform": run.summary["transform"],
            "mean_over_observed": rows["mean"].mean() / observed.mean(),
            "least_bound": min(rows["lower"].min(), float(run.atlas.climatology_lower.min())),
        }
    return found


def globe(bench: Bench) -> dict[str, Any]:
    """All the ships' logs, whose few Arctic rows include mislocated tropical ones."""
    run, found = bench.atlas(bench.data / "navy_global.csv.gz", "globe", {})
    arctic = run.atlas.sel(lat=slice(72, 90))
    return found | {
        "arctic_mean": float(arctic.climatology.mean()),
        "arctic_supported": float(arctic.supported.mean()),
        "warmest_supported": float(arctic.climatology.where(arctic.supported == 1).max()),
    }


def gpboost_on(bench: Bench, name: str, ships: bool) -> dict[str, Any]:
    out, flags = bench.work / "gpboost.npy", (BUMP_SPACING[name], int(ships))
    facts = output_of(peer_command("run_gpboost.py", *bench.split(name), out, *flags))
    observed, mean, sd = np.load(out)
    return facts | score(Prediction.normal(mean, sd), observed)


def gpboost(bench: Bench) -> dict[str, Any]:
    """On all cores, without and with a ship effect."""
    return {
        name + " with ships" * ships: gpboost_on(bench, name, ships)
        for name, _ in bench.chosen(BUMP_SPACING)
        for ships in (False, True)
    }


def layers(bench: Bench) -> dict[str, Any]:
    """What each term buys the layered model, by cross-validation inside parts of training files."""
    found, length = {}, {"folds": 3, "warmup": 8, "draws": 40}
    for name, settings in bench.chosen(LAYER_SETTINGS):
        train = bench.data / f"{name}_train.csv.gz"
        for off in (None, *SWITCHES):
            scores = dpcmpi.cross_validate(
                train, **settings, **length, **{off: False} if off else {}
            )
            found[f"{name}, no {off}" if off else name] = _brief(scores)
    return found


def _brief(scores: dict[str, Any]) -> str:
    return "{rmse:.3f} / {crps:.3f} / {coverage95:.3f}".format(**scores)


def terms(bench: Bench) -> dict[str, Any]:
    """What each term buys the single lattice, by cross-validation inside the training files."""
    found, length = {}, {"preset": "lattice", "folds": 3, "warmup": 80, "draws": 80}
    for name, settings in TERM_SETTINGS.items():
        observations = dpcmpi.read(bench.data / f"{name}_train.csv.gz")
        for label, change in VARIANTS.items():
            scores = dpcmpi.cross_validate(observations, **settings, **length | change)
            found[f"{name}, {label}"] = _brief(scores)
    return found


def errors(atlas: xr.Dataset, truth: xr.Dataset) -> dict[str, Any]:
    """Thirty years of true anomalies have a trend of their own, which `realised_trend` includes."""
    years = truth.anomaly.groupby("time.year").mean()
    realised = 10 * years.polyfit("year", 1).polyfit_coefficients.sel(degree=1)
    true_maps = {name: truth[name] for name in ("climatology", "anomaly", "trend")}
    found = {}
    for label, values in (true_maps | {"realised_trend": realised}).items():
        name = label.removeprefix("realised_")
        error, sd = (atlas[name] - values).values, atlas[f"{name}_sd"].values
        wet = np.isfinite(error)
        found[label] = {
            "rmse": np.sqrt(np.mean(error[wet] ** 2)),
            "sd_of_truth": float(values.std()),
            "coverage95": np.mean(np.abs(error[wet]) < 1.96 * sd[wet]),
        }
    return found


def demo(bench: Bench) -> dict[str, Any]:
    began = time.perf_counter()
    run = dpcmpi.demo(bench.work / "demo", force=True, ranks=bench.ranks)
    cost = {key: run.summary.get(key) for key in COSTS} | {"wall": time.perf_counter() - began}
    return cost | errors(run.atlas, xr.load_dataset(run.path / "truth.nc"))


def _recovery(bench: Bench, name: str, options: dict[str, Any]) -> dict[str, Any]:
    """A fit of the paper's number of simulated rows on two ranks, against their truth."""
    summary = bench.fit(bench.simulated(), name, 2, options | {"resolution": 1})
    kept = {key: summary[key] for key in ("wall", "seconds_per_sweep", "spacing", "draws", "maps")}
    truth = xr.load_dataset(bench.work / "truth.nc")
    return kept | errors(dpcmpi.open_run(bench.work / name).atlas, truth)


def paper_run(bench: Bench) -> dict[str, Any]:
    """The paper's model and its 19,200 sweeps, on two strips."""
    length = {"chains": 1, "warmup": 1200, "draws": 6000, "thin": 3}
    return _recovery(bench, "paper", length | {"preset": "paper", "strips": 2})


def recovery(bench: Bench) -> dict[str, Any]:
    """The single lattice on the same rows, with the paper's knots and with its own choice."""
    cases = {"lattice-4": {"spacing": 4}, "lattice": {}}
    return {
        name: _recovery(bench, name, options | {"preset": "lattice"})
        for name, options in cases.items()
    }
