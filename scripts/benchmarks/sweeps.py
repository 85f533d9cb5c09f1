"""What a sweep costs: against the yardsticks, on two strips, with more data, and from cold."""

import tempfile
import time
from typing import Any

import numpy as np

from benchmarks import baselines
from benchmarks.harness import PAPER_ROWS, Bench, on_ranks

SHORT = {"spacing": 4, "chains": 1, "warmup": 0, "draws": 101, "resolution": 1}
PAPER = SHORT | {"preset": "paper"}
ROUNDS = 3

# What the passes of a sweep of the paper's model read and write for each row, in float32s:
# spreading 5, residuals 2 x 8, variance scores 9 x 4, precisions 5, mean scores 9 x 8, weights 6,
# sums 7.
BYTES_PER_ROW = 4 * (5 + 16 + 36 + 5 + 72 + 6 + 7)


def _interleaved(bench: Bench, cases: dict[str, tuple[int, dict]], **environment: str) -> dict:
    """Medians over rounds, in each of which the plain pass and every case run once."""
    passes, found = [], {name: [] for name in cases}
    for _ in range(ROUNDS):
        passes.append(baselines.plain_pass())
        for name, (ranks, options) in cases.items():
            job = bench.simulated(), "sweep", ranks, options | {"strips": ranks}
            found[name].append(bench.fit(*job, DPCMPI_NO_REPORT="1", **environment))
    results: dict[str, Any] = {"plain_pass": np.median(passes)}
    for name, runs in found.items():
        seconds = [run["seconds_per_sweep"] for run in runs]
        results[name] = {
            "seconds": np.median(seconds),
            "each_round": np.round(seconds, 4),
            "plain_passes": np.median(seconds) / results["plain_pass"],
            "megabytes": np.round(runs[-1]["megabytes"]),
        }
    return results


def sweep(bench: Bench) -> dict[str, Any]:
    found = _interleaved(bench, {"paper": (1, PAPER), "paper_2": (2, PAPER), "default": (1, SHORT)})
    seconds, bandwidth = found["paper"]["seconds"], baselines.bandwidth()
    return found | {
        "speed_up_on_2_strips": seconds / found["paper_2"]["seconds"],
        "memory_gigabytes_per_second": bandwidth / 1e9,
        "sweep_over_time_to_stream_its_rows": seconds * bandwidth / (BYTES_PER_ROW * PAPER_ROWS),
    }


def avx2(bench: Bench) -> dict[str, Any]:
    """The same, with code compiled for a CPU that has no AVX-512."""
    cases = {"paper": (1, PAPER | {"draws": 41}), "default": (1, SHORT | {"draws": 41})}
    cache = str(bench.work / "avx2-cache")
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
    bench.fit(bench.simulated(5_000), "sweep", 1, PAPER | {"draws": 4}, **target)
    return _interleaved(bench, cases, **target)


def scaling(bench: Bench) -> dict[str, Any]:
    """Ten times the rows. Memory is the peak of a whole fit, from reading to maps."""
    found = {}
    for factor, ranks, draws in ((1, 1, 101), (10, 1, 21), (10, 2, 5), (10, 4, 5)):
        job = bench.simulated(factor * PAPER_ROWS), "scaling", ranks
        run = bench.fit(*job, PAPER | {"strips": ranks, "draws": draws}, DPCMPI_NO_REPORT="1")
        found[f"{factor}x on {ranks}"] = {
            name: run[name] for name in ("seconds_per_sweep", "megabytes")
        }
    small, large = found["1x on 1"], found["10x on 1"]
    return found | {
        "time_ratio": large["seconds_per_sweep"] / small["seconds_per_sweep"],
        "bytes_per_row": large["megabytes"][0] * 1e6 / (10 * PAPER_ROWS),
    }


def startup(bench: Bench) -> dict[str, Any]:
    """Seconds from starting Python to the end of the first sweep of the default model, on navy."""
    job = {"source": str(bench.data / "navy_train.csv.gz"), "out": str(bench.work / "startup")}
    with tempfile.TemporaryDirectory() as cache:
        return {
            state: on_ranks(1, "first_sweep", job | {"began": time.time()}, NUMBA_CACHE_DIR=cache)
            for state in ("cold", "warm")
        }
