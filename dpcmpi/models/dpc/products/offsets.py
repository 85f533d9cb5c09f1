"""offsets.csv: a row for each platform, with no day; then one for each of its days."""

from pathlib import Path

import numpy as np
import pandas as pd

from dpcmpi.files import atomic
from dpcmpi.models.dpc.products.maps import blocks
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.models.dpc.study.platform_days import day_of, platform_of
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.intervals import interval
from dpcmpi.results.scores import Prediction
from dpcmpi.results.tables import to_csv

_BYTES_A_DAY = 1000


def platform_table(fitted: FittedModel) -> pd.DataFrame:
    batches = fitted.offset_draws(slice(0))
    values = np.concatenate([batch.platform[:, 1:] for batch in batches], dtype=np.float64)
    lower, upper = interval(values)
    return pd.DataFrame(
        {"platform": fitted.platforms, "day": "", "mean": values.mean(axis=0)}
        | {"sd": values.std(axis=0), "lower": lower, "upper": upper}
    )


def daily_table(fitted: FittedModel, chosen: slice) -> pd.DataFrame:
    """What some platform-days add to their platforms' offsets, with normal intervals."""
    days = fitted.platform_days[chosen]
    moments, named = np.zeros((2, days.size)), platform_of(days) > 0
    for batch in fitted.offset_draws(chosen):
        moments += batch.daily.sum(axis=0), (batch.daily**2).sum(axis=0)
    mean, square = moments[:, named] / fitted.draw_count
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return pd.DataFrame(
        {"platform": fitted.platforms[platform_of(days[named]) - 1]}
        | {"day": day_of(days[named]).astype(str)}
        | Prediction.normal(mean, sd)._asdict()
    )


def write_offsets(path: Path, fitted: FittedModel, ranks: Communicator) -> None:
    """The ranks take blocks of days, and the root writes them as they come. Collective."""

    def lines_of(block: np.ndarray) -> str:
        table = daily_table(fitted, slice(block[0], block[-1] + 1) if block.size else slice(0))
        return to_csv(table).partition("\n")[2]

    count = fitted.platform_days.size * fitted.terms.daily_offsets
    own = blocks(count, _BYTES_A_DAY, ranks.size)[ranks.rank :: ranks.size] if count else []
    texts = (text for block in own for text in ranks.gather(lines_of(block)))
    if not ranks.is_root:
        list(texts)
        return
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(to_csv(platform_table(fitted)))
        file.writelines(texts)
