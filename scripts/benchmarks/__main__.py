"""Measure dpcmpi, and its peers, side by side. Leave the machine otherwise idle."""

import argparse
import json
import platform
import tempfile
from pathlib import Path

from benchmarks import (
    accuracy,
    column,
    commands,
    designs,
    known_ocean,
    loops,
    massive,
    nuts,
    precision,
    projection,
    race,
    surveys,
    sweeps,
)
from benchmarks.harness import Bench
from dpcmpi.results.folder import plain

PARTS = {
    "sweep": sweeps.sweep,
    "avx2": sweeps.avx2,
    "scaling": sweeps.scaling,
    "memory": sweeps.memory,
    "ten_million": sweeps.ten_million,
    "startup": sweeps.startup,
    "projection": projection.project,
    "loops": loops.compare,
    "massive": massive.sizes,
    "massive_memory": massive.memory,
    "strips": massive.ranks,
    "race": race.race,
    "precision": precision.compare,
    "paper_race": race.paper,
    "nuts": nuts.compare,
    "atlases": accuracy.atlases,
    "presets": accuracy.presets,
    "gpboost": accuracy.gpboost,
    "oisst": known_ocean.oisst,
    "lively": massive.lively,
    "demo": accuracy.demo,
    "designs": designs.sweep,
    "globe": accuracy.globe,
    "seabed": accuracy.seabed,
    "cod": surveys.cod,
    "trawls": surveys.trawls,
    "column": column.compare,
    "seawater": column.seawater,
    "commands": commands.measure,
    "layers": accuracy.layers,
    "terms": accuracy.terms,
    "paper": accuracy.paper_run,
    "recovery": accuracy.recovery,
}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="real data sets")
    parser.add_argument("--work", type=Path, help="keep simulated data and runs here")
    parser.add_argument("--reuse", action="store_true", help="skip the fits that --work holds")
    parser.add_argument("--only", nargs="+", default=(), help="of the real sets, such as navy")
    parser.add_argument("--ranks", type=int, default=2, help="of the fits to real data")
    parser.add_argument("--seeds", type=int, default=3, help="rounds of paper_race")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(platform.platform(), platform.python_version())
    with tempfile.TemporaryDirectory() as scratch:
        work, data = (arguments.work or Path(scratch)).resolve(), arguments.data.resolve()
        choices = arguments.ranks, tuple(arguments.only), arguments.reuse, arguments.seeds
        bench = Bench(work, data, *choices)
        bench.work.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or PARTS:
            found = PARTS[name](bench)
            text = f"\n{found}" if isinstance(found, str) else json.dumps(plain(found), indent=1)
            print(name, text, flush=True)


main()
