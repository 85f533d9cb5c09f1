"""Synthetic observations, as a table or as files."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc import simulate as synthetic
from dpcmpi.models.dpc.options import SimulateOptions
from dpcmpi.models.dpc.products.maps import check_size
from dpcmpi.parallel.world import world
from dpcmpi.results.atlas import write_atlas
from dpcmpi.results.outputs import is_same, replacing, spare_runs
from dpcmpi.results.tables import write_table


def simulate(
    out: str | PathLike[str] | None = None,
    *,
    truth: str | PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate sea-surface temperatures from a known ocean.

    Parameters
    ----------
    out : str or path, optional
        A CSV file to write the observations to.
    truth : str or path, optional
        A netCDF file to write the true maps to.
    **options
        The number of observations `n`, and `seed`, `region`, `period` and `resolution`.

    Returns
    -------
    pandas.DataFrame
        One observation a row, ready for `fit`.

    Examples
    --------
    >>> dpcmpi.simulate(n=100, region=(-70, -60, 34, 40))["temperature"].size
    100
    """
    settings, ranks = SimulateOptions.parse(options), world()
    if out is not None and truth is not None and is_same(Path(out), Path(truth)):
        raise InputError(f"{out}: give -o and --truth different names")
    for path in (out, truth):
        if path is not None:
            spare_runs(Path(path))
    table, ocean = synthetic.simulate(settings)
    with ranks.together():
        if ranks.is_root and truth is not None:
            grid = Grid.over(Region.of(*settings.region), settings.resolution)
            check_size(grid, len(ocean.amplitudes))
            with replacing(Path(truth), "simulate") as scratch:
                write_atlas(scratch, synthetic.true_fields(ocean, grid))
        if ranks.is_root and out is not None:
            with replacing(Path(out), "simulate") as scratch:
                write_table(scratch, table)
    return table
