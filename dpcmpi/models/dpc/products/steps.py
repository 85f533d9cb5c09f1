"""The times of an answer: months, or means over each year's season."""

import logging
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products.joint import JointDraws, spelled
from dpcmpi.models.dpc.study.fitted import Quantity
from dpcmpi.results.atlas import axis, field

log = logging.getLogger(__name__)


class Steps(NamedTuple):
    """Each step is the mean of some of the run's months, less their climatology for an anomaly."""

    name: str
    """Of the dimension: time or year."""
    labels: xr.Variable
    months: NDArray[np.intp]
    """(step, month of its season), counted from the run's first."""
    base: asked.Years | None
    """The years of the climatology, for an anomaly."""
    first_year: int

    @classmethod
    def of(
        cls, run: JointDraws, options: asked.ThroughTime, period: asked.Years | None = None
    ) -> Self:
        fitted = run.fitted
        base = run.years(options.base_period or run.base_period, "base_period")
        first, last = run.years(period, "period")
        if options.annual or fitted.terms.yearly:
            years, months = run.seasons(options.months)
            about = "calendar year"
            if years[0] > fitted.first_year:
                about = "year in which the season ends"
                log.info(
                    "Each season counts under the year of its end; the first whole one is %d.",
                    years[0],
                )
            labels = field(["year"], years, about, None)
        else:
            chosen = np.flatnonzero(np.tile(run.calendar(options.months), fitted.months // 12))
            years = (fitted.first_year + chosen // 12).astype(np.int32)
            months = chosen[:, None]
            labels = axis("time", fitted.times[chosen].astype("datetime64[s]"))
        if not (kept := (years >= first) & (years <= last)).any():
            raise InputError(f"--period {spelled((first, last))}: its season begins before the run")
        name = str(labels.dims[0])
        return cls(
            name, labels[kept], months[kept], base if options.anomaly else None, fitted.first_year
        )

    def means(self, monthly: NDArray) -> NDArray:
        """A new array, in which the last axis holds the steps in place of every month."""
        found = monthly[..., self.months].mean(axis=-1)
        if self.base:
            first, last = (year - self.first_year for year in self.base)
            by_year = monthly.reshape(*monthly.shape[:-1], -1, 12)
            climatology = by_year[..., first : last + 1, :].mean(axis=-2, dtype=np.float64)
            found -= self.of_calendar(climatology)
        return found

    def of_calendar(self, cycle: NDArray) -> NDArray:
        """With the steps on the last axis, in place of the twelve calendar months."""
        return cycle[..., self.months % 12].mean(axis=-1)

    def subject(self, quantity: Quantity) -> str:
        """What the values are of."""
        return f"the anomaly of {quantity.name}" if self.base else quantity.name

    def rows_used(self, month_counts: NDArray) -> xr.Variable:
        """Zero marks a step that no survey saw."""
        counts = month_counts[self.months].sum(axis=1)
        return field([self.name], counts, "observations used, in the whole run", "1")

    @property
    def coords(self) -> dict[str, xr.Variable]:
        return {self.name: self.labels}

    @property
    def attrs(self) -> dict[str, str]:
        return {"base_period": "{}-{}".format(*self.base)} if self.base else {}
