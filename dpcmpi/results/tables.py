"""Tables for users."""

from pathlib import Path

import pandas as pd

from dpcmpi.results.files import atomic


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a CSV atomically, gzipped if its name ends in .gz."""
    with atomic(path) as scratch:
        table.to_csv(scratch, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
