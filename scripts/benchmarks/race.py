"""A plain fit against release 0.1 and GPBoost, in turn and on the same cores."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import dpcmpi
from benchmarks.accuracy import BUMP_SPACING, gpboost_on
from benchmarks.harness import ROOT, Bench

RELEASE = "6fce004"
SCORES = ("rmse", "crps", "coverage95")


def _release(bench: Bench) -> Path:
    """A folder that holds its package."""
    if not (folder := bench.work / RELEASE).exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "dpcmpi"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def _fit(package: Path, source: Path, out: Path, *flags: Any) -> float:
    """Seconds from the command to its end."""
    command = [sys.executable, "-m", "dpcmpi", "fit", source, "-o", out, "--force", *flags]
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(package)}
    subprocess.run(list(map(str, command)), cwd=package, env=environment, check=True)
    return time.perf_counter() - began


def paper(bench: Bench) -> dict[str, Any]:
    """Seconds of `--preset paper` on navy, in turn. The first round fills the caches."""
    flags = "--preset", "paper", "--spacing", 4, "--ranks", 2, "--chains", 2, "--warmup", 200
    source, out = bench.split("navy")[0], bench.work / "paper-race"
    rounds = [
        [_fit(each, source, out, *flags, "--draws", draws) for each in (ROOT, _release(bench))]
        for draws in (4, *[600] * bench.seeds)
    ][1:]
    return {"now, release": rounds, "ratios": [now / release for now, release in rounds]}


def race(bench: Bench) -> dict[str, Any]:
    """Each version first makes a short fit, which fills its cache of compiled code."""
    versions, found = {"now": (ROOT,), "release": (_release(bench), "--ranks", 2)}, {}
    brief = "--period", 2019, 2021, "--warmup", 2, "--draws", 4, "--spacing", 0.5
    for package, *flags in versions.values():
        _fit(package, bench.split("ecomon")[0], bench.work / "compile", *flags, *brief)
    for name, _ in bench.chosen(BUMP_SPACING):
        train, test = bench.split(name)
        for seed in range(bench.seeds):
            for version, (package, *flags) in versions.items():
                out = bench.work / f"{name}-{version}-{seed}"
                seconds, run = (
                    _fit(package, train, out, *flags, "--seed", seed),
                    dpcmpi.open_run(out),
                )
                facts = run.summary | run.score(test) | {"wall": seconds}
                kept = "wall", "seconds", "draws", "converged", "maps", *SCORES
                found[out.name] = {key: facts.get(key) for key in kept}
                print(out.name, json.dumps(found[out.name]), file=sys.stderr, flush=True)
        found[f"{name}-gpboost"] = gpboost_on(bench, name, ships=True)
    return found
