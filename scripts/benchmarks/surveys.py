"""Survey indices: against sdmTMB's for Pacific cod, and against the truth of simulated stocks."""

import json
import sys
from typing import Any

import numpy as np
import pandas as pd

import dpcmpi
from benchmarks.harness import ROOT, Bench

sys.path.append(str(ROOT))
from tests.models.dpc.layered.trawls import NETS, REGION, survey

SURVEYS = 50


def _against(run: dpcmpi.Run, cells: Any, reference: pd.Series) -> dict[str, float]:
    """The run's index over some cells, in the years of a reference."""
    index = run.total(grid=cells, annual=True).sel(year=reference.index.values)
    mean, lower, upper = (index[name].values for name in ("mean", "lower", "upper"))
    return {
        "ratio": float(np.mean(mean / reference)),
        "covered": float(np.mean((lower <= reference) & (reference <= upper))),
        "correlation": float(np.corrcoef(np.log(mean), np.log(reference))[0, 1]),
        "squared_log_error": float(np.mean(np.log(mean / reference) ** 2)),
    }


def cod(bench: Bench) -> dict[str, Any]:
    """Default fits, with depth as a covariate and without."""
    published = pd.read_csv(bench.data / "pcod_sdmtmb.csv", index_col="year")["kg"]
    found = {}
    for name, covariate in {"with_depth": ["depth"], "without": []}.items():
        options: dict[str, Any] = {"variable": "density", "covariate": covariate, "force": True}
        run = dpcmpi.fit(bench.data / "pcod.csv", bench.work / "cod", **options)
        found[name] = _against(run, bench.data / "pcod_grid.csv", published)
    return found


def trawls(bench: Bench) -> dict[str, Any]:
    """Default fits, but for coarse maps, on which the totals do not depend."""
    rows = []
    for seed in range(SURVEYS):
        tows, cells, totals = survey(seed)
        options: dict[str, Any] = {"variable": "catch", "effort": "swept", "region": REGION}
        run = dpcmpi.fit(tows, bench.work / "trawl", resolution=0.5, force=True, **options)
        sums = tows.groupby("year")[["catch", "swept"]].sum()
        plain = sums["catch"] / sums["swept"] * cells["area_km2"].sum()
        row = _against(run, cells, totals) | {"warnings": len(run.summary["warnings"])}
        row["squared_log_error_of_sample_mean"] = float(np.mean(np.log(plain / totals) ** 2))
        print(seed, json.dumps(row), file=sys.stderr, flush=True)
        rows.append(row)
    table = pd.DataFrame(rows)
    by_net = table.groupby(np.resize(NETS, SURVEYS)).mean()
    return table.mean().to_dict() | {"by_net": by_net.to_dict("index")}
