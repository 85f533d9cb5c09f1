"""Time the readers, and measure their memory.

    python scripts/benchmark_readers.py wod XBTO1967.gz      against wodpy, on a WOD ASCII file
    python scripts/benchmark_readers.py csv                  on 1 and 10 million generated rows
    python scripts/benchmark_readers.py csv --rows 11500000 --ranks 1 2 4

Times are process CPU seconds. Each CSV is read by fresh processes, so that their peaks are its own.
"""

import argparse
import gzip
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import read, read_share
from dpcmpi.parallel.world import world


def timed(work: Callable[[], int]) -> tuple[float, int]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def with_wodpy(path: Path) -> int:
    from wodpy import wod

    temperatures, size = 0, path.stat().st_size
    with path.open() as stream:
        while stream.tell() < size:
            cast = wod.WodProfile(stream)
            temperatures += cast.t().count()
    return temperatures


def with_dpcmpi(path: Path) -> int:
    observations = read(path, all_levels=True)
    dropped = observations.dropped
    return len(observations) + sum(dropped.values()) - dropped.get("missing value", 0)


def compare_wod(path: Path, scratch: Path) -> None:
    """wodpy only parses an unzipped copy. We also unzip, screen and remove duplicates."""
    content = path.read_bytes()
    plain = scratch / "casts"
    plain.write_bytes(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
    first, count = timed(lambda: with_dpcmpi(path))
    ours = float(np.median([timed(lambda: with_dpcmpi(path))[0] for _ in range(5)]))
    theirs, their_count = timed(lambda: with_wodpy(plain))
    if count != their_count:
        sys.exit(f"the readers disagree: {count} temperatures against {their_count}")
    print(f"{count:,} temperatures; wodpy {theirs:.2f} s")
    print(f"dpcmpi {ours:.3f} s ({theirs / ours:.0f} times faster)")
    print(f"its first call, which loads numba and the land mask, {first:.2f} s")


def write_csv(path: Path, rows: int, levels: bool) -> None:
    """Ship reports at sea. With `levels` each has a depth, and so is a profile of its own."""
    rng = np.random.default_rng(0)
    ships = pa.array([f"SHIP{number}" for number in range(500)])
    with path.open("wb") as stream:
        for start in range(0, rows, 100_000):
            count = min(100_000, rows - start)
            columns = {
                "lon": rng.uniform(-55, -20, count).round(3),
                "lat": rng.uniform(15, 45, count).round(3),
                "time": rng.integers(0, 1_600_000_000, count).astype("M8[s]"),
                "temperature": rng.normal(20, 3, count).round(2),
                "platform": ships.take(rng.integers(0, len(ships), count)),
            } | ({"depth": rng.uniform(0, 9, count).round(1)} if levels else {})
            options = pyarrow.csv.WriteOptions(include_header=not start, quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns), stream, options)


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def read_once(path: Path) -> None:
    ranks = world()
    seconds, rows = timed(lambda: len(read_share(path, Selection(), ranks)))
    results = np.array(ranks.allgather((seconds, peak_bytes(), rows)))
    if ranks.is_root:
        print(json.dumps([*results[:, :2].max(axis=0), results[:, 2].sum()]))


def scale_csv(sizes: list[int], rank_counts: list[int], levels: bool, scratch: Path) -> None:
    print("       rows ranks  CPU s a rank  µs a row  peak MB a rank  bytes a row")
    for rows in sizes:
        write_csv(path := scratch / "ships.csv", rows, levels)
        for ranks in rank_counts:
            launcher = [shutil.which("mpiexec") or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
            command = [*launcher, sys.executable, __file__, "once", str(path)]
            seconds, peak, kept = json.loads(subprocess.check_output(command))
            each = f"{1e6 * seconds / rows:9.2f} {peak / 1e6:15.0f} {peak / rows:12.0f}"
            print(f"{kept:11,.0f} {ranks:5} {seconds:13.1f} {each}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["wod", "csv", "once"])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--rows", nargs="+", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1])
    parser.add_argument("--levels", action="store_true", help="give each row a depth")
    arguments = parser.parse_args()
    if arguments.what != "csv" and not arguments.file:
        parser.error("name a file")
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "wod":
            compare_wod(arguments.file, Path(scratch))
        elif arguments.what == "csv":
            scale_csv(arguments.rows, arguments.ranks, arguments.levels, Path(scratch))
        else:
            read_once(arguments.file)


if __name__ == "__main__":
    main()
