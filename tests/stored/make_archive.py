"""Store the interface, and a small run of each model whose files are new in today's format.

Later releases must open what this wrote, so never replace the archive of a released format.
"""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path

import dpcmpi
from dpcmpi.results.arrays import FORMAT_VERSION
from dpcmpi.workflow.fitting import fit_model
from tests.models.cov3d.profiles import simulated
from tests.models.joint_ts.conftest import FIXED, floats
from tests.models.mrf.conftest import stations
from tests.models.objmap.fields import scatter
from tests.stored import interface

SHORT = {"chains": 1, "warmup": 8, "draws": 4}
MODEL_OF = {"layered": "dpc"}


def cases():
    ships = dpcmpi.simulate(n=200, region=(-44, -36, 30, 38), period=(1961, 1962))
    ships["platform"] = ["Ada", "Bea"] * 100
    coarse = SHORT | {"trend": True, "spacing": 4, "resolution": 4, "mask": "none"}
    return {
        "dpc": (ships, coarse | {"kernel": "flexible", "seasonal_drift": True}),
        "layered": (ships, coarse | {"spacing": 2, "warmup": 2}),  # fine enough to be streamed
        "joint-ts": (floats(60), FIXED | SHORT | {"resolution": 5}),
        "mrf": (stations(100), SHORT | {"bins": (3, 3, 3)}),
        "objmap": (scatter(60), {"resolution": 5}),
        "cov3d": (simulated(12, 6), {"family": "I1", "resolution": 5}),
    }


def new_places(table):
    """Not the data's own, where a model without noise returns them with an sd of rounding error."""
    return table[:10].assign(lon=0.8 * table["lon"][:10] + 0.2 * table["lon"].mean())


def main():
    parser = argparse.ArgumentParser("python -m tests.stored.make_archive", description=__doc__)
    parser.add_argument("runs", nargs="+", choices=list(every := cases()))
    parser.add_argument("--replace", action="store_true", help="for a format not yet released")
    arguments = parser.parse_args()
    os.environ["DPCMPI_NO_REPORT"] = "1"
    archive = Path(__file__).with_name(f"format-{FORMAT_VERSION}.zip")
    if archive.exists() and not arguments.replace:
        raise SystemExit(f"{archive} exists; --replace it only if its format is not yet released")
    held = {"commands": interface.commands(), "names": interface.names()}
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.runs:
            table, options = every[name]
            run = fit_model(MODEL_OF.get(name, name), table, Path(folder, name), **options)
            run.predict(new_places(table)).to_parquet(Path(folder, f"{name}.parquet"))
            held[name] = interface.outputs(run)
        shutil.make_archive(archive.with_suffix(""), "zip", folder)
    archive.with_suffix(".json").write_text(json.dumps(held, indent=1) + "\n")


if __name__ == "__main__":
    main()
