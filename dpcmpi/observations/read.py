"""From files and tables to `Observations`."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region, wrap_longitude
from dpcmpi.observations.options import Selection
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

Source = Any
"""A path, folder or glob, a list of them, a DataFrame, a Dataset, or `Observations`."""


def input_files(source: Source) -> list[Path]:
    """The files that a source names, in reading order. None, for data in memory."""
    if isinstance(source, str | PathLike):
        source = [source]
    paths = [Path(name) for name in source] if isinstance(source, Sequence) else []
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: no such file")
    return paths


def read_points(source: Source, selection: Selection) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every row, unscreened and in order: as it stands, and as standard columns (NaN if absent)."""
    original = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    frame = original.rename(columns={name: role for role, name in selection.column.items()})
    if "time" in frame:
        time = pd.to_datetime(frame["time"], utc=True, format="ISO8601")
        frame["time"] = time.dt.tz_localize(None).astype("datetime64[s]")
    frame["lon"] = wrap_longitude(frame["lon"])
    return original, frame.reset_index(drop=True)


def read_share(source: Source, selection: Selection, ranks: Communicator) -> Observations:
    """This rank's share of the selected observations. Collective."""
    if isinstance(source, Observations):
        source = source.frame
    files = input_files(source)
    frames = [read_points(each, selection)[1] for each in files or [source]]
    frame = pd.concat(
        [each.assign(source=i, row=np.arange(1, len(each) + 1)) for i, each in enumerate(frames)]
    )
    tests = {"missing value": lambda f: f[list(selection.variables)].notna().all(axis=1)}
    if bounds := selection.region:
        tests["outside the region"] = lambda f: Region.of(*bounds).contains(f.lon, f.lat)
    if years := selection.period:
        tests["outside the period"] = lambda f: f.time.dt.year.between(*years)
    dropped = {}
    for reason, test in tests.items():
        keep = test(frame)
        dropped[reason], frame = int((~keep).sum()), frame[keep]
    frame = frame.astype({name: "category" for name in ("platform", "instrument") if name in frame})
    share = frame.iloc[ranks.rank :: ranks.size].reset_index(drop=True)
    units = {"temperature": "degree_Celsius"}
    return Observations(share, selection.variables, units, tuple(map(str, files)), dropped)


def read(source: Source, **selection: Any) -> Observations:
    """Read observations. The keywords are the selection options of the command line."""
    return read_share(source, Selection.parse(selection), Communicator())
