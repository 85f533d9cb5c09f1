"""The default model on ever more rows of a known globe, and on ever more ranks.

The rows are read from ERSST by simulated ships. Run as a module, it makes one fit on local ranks,
and prints its summary with each rank's CPU time, peak memory and messages.
"""

import itertools
import json
import os
import re
import resource
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from numpy.typing import NDArray

import dpcmpi
from benchmarks.harness import Bench, on_ranks
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sockets import Link, SocketCommunicator
from dpcmpi.parallel.world import among

SIZES = {"160k": 160_000, "1.6m": 1_600_000, "10m": 10_000_000}
OPTIONS = {"spacing": 2}
SHORT = {"warmup": 1, "draws": 2}
IDLE_ROWS, LIVELY_ROWS, MEMORY_ROWS = 3000, 400_000, 3_000_000


def _tool(bench: Bench, name: str, *arguments: Any) -> str:
    command = [sys.executable, bench.data.parent / "tools" / name, *arguments]
    return subprocess.run(
        list(map(str, command)), capture_output=True, check=True, text=True
    ).stdout


def _rows(bench: Bench, count: int) -> Path:
    path = bench.work / f"ersst-{count}.parquet"
    if not path.exists():
        _tool(bench, "sample_ocean.py", bench.data / "ersst_global.nc", count, path, 1977, 2016)
    return path


def _scores(bench: Bench, run: Path, truth: str, rows: Path) -> list[str]:
    return _tool(bench, "score_atlas.py", run / "atlas.nc", bench.data / truth, rows).splitlines()


def _fit(bench: Bench, rows: int, ranks: int, **options: Any) -> dict[str, Any]:
    name = "-".join(map(str, ["ersst", rows, ranks, *options.values()]))
    record = bench.work / f"{name}.json"
    if not (bench.reuse and record.exists()):
        job = {"source": str(_rows(bench, rows)), "out": str(bench.work / name), "ranks": ranks}
        record.write_text(json.dumps(on_ranks(1, "massive", job | OPTIONS | options)))
    return json.loads(record.read_text())


def sizes(bench: Bench) -> dict[str, Any]:
    """From the file to a converged atlas and its report."""
    found = {}
    for name, rows in bench.chosen(SIZES):
        run = _fit(bench, rows, bench.ranks)
        scores = _scores(bench, Path(run["path"]), "ersst_global.nc", _rows(bench, rows))
        found[name] = {key: run[key] for key in ("converged", "draws", "iterations", "seconds")}
        found[name] |= {"microseconds_a_row": 1e6 * run["seconds"]["total"] / rows}
        found[name] |= {"megabytes": run["megabytes"], "scores": scores}
    return found


def lively(bench: Bench) -> dict[str, Any]:
    """Known oceans whose variance differs much by place, in their liveliest and calmest cells."""
    cases = {
        "pacific": ("pacific.csv.gz", "pacific_truth.nc", {"region": (150, 270, -29, 29)}),
        "gulf": ("gulf_sss.csv.gz", "gulf_sss.nc", {"variable": "salinity"}),
        "oisst": ("oisst_sparse.csv.gz", "oisst_truth.nc", {"region": (-77, -65, 35, 45)}),
        "ersst": (None, "ersst_global.nc", OPTIONS),
    }
    found = {}
    for name, (file, truth, options) in bench.chosen(cases):
        rows = bench.data / file if file else _rows(bench, LIVELY_ROWS)
        run, cost = bench.atlas(rows, name, options)
        found[name] = cost | {"scores": _scores(bench, run.path, truth, rows)}
    return found


def memory(bench: Bench) -> dict[str, Any]:
    """Each rank's peak in short runs, beyond that of a rank with hardly any rows."""
    idle = min(_fit(bench, IDLE_ROWS, 2, spacing=16, resolution=10, **SHORT)["megabytes"])
    peaks = {ranks: _fit(bench, MEMORY_ROWS, ranks, **SHORT)["megabytes"] for ranks in (2, 8)}
    fine = _fit(bench, SIZES["10m"], 2, spacing=1, resolution=1, **SHORT)
    return {
        "idle": idle,
        "peaks": peaks,
        "8_over_2": (max(peaks[8]) - idle) / (max(peaks[2]) - idle),
        "root_over_the_rest": peaks[8][0] / max(peaks[8][1:]),
        "at_one_degree": {key: fine[key] for key in ("seconds", "megabytes")},
    }


def ranks(bench: Bench) -> dict[str, Any]:
    """The gain of a whole fit: measured on 2 ranks, and projected for more than there are cores.

    A projection is the busiest rank's CPU time, and its messages at what MPI takes for them here.
    """
    rows, (latency, per_byte) = SIZES["1.6m"], on_ranks(2, "messages", None)["swap"]
    alone, found = _fit(bench, rows, 1), {}
    for name, count in bench.chosen({"2": 2, "13": 13, "64": 64}):
        run = _fit(bench, rows, count)
        each = zip(run["cpu"], run["messages"], run["bytes"], strict=True)
        busiest = max(cpu + latency * messages + per_byte * size for cpu, messages, size in each)
        atlases = (dpcmpi.open_run(fit["path"]).atlas for fit in (alone, run))
        found[name] = {
            "measured": alone["seconds"]["total"] / run["seconds"]["total"],
            "projected": alone["cpu"][0] / busiest,
            "same_atlas": next(atlases).equals(next(atlases)),
        }
    return found


class Counted(SocketCommunicator):
    """It adds what this process sends, to any team, to `sent`."""

    sent: ClassVar[Counter[str]] = Counter()

    def _part(self, colours: tuple[int, ...]) -> Communicator:
        part = super()._part(colours)
        part.__class__ = Counted
        return part

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        self.sent.update(messages=len(outgoing), bytes=sum(x.nbytes for x in outgoing.values()))
        super().swap(outgoing, incoming)


def _forked(count: int) -> Counted:
    """Ranks that sleep while they wait, so that their CPU time is their work."""
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    ends = {}
    for one, other in itertools.combinations(range(count), 2):
        ends[one, other], ends[other, one] = socket.socketpair()
    rank = next((each for each in range(1, count) if os.fork() == 0), 0)
    links = [None if other == rank else Link(other, ends[rank, other]) for other in range(count)]
    return Counted(links, crowded=True)


def _measure(job: dict[str, Any]) -> None:
    ranks = _forked(job.pop("ranks"))
    with among(ranks):
        run = dpcmpi.fit(**job, force=True)
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    own = {name: ranks.sent[name] for name in ("messages", "bytes")}
    own |= {"cpu": time.process_time(), "megabytes": int(kilobytes) * 1024 / 1e6}
    if every := ranks.gather(own):
        iterations = run.posterior["sample_stats"]["solver_iterations"]
        found = run.summary | {"path": str(run.path), "iterations": int(iterations.max())}
        print(json.dumps(found | {key: [each[key] for each in every] for key in own}))


if __name__ == "__main__":
    _measure(json.loads(sys.argv[1]))
