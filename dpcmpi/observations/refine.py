"""Further selection from observations that are already read and screened."""

import dataclasses
from collections import Counter

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.observations import bounds, column, reasons, screening, vertical
from dpcmpi.observations.batch import bound_column, bound_columns, covariate_column, marks_rule
from dpcmpi.observations.ledger import in_order, name_some
from dpcmpi.observations.listing import Listing
from dpcmpi.observations.options import Selection
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


def refine(observations: Observations, selection: Selection) -> Observations:
    """Apply a selection, and add what it drops to the counts.

    Where the selection leaves the variable or the level open, those of the observations stand.
    """
    variables = _variables(observations, selection)
    reducing = _needs_reducing(observations, selection)
    marks = selection.below_limit
    if marks and not any(marks_rule(marks) in rule for rule in observations.flag_rules.values()):
        how = f"read without the column '{marks}'"
        raise _read_again(observations, how, f"below_limit={marks!r}")
    frame = with_covariates(observations, selection)
    held = observations.variables  # whose order names the columns of bounds
    renamed = {bound_column(name, held): bound_column(name, variables) for name in held}
    frame = frame.rename(columns={name: renamed.get(name, name) for name in bound_columns(frame)})
    dropped = Counter(observations.dropped)
    sieve = screening.Sieve(len(frame), dropped)
    required = [name for name in variables if name not in selection.may_lack]
    sieve.drop(reasons.MISSING, frame[required].isna().any(axis=1).to_numpy())
    rows = {name: frame[name].to_numpy() for name in ("lon", "lat", "time")}
    rows[selection.variables[0]] = frame[variables[0]].to_numpy()
    screening.apply_selection(rows, selection, sieve)
    if reducing or selection.depths:
        rows |= {
            name: frame[name].to_numpy() for name in frame.filter(["depth", *bound_columns(frame)])
        }
        screening.apply_level(rows, selection, sieve)
    listing = Listing(observations.dropped_rows)
    for reason, first in sieve.first:
        listing.add(reason, frame, first)
    wanted = [bound_column(name, variables) for name in variables]
    frame = frame.drop(columns=[name for name in bound_columns(frame) if name not in wanted])
    frame, level = frame[sieve.kept].reset_index(drop=True), observations.level
    assumed = Counter(observations.assumed)
    if reducing and selection.depths:
        frame = _thinned(frame, selection, dropped, assumed)
    elif reducing:
        frame = _reduced(frame, selection, dropped, observations.standard_names, listing)
    units = {name: unit for name, unit in observations.units.items() if name in variables}
    refined = dataclasses.replace(
        observations,
        frame=frame,
        variables=variables,
        units=units,
        dropped=in_order(dropped),
        dropped_rows=listing.own(),
        assumed=dict(+assumed),
        level=vertical.level_name(selection) if reducing else level,
    )
    refined = bounds.counted(refined, Communicator())
    return refined if selection.bounds else bounds.without_bounds(refined, Communicator())[0]


def with_covariates(observations: Observations, selection: Selection) -> pd.DataFrame:
    """The frame, with a column for each covariate. A standard column can serve as one."""
    frame = observations.frame
    for name in selection.carried:
        if covariate_column(name) in frame:
            continue
        if name not in frame or frame[name].dtype.kind != "f":
            remedy = f"covariate={list(selection.carried)}"  # which serves an effort too
            raise _read_again(observations, f"read without the column '{name}'", remedy)
        frame = frame.assign(**{covariate_column(name): frame[name].astype(np.float32)})
    return frame


def _read_again(observations: Observations, how: str, remedy: str) -> InputError:
    return InputError(f"{name_some(observations.sources)}: {how}; read again with {remedy}")


def _variables(observations: Observations, selection: Selection) -> tuple[str, ...]:
    variables = selection.variables
    left_open = len(variables) == 1 and "variable" not in selection.model_fields_set
    if left_open and variables[0] not in observations.variables:
        variables = observations.variables[:1]
    _require(observations, variables)
    return variables


def _require(observations: Observations, names: tuple[str, ...]) -> None:
    if any(name not in observations.frame for name in names):
        held = " and ".join(observations.variables)
        raise _read_again(observations, f"read for {held} only", f"variables={names}")


def _needs_reducing(observations: Observations, selection: Selection) -> bool:
    wanted, held = vertical.level_name(selection), observations.level
    if wanted == held or not held or (not selection.all_levels and wanted == vertical.ALL_LEVELS):
        return False
    if held == vertical.ALL_LEVELS:
        if selection.isopycnal is not None:
            _require(observations, ("temperature", "salinity"))
        return True
    is_column = held.startswith(vertical.COLUMN)
    if wanted == (vertical.ALL_LEVELS if is_column else vertical.SURFACE):
        return False
    how = f"thinned for {held}" if is_column else f"read at one level ({held})"
    remedy = f", or give depths='{held.removeprefix(vertical.COLUMN)}' here too" * is_column
    raise _read_again(
        observations, f"{how}, which cannot give {wanted}", f"all_levels=True{remedy}"
    )


def _thinned(
    frame: pd.DataFrame, selection: Selection, dropped: Counter[str], assumed: Counter[str]
) -> pd.DataFrame:
    names = ("lon", "lat", "time", "depth", "profile", "row")
    rows = {name: frame[name].to_numpy(copy=True) for name in names}
    rows["_index"] = np.arange(len(frame))
    column.align(rows, Communicator())
    dropped.update(column.thin(rows, selection.mapped_depths, Communicator()))
    assumed[reasons.ALIGNED] += int(rows.pop(column.MOVED).sum())
    return frame.iloc[rows.pop("_index")].reset_index(drop=True).assign(**rows)


def _reduced(
    frame: pd.DataFrame,
    selection: Selection,
    dropped: Counter[str],
    forms: dict[str, str],
    listing: Listing,
) -> pd.DataFrame:
    numeric = frame.select_dtypes("number")
    rows = {name: numeric[name].to_numpy(copy=True) for name in numeric}
    excess = np.where(np.isnan(rows["depth"]), np.nan, vertical.excess(rows, selection, forms))
    rows |= {vertical.EXCESS: excess, "_index": np.arange(len(frame))}
    dropped.update(vertical.reduce(rows, selection, Communicator(), listing))
    return frame.iloc[rows.pop("_index")].reset_index(drop=True).assign(**rows)
