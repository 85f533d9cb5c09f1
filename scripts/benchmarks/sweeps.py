"""What a sweep costs: against the yardsticks, on two strips, with more data, and from cold."""

import tempfile
import time
from typing import Any

import numpy as np

from benchmarks import baselines
from benchmarks.harness import PAPER_ROWS, Bench, on_ranks

PAPER = {"preset": "paper", "chains": 1, "warmup": 0, "draws": 4}

# The float32s that a sweep of the paper's model reads and writes for each row: spreading 2 x 5,
# residuals 8, variance scores 2.5 x 4 and 5 x 6, weights 6, precisions 7, mean scores 2 and 8 x 8,
# weights with residuals 12, sums 7.
BYTES_PER_ROW = 4 * (10 + 8 + 10 + 30 + 6 + 7 + 2 + 64 + 12 + 7)


def _timed(bench: Bench, ranks: int, rounds: int, larger: bool = False, **environment: str) -> dict:
    """Seconds in each round, by case."""
    cases = {preset: (str(bench.simulated()), preset) for preset in ("paper", "lattice")}
    if larger:
        cases = {
            "paper": cases["paper"],
            "larger": (str(bench.simulated(10 * PAPER_ROWS)), "paper"),
        }
    found = on_ranks(ranks, "timed_sweeps", {"cases": cases, "rounds": rounds}, **environment)
    return {name: np.array(seconds) for name, seconds in found.items()}


def quartiles(values: np.ndarray) -> str:
    return "{1:.3g} (quartiles {0:.3g} to {2:.3g})".format(*np.percentile(values, [25, 50, 75]))


def _in_plain_passes(seconds: dict) -> dict[str, Any]:
    ratios = {name: seconds[name] / seconds["plain_pass"] for name in ("paper", "lattice")}
    return {
        "seconds": {name: quartiles(values) for name, values in seconds.items()},
        "plain_passes": {name: quartiles(values) for name, values in ratios.items()},
    }


def sweep(bench: Bench) -> dict[str, Any]:
    seconds, bandwidth = _timed(bench, 2, 60), baselines.bandwidth()
    streaming = BYTES_PER_ROW * PAPER_ROWS / bandwidth
    return _in_plain_passes(seconds) | {
        "speed_up_on_2_strips": quartiles(seconds["paper"] / seconds["paper_on_2"]),
        "speed_up_of_2_separate_chains": quartiles(
            2 * seconds["paper"] / seconds["paper_side_by_side"]
        ),
        "speed_up_on_2_strips_fastest_rounds": seconds["paper"].min() / seconds["paper_on_2"].min(),
        "memory_gigabytes_per_second": bandwidth / 1e9,
        "sweep_over_time_to_stream_its_rows": np.median(seconds["paper"]) / streaming,
    }


def without_avx512(bench: Bench) -> dict[str, str]:
    """The environment in which numba compiles for such a CPU."""
    cache = str(bench.work / "avx2")
    return {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}


def avx2(bench: Bench) -> dict[str, Any]:
    """The same on one rank, with all code compiled for a CPU that has no AVX-512."""
    return _in_plain_passes(_timed(bench, 1, 10, **without_avx512(bench)))


def scaling(bench: Bench) -> dict[str, Any]:
    """Ten times the rows."""
    seconds = _timed(bench, 1, 4, larger=True)
    return {"time_ratio": quartiles(seconds["larger"] / seconds["paper"])}


def memory(bench: Bench) -> dict[str, Any]:
    """Each rank's peak megabytes in a whole fit, from reading to the report."""
    found = {}
    for factor, ranks in ((1, 1), (10, 1), (10, 2), (10, 4)):
        run = bench.fit(
            bench.simulated(factor * PAPER_ROWS), "memory", ranks, PAPER | {"strips": ranks}
        )
        found[f"{factor}x on {ranks}"] = np.round(run["megabytes"])
    return found | {"bytes_per_row": found["10x on 1"][0] * 1e6 / (10 * PAPER_ROWS)}


def ten_million(bench: Bench) -> dict[str, Any]:
    """The globe at one degree for 40 years, on the single lattice."""
    options, found = PAPER | {"preset": "lattice", "spacing": 1, "resolution": 1}, {}
    for rows, ranks in ((10**6, 2), (10**7, 2), (10**7, 4)):
        source = bench.simulated(rows, region=(-180, 180, -78, 80), period=(1981, 2020))
        run = bench.fit(source, f"globe-{rows}-{ranks}", ranks, options | {"strips": ranks})
        found[f"{rows:,} on {ranks}"] = {key: run[key] for key in ("wall", "seconds", "megabytes")}
    return found


def startup(bench: Bench) -> dict[str, Any]:
    """Seconds from starting Python to the end of the first sweep of the single lattice, on navy."""
    job = {"source": str(bench.data / "navy_train.csv.gz"), "out": str(bench.work / "startup")}
    with tempfile.TemporaryDirectory() as cache:
        return {
            state: on_ranks(1, "first_sweep", job | {"began": time.time()}, NUMBA_CACHE_DIR=cache)
            for state in ("cold", "warm")
        }
