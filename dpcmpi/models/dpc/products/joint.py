"""A finished run as the questions see it: its joint draws, and how answers are summarised."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws
from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products.maps import compact_blocks
from dpcmpi.models.dpc.study.fitted import FieldDraws, FittedModel, Quantity, centred
from dpcmpi.observations.cell_table import CellTable
from dpcmpi.options import flag
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.atlas import axis, field
from dpcmpi.results.intervals import summarise, summarise_normal

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JointDraws:
    """A finished run of the main model. `most` limits the draws that are read, and `most_cells`
    the places and depths at which an area is sampled. `cells` is the area, if a table gives it."""

    fitted: FittedModel
    draws: Draws
    quantity: Quantity
    region: Region
    resolution: float
    base_period: asked.Years | None
    most: int | None = None
    most_cells: int | None = None
    cells: CellTable | None = None

    def fields(self) -> Iterator[Arrays]:
        """The draws as the sampler stored them."""
        return self.draws.fields(most=self.most)

    def check_depths(self, asked_for: str, *depths: float) -> None:
        """Refuse what needs a water column that holds these depths."""
        mapped = self.fitted.depths
        if not mapped.size:
            raise InputError(
                f"{asked_for}: {self.draws.folder.path} maps a single level; this needs a run of "
                "`dpcmpi fit --depths`"
            )
        if not all(mapped[0] <= depth <= mapped[-1] for depth in depths):
            raise InputError(
                f"{asked_for}: {self.draws.folder.path} maps depths from {mapped[0]:g} to "
                f"{mapped[-1]:g} m"
            )
        if not self.fitted.setting.is_sampled(depths).all():
            top, bottom = self.fitted.setting.sampled_range
            raise InputError(
                f"{asked_for}: the casts of {self.draws.folder.path} cover only depths from "
                f"{top:g} to {bottom:g} m"
            )

    def at_depth(self, depth: float | None) -> Self:
        """A water column at one depth, by default its shallowest. A single level as it is."""
        if depth is None:
            if self.fitted.depths.size:
                log.info("This is at %g m; --depth chooses another.", self.fitted.setting.level)
            return self
        self.check_depths(f"--depth {depth:g}", depth)
        return replace(self, fitted=self.fitted.at_depth(depth))

    def levels(self, depth: float | None) -> Self:
        """A water column that maps only one depth, or for None all of its own."""
        if depth is None:
            return self
        return self.at_depth(depth).with_depths([depth])

    def with_depths(self, depths: Sequence[float] | NDArray) -> Self:
        """A water column that maps only these."""
        fitted = self.fitted.at_depth(float(depths[0]))
        fitted.setting = fitted.setting._replace(depths=tuple(map(float, depths)))
        return replace(self, fitted=fitted)

    @property
    def where(self) -> str:
        """Such as " at 50 m", of a water column."""
        return f" at {self.fitted.setting.level:g} m" * bool(self.fitted.depths.size)

    def labelled(self, answer: xr.Dataset) -> xr.Dataset:
        """An answer at one depth of a water column, with that depth."""
        if not self.fitted.depths.size:
            return answer
        return answer.assign_coords(depth=axis("depth", [float(self.fitted.setting.level)])[0])

    def years(self, years: asked.Years | None, option: str) -> asked.Years:
        """The years asked for, checked; all of them for None."""
        first = self.fitted.first_year
        last = first + self.fitted.months // 12 - 1
        if years and not first <= years[0] <= years[1] <= last:
            raise InputError(
                f"{flag(option)} {years[0]} {years[1]}: give a first and a last year within the "
                f"run's period, {first} to {last}"
            )
        return years or (first, last)

    def calendar(self, months: str | None) -> NDArray[np.bool_]:
        """Which of the twelve months are meant."""
        mapped = self.fitted.mapped_months
        chosen = np.isin(range(1, 13), np.array(months.split(","), int)) if months else mapped
        if (chosen & ~mapped).any():
            names = ",".join(map(str, np.flatnonzero(mapped) + 1))
            raise InputError(f"--months {months}: the run's data let it map only {names}")
        return chosen

    def shares(self, years: asked.Years, calendar: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The weight of each month of the run in an average."""
        year = self.fitted.first_year + np.arange(self.fitted.months // 12)
        chosen = np.outer((year >= years[0]) & (year <= years[1]), calendar).ravel()
        return chosen / chosen.sum()

    def seasons(self, months: str | None) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
        """The years whose season lies wholly in the run, and their months as (year, month).

        Months such as 12,1,2 cross the new year, and count under the year in which they end.
        """
        month = np.flatnonzero(self.calendar(months))
        listed = np.array(months.split(","), int) - 1 if months else month
        if (np.diff(listed) < 0).sum() == 1 and listed[-1] < listed[0]:
            month = np.where(month >= listed[0], month - 12, month)
        year = np.arange(int(month.min() < 0), self.fitted.months // 12, dtype=np.int32)
        if not year.size:
            raise InputError(f"--months {months}: the run holds no whole season across a new year")
        return self.fitted.first_year + year, 12 * year[:, None] + month

    def season_shares(self, years: asked.Years, months: str | None) -> NDArray[np.float64]:
        """The weight of each month of the run in the average of some years' seasons."""
        year, month = self.seasons(months)
        chosen = np.isin(range(self.fitted.months), month[(year >= years[0]) & (year <= years[1])])
        if not chosen.any():
            raise InputError(f"--months {months}: the season of {years[0]} begins before the run")
        return chosen / chosen.sum()

    def is_mapped(
        self, lon: NDArray, lat: NDArray, depth: NDArray | None = None
    ) -> NDArray[np.bool_]:
        """`depth` broadcasts with the places."""
        water = self.fitted.sea.at(lon, lat) & self.fitted.above_bed(lon, lat, depth)
        if depth is not None:
            water &= self.fitted.setting.is_sampled(depth)
        return water & self.region.contains(lon, lat) & self.fitted.has_covariates(lon, lat)

    def grid(self, region: asked.Box | None, resolution: float | None) -> tuple[Grid, NDArray]:
        """An output grid, by default the atlas's, and which of its points are mapped."""
        box = Region.of(*region) if region else self.region
        grid = Grid.over(box, resolution or self.resolution)
        wet, known = self.is_mapped(*grid.points()), spelled(self.region)
        if not wet.any():
            raise InputError(
                f"--region {spelled(box)}: no point of a {grid.resolution:g} degree grid on it "
                f"is at sea{self.where} within the run's region, {known}"
            )
        if not self.region.contains(*grid.points()).all():
            log.warning("Only the part of --region within the run's region, %s, is used.", known)
        return grid, wet

    def summary(self, dims: tuple[str, ...], values: NDArray, text: str, change: bool) -> dict:
        """`describe`, in the units of the field."""
        return describe(dims, values, text, self.quantity.units, change)


def spelled(numbers: tuple[float, ...]) -> str:
    return " ".join(f"{number:g}" for number in numbers)


def describe(
    dims: tuple[str, ...], values: NDArray, text: str, units: str | None, change: bool
) -> dict[str, xr.Variable]:
    """What `summarise` gives, as variables. Only a change has a probability of being positive."""
    variables = {
        "mean": field(dims, values[0], text, units, change),
        "sd": field(dims, values[1], f"standard deviation of the {text}", units, True),
        "lower": field(dims, values[2], f"2.5% point of the {text}", units, change),
        "upper": field(dims, values[3], f"97.5% point of the {text}", units, change),
    }
    if change:
        about = f"probability that the {text} is positive"
        variables["prob_positive"] = field(dims, values[4], about, "1")
    return variables


def prefixed(name: str, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    return {name if key == "mean" else f"{name}_{key}": each for key, each in variables.items()}


def draws_at(
    run: JointDraws, lon: NDArray, lat: NDArray, shares: NDArray, depth: NDArray | None = None
) -> Iterator[tuple[NDArray[np.intp], NDArray]]:
    """Blocks of places, each with its (draw, place, sum) of sums with the weights (month, sum)."""
    fitted = run.fitted
    each = 8 * fitted.draw_count * shares.shape[1] + 12 * fitted.months * (fitted.batch - 1)
    for block in compact_blocks(lon, lat, each):
        deep = None if depth is None else depth[block]
        batches = fitted.field_draws(
            lon[block], lat[block], depth=deep, weights=shares, most=run.most
        )
        yield block, np.concatenate([batch.field for batch in batches])


def at_places(
    run: JointDraws, lon: NDArray, lat: NDArray, shares: NDArray, depth: NDArray | None = None
) -> NDArray:
    """The summary of `draws_at`, as (part, place, sum), made as the atlas's is."""
    found = np.empty((5, lon.size, shares.shape[1]))
    for block, draws in draws_at(run, lon, lat, shares, depth):
        if run.fitted.knows_mean:
            found[:, block] = summarise_normal(draws, draws.mean(axis=0, dtype=np.float64))
        else:
            found[:, block] = summarise(draws)
    return found


def placed(values: NDArray, where: NDArray[np.bool_]) -> NDArray[np.float64]:
    """NaN elsewhere."""
    whole = np.full(where.shape, np.nan)
    whole[where] = values
    return whole


def centred_draws(
    fitted: FittedModel, lon: NDArray, lat: NDArray, depth: NDArray, most: int | None = None
) -> Iterator[FieldDraws]:
    """Draws of every month's field. If they are all that the run has, they average to its atlas."""
    is_whole = most is None or most >= fitted.draw_count
    mean = fitted.field_mean(lon, lat, depth) if is_whole else None
    return centred(partial(fitted.field_draws, lon, lat, depth=depth, most=most), mean)
