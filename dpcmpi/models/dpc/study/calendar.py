"""When the rows were observed, and what that lets a map stand for."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.parallel.communicator import Communicator

STAMP_DAYS = (1, 14, 15, 16, 17)
"""Monthly means are dated on one of these days, or on the month's last."""
FEW_DAYS = 15
"""Rows on fewer days of the year cannot stand for a whole month."""
CONFOUNDED = 0.5
"""The share of the years' variance that the calendar month may explain before the two count as
confounded."""
LONGEST_GAP = 2
"""The most calendar months in a row that are mapped without data, from those on either side.
Three can hide a peak that the intervals do not allow for."""
ANY_GAP = 11
YEARLY = (
    "The rows have years but no dates, so the maps show no seasons: the months of a year differ "
    "only by the trend, and their mean is the year's value."
)


def mapped_months(month_counts: NDArray, seasons: bool, longest_gap: int) -> NDArray:
    """The calendar months with rows and, with `seasons`, those in a short gap between them."""
    has_rows = month_counts.reshape(-1, 12).any(axis=0)
    ahead = (np.flatnonzero(has_rows) - np.arange(12)[:, None]) % 12
    gap = ahead.min(axis=1) + 11 - ahead.max(axis=1)
    return has_rows | (seasons & (gap <= longest_gap))


class Calendar(NamedTuple):
    """The same on every rank."""

    days: NDArray[np.datetime64]
    """Those with rows, ascending."""
    is_monthly: bool
    """Whether the rows are monthly means: each month has one time, which is a usual stamp."""
    is_yearly: bool = False
    """Whether each stands for its whole year."""

    def of_years(self) -> Self:
        return self._replace(is_monthly=False, is_yearly=True)

    @classmethod
    def of(cls, frame: pd.DataFrame, ranks: Communicator) -> Self:
        """Collective."""

        def distinct(values: NDArray) -> NDArray:
            return np.unique(np.concatenate(ranks.allgather(pd.unique(values))))

        time = frame["time"].to_numpy()
        days = distinct(time.astype("datetime64[D]").view(np.int64)).view("datetime64[D]")
        dates = pd.DatetimeIndex(days.astype("datetime64[s]"))
        is_stamp = dates.day.isin(STAMP_DAYS) | dates.is_month_end
        one_a_month = 1 < days.size == np.unique(days.astype("datetime64[M]")).size
        is_monthly = one_a_month and is_stamp.all() and distinct(time).size == days.size
        return cls(days, bool(is_monthly))

    @property
    def months(self) -> NDArray[np.int64]:
        """Those with rows, since January of year 0, ascending."""
        return np.unique(self.days.astype("datetime64[M]")).astype(np.int64) + 12 * 1970

    @property
    def only_day(self) -> np.datetime64 | None:
        """That of all the rows, if they have one and the same."""
        return self.days[0] if self.days.size == 1 and not self.is_yearly else None

    @property
    def days_of_year(self) -> pd.Index:
        """The distinct ones, as "06-03", ascending."""
        return pd.Index(np.unique([str(day)[-5:] for day in self.days]))

    def attributes(self) -> dict[str, str]:
        """For the atlas."""
        ends = self.days.astype("datetime64[Y]") if self.is_yearly else self.days
        found = {"time_coverage_start": str(ends[0]), "time_coverage_end": str(ends[-1])}
        if self.is_yearly:
            return found | {"comment": YEARLY}
        return found | ({"comment": note} if (note := self._few_days()) else {})

    def _few_days(self) -> str | None:
        if self.is_monthly or self.is_yearly or (count := self.days_of_year.size) >= FEW_DAYS:
            return None
        if self.days.size == 1:
            return f"All rows are of {self.days[0]}, so the maps show that day, not a monthly mean."
        listed = ", ".join(self.days_of_year)
        return (
            f"The rows fall on only {count} of the year's days ({listed}), so each monthly mean is "
            "an extrapolation from those days."
        )

    @property
    def is_confounded(self) -> bool:
        """Whether the calendar month tells much of the year, as when a survey changes month."""
        year, month = (pd.Series(each) for each in np.divmod(self.months, 12))
        within_months = (year - year.groupby(month).transform("mean")).var()
        return bool(year.nunique() > 2 and within_months < (1 - CONFOUNDED) * year.var())

    def warnings(self) -> list[str]:
        few_days = self._few_days()
        found = [f"{few_days} `dpcmpi predict` gives any one date."] if few_days else []
        if self.is_confounded:
            found.append(
                "The months that are sampled change over the years, so month and year are "
                "confounded: a trend is hard to tell from the seasonal cycle. Quote it only with "
                "its interval."
            )
        return found
