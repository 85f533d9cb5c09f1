"""One model of the water column against levels that are fitted apart, on CalCOFI's casts."""

from typing import Any

import numpy as np
import pandas as pd

import dpcmpi
from benchmarks.harness import Bench
from dpcmpi.models.dpc import samplers

DEPTHS = (0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 500)
BRIEF = {"warmup": 6, "draws": 16}
CAST = ["lon", "lat", "time"]


def _at(casts: pd.DataFrame, depth: float) -> pd.DataFrame:
    """Each cast's row that is nearest a depth, if within 1 m plus 2% of it."""
    gap = (casts.depth - depth).abs().sort_values(kind="stable")
    return casts.loc[gap.index[gap <= 1 + 0.02 * depth]].drop_duplicates(CAST)


def _against_levels(
    bench: Bench, train: Any, name: str, options: dict[str, Any], depths: tuple[int, ...]
) -> dict[str, Any]:
    test, variable = pd.read_csv(bench.split("calcofi_column")[1]), options["variable"]
    column, found = bench.atlas(train, name, options | {"depths": DEPTHS})
    options = options | {x: getattr(column.options, x) for x in ("region", "period", "resolution")}
    for depth in depths:
        level, cost = bench.atlas(train, f"{name}-{depth}", options | {"depth": depth})
        found["wall_of_levels"] = found.get("wall_of_levels", 0) + cost["wall"]
        rows = _at(test, depth)
        rows = rows[level.predict(rows.assign(depth=depth))["mean"].notna().to_numpy()]
        apart, together = level.score(rows.assign(depth=depth)), column.score(rows)
        found[f"{depth} m"] = {
            "n": together["n"],
            "crps": together["crps"],
            "crps_ratio": together["crps"] / apart["crps"],
            "coverage95": together["coverage95"],
            "level_coverage95": apart["coverage95"],
        }
    return found | {"layer_coverage95": _layer_coverage(column, test, variable)}


def _layer_coverage(run: dpcmpi.Run, test: pd.DataFrame, variable: str) -> float:
    """Of each held-out cast's mean over 0-200 m, by the trapezoid rule over its own rows."""
    rows = test[test.depth <= 205].sort_values([*CAST, "depth"])
    depth = rows.groupby(CAST).depth
    rows = rows[(depth.transform("min") <= 5) & (depth.transform("max") >= 195)]
    rows = rows.assign(
        time=pd.to_datetime(rows.time, format="ISO8601", utc=True).dt.tz_convert(None)
    )
    casts, fitted = rows.groupby(CAST), samplers.load(run.folder)
    below, above = (casts.depth.shift(k).fillna(rows.depth) for k in (-1, 1))
    cast, weight = casts.ngroup().to_numpy(), (below - above).to_numpy()
    weight = weight / np.bincount(cast, weight)[cast]
    means, noise = [], []
    for batch in fitted.row_draws(fitted.coordinates(rows)):
        means += [np.bincount(cast, weight * each) for each in batch.field + batch.offset]
        noise += [np.bincount(cast, weight**2 * each) for each in batch.variance]
    error = np.bincount(cast, weight * rows[variable]) - np.mean(means, axis=0)
    return float(np.mean(error**2 < 1.96**2 * (np.var(means, axis=0) + np.mean(noise, axis=0))))


def compare(bench: Bench) -> dict[str, Any]:
    """Only the first case is timed. `shallow` cuts four casts in five off at 250 m."""
    train, found = bench.split("calcofi_column")[0], {}
    cases = {
        "converged": ({"variable": "temperature"}, DEPTHS),
        "temperature": ({"variable": "temperature"} | BRIEF, DEPTHS),
        "salinity": ({"variable": "salinity"} | BRIEF, DEPTHS),
        "shallow": ({"variable": "temperature"} | BRIEF, (300,)),
    }
    for name, (options, depths) in bench.chosen(cases):
        source = train
        if name == "shallow":
            rows, source = pd.read_csv(train), bench.work / "shallow.csv"
            whole = rows.groupby(CAST).ngroup()
            whole = np.random.default_rng(0).random(whole.max() + 1)[whole] < 0.2
            rows[whole | (rows.depth <= 250)].to_csv(source, index=False)
        found[name] = _against_levels(bench, source, name, options, depths)
    return found


def seawater(bench: Bench) -> dict[str, Any]:
    """Stability and heat content, from the runs that `compare` has left in the same folder."""
    names, counts = ("temperature", "salinity"), ("n_cells", "n_unstable")
    columns, stacks = ([bench.work / f"{name}{end}" for name in names] for end in ("", "-stack"))
    for name, stack in zip(names, stacks, strict=True):
        dpcmpi.merge([bench.work / f"{name}-{depth}" for depth in DEPTHS], stack, force=True)
    apart = dpcmpi.seawater(*stacks)
    together = dpcmpi.seawater(*columns, layers=[(0, 200)], adjust=True, members=32)
    heat = together["annual_heat_anomaly"].isel(layer=0).to_series()
    return {
        "stack": {key: int(apart[key]) for key in counts},
        "column": {key: int(together[key]) for key in (*counts, "n_unstable_after")},
        "warmest_years": heat.nlargest(6).index.tolist(),
    }
