"""Objective mapping beside PyKrige's moving window, and its memory on a million observations.

    python scripts/benchmark_objmap.py speed [--observations N] [--side N] [--neighbours N]
    python scripts/benchmark_objmap.py memory [--observations N]

Times are CPU seconds. Run with OPENBLAS_NUM_THREADS=1.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dpcmpi
from dpcmpi.geo.distance import KM_PER_DEGREE

REGION, WIDTH = (-50, -30, 20, 40), 20
LENGTH_KM, SIGNAL, NOISE = 300.0, 1.0, 0.1


def observations(count: int) -> pd.DataFrame:
    """Ten years of drifting waves on a seasonal cycle, with noise."""
    random = np.random.default_rng(1)
    lon, lat = random.uniform(*REGION[:2], count), random.uniform(*REGION[2:], count)
    days = random.uniform(0, 3652, count)
    waves = np.sin(lon + days / 20) * np.cos(lat - days / 31)
    values = 30 - lat / 3 + 2 * np.cos(days * 2 * np.pi / 365.25) + waves
    values += random.normal(0, NOISE**0.5, count)
    times = np.datetime64("2010-01-01") + (days * 86400).astype("m8[s]")
    return pd.DataFrame({"lon": lon, "lat": lat, "time": times, "temperature": values}).round(
        {"lon": 4, "lat": 4, "temperature": 3}
    )


def speed(count: int, side: int, neighbours: int, folder: Path) -> None:
    """Ordinary kriging with one given covariance. Our time includes reading and writing."""
    from pykrige import OrdinaryKriging

    os.environ["DPCMPI_NO_REPORT"] = "1"  # PyKrige draws no figures either
    data = observations(count)
    options = {
        "method": "unbiased",
        "static": True,
        "mask": "none",
        "region": REGION,
        "neighbours": neighbours,
        "length": LENGTH_KM,
        "signal_variance": SIGNAL,
        "noise_variance": NOISE,
    }
    dpcmpi.objmap(data[:500], folder / "warm", resolution=2, **options)  # imports and compiles
    start = time.process_time()
    atlas = dpcmpi.objmap(data, folder / "run", resolution=WIDTH / side, **options).atlas
    ours = time.process_time() - start
    print(f"{count:,} observations, {side * side:,} points, {neighbours} neighbours")
    print(f"objmap, whole run: {ours:.2f} s")
    start = time.process_time()
    variogram = {"psill": SIGNAL, "range": 3 * LENGTH_KM / KM_PER_DEGREE, "nugget": NOISE}
    columns = data["lon"], data["lat"], data["temperature"]
    kriging = OrdinaryKriging(*columns, "exponential", variogram, coordinates_type="geographic")
    setup = time.process_time() - start
    for backend in "C", "loop":
        start = time.process_time()
        axes = atlas["lon"].values, atlas["lat"].values
        theirs, _ = kriging.execute("grid", *axes, backend=backend, n_closest_points=neighbours)
        took = time.process_time() - start
        print(
            f"PyKrige, backend {backend}: {setup:.2f} s to set up and {took:.2f} s to krige; "
            f"{(setup + took) / ours:.1f} times as long, {took / ours:.1f} without the set-up; "
            f"maps differ by {np.nanmax(np.abs(theirs - atlas['estimate'].values)):.1e} at most"
        )


def memory(count: int, folder: Path) -> None:
    """The command with no options, in a process of its own."""
    observations(count).to_csv(folder / "data.csv", index=False)
    command = "-m", "dpcmpi", "objmap", folder / "data.csv", "-o", folder / "run"
    subprocess.run([sys.executable, *command], check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    points = int(dpcmpi.open_run(folder / "run").atlas["estimate"].count())
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{count:,} observations onto {points:,} points: {peak / 1e9:.2f} GB, {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["speed", "memory"])
    parser.add_argument("--observations", type=int)
    parser.add_argument("--side", type=int, default=200)
    parser.add_argument("--neighbours", type=int, default=48)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "speed":
            count = arguments.observations or 10_000
            speed(count, arguments.side, arguments.neighbours, Path(scratch))
        else:
            memory(arguments.observations or 1_000_000, Path(scratch))


if __name__ == "__main__":
    main()
