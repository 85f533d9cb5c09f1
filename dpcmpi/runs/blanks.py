"""Why some rows got no prediction."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dpcmpi.geo.region import Region
from dpcmpi.observations.batch import Mask, covariate_column
from dpcmpi.observations.ledger import in_order
from dpcmpi.observations.options import Selection
from dpcmpi.observations.screening import Sieve


def account(
    points: pd.DataFrame, blank: Mask, options: Selection, summary: Mapping[str, Any]
) -> str:
    """The count of blank rows for each reason."""
    forecasts = summary["model"] == "dpc"  # so a longer period would do
    sieve = Sieve(len(points), counts := Counter[str]())
    sieve.kept &= blank
    lon, lat, years = points["lon"].to_numpy(), points["lat"].to_numpy(), points["time"].dt.year
    sieve.drop("without a position", np.isnan(lon + lat))
    if options.needs_time:
        sieve.drop("without a time", years.isna().to_numpy())
    if options.all_levels:
        levels = points.get("pressure", pd.Series(np.nan, points.index))
        sieve.drop("without a depth or a pressure", levels.isna().to_numpy())
    if depths := options.mapped_depths:
        depth = points["depth"].to_numpy()
        sieve.drop("without a depth or a pressure", np.isnan(depth))
        reason = f"outside the mapped depths, {depths[0]:g} to {depths[-1]:g} m"
        sieve.drop(reason, (np.maximum(depth, 0) < depths[0]) | (depth > depths[-1]))
        top, bottom = summary.get("sampled_range", (-np.inf, np.inf))
        reason = f"above or below the casts, which cover {top:g} to {bottom:g} m"
        sieve.drop(reason, (depth < top) | (depth > bottom))
    for name in options.carried:
        values = points[covariate_column(name)].to_numpy()
        if options.carried_as(name) == "effort":
            sieve.drop(f"without a positive {name}", ~(values > 0))
        else:
            sieve.drop(f"without the covariate {name}", np.isnan(values))
    if options.region:
        box = " ".join(f"{edge:g}" for edge in options.region)
        sieve.drop(f"outside the region, {box}", ~Region.of(*options.region).contains(lon, lat))
    if options.period and options.needs_time:
        first, last = options.period
        reason = f"outside the period, {first} to {last}"
        outside = sieve.kept & ~years.between(first, last).to_numpy()
        if forecasts and outside.any():
            wider = f"{min(first, years[outside].min()):.0f} {max(last, years[outside].max()):.0f}"
            reason += f" (a fit with --period {wider} gives a forecast for them)"
        sieve.drop(reason, outside)
    if getattr(options, "bathymetry", None) or set(getattr(options, "covariate", ())) - set(
        options.carried
    ):
        sieve.drop("where the run has no map, or its bathymetry or a covariate has no value", blank)
    sieve.drop("at a place, level or season that the run does not map", blank)
    lines = [f"{count:>12,}  {reason}" for reason, count in in_order(counts).items()]
    return "\n".join([f"{blank.sum():,} of {len(blank):,} rows have no prediction:", *lines])
