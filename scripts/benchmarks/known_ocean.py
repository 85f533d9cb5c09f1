"""The default model's maps against a real ocean that is known everywhere: daily OISST."""

from typing import Any

import dpcmpi
from benchmarks.harness import Bench
from tests.models.dpc import oisst as known

REGION = known.REGION


def scores(bench: Bench, name: str, source: str) -> dict[str, str]:
    """RMSE, and the share of the truth within 1.96 sds, of a run that has been made."""
    atlas = dpcmpi.open_run(bench.work / name).atlas
    found = known.scores(atlas, bench.data / "oisst_truth.nc", bench.data / source)
    return {key: f"{each.rmse:.3f} ({each.coverage:.3f})" for key, each in found.items()}


def oisst(bench: Bench) -> dict[str, Any]:
    """Read at EcoMon's stations, without and with a background. The race has the random places."""
    woa, found = {"background": str(bench.data / "woa_surface_2deg.nc")}, {}
    cases = {"sparse": ("sparse", {}), "woa": ("sparse", woa)}
    for name, (kind, options) in bench.chosen(cases):
        source = f"oisst_{kind}.csv.gz"
        run, cost = bench.atlas(bench.data / source, name, options | {"region": REGION})
        found[name] = cost | scores(bench, name, source)
        found[name] |= known.thresholds(run, bench.data / "oisst_truth.nc")
        found[name]["unsupported_share"] = run.summary["unsupported_share"]
    return found
