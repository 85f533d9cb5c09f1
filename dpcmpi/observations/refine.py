"""Further selection from observations that are already read and screened."""

import dataclasses
from collections import Counter

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.observations import reasons, screening, vertical
from dpcmpi.observations.ledger import in_order, name_some
from dpcmpi.observations.options import Selection
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


def refine(observations: Observations, selection: Selection) -> Observations:
    """Apply a selection, and add what it drops to the counts.

    Where the selection leaves the variable or the level open, those of the observations stand.
    """
    frame, variables = observations.frame, _variables(observations, selection)
    dropped = Counter(observations.dropped)
    sieve = screening.Sieve(len(frame), dropped)
    required = [name for name in variables if name not in selection.may_lack]
    sieve.drop(reasons.MISSING, frame[required].isna().any(axis=1).to_numpy())
    rows = {name: frame[name].to_numpy() for name in ("lon", "lat", "time")}
    rows[selection.variables[0]] = frame[variables[0]].to_numpy()
    screening.apply_selection(rows, selection, sieve)
    frame, level = frame[sieve.kept].reset_index(drop=True), observations.level
    if _needs_reducing(observations, selection):
        frame, level = _reduced(frame, selection, dropped), vertical.level_name(selection)
    units = {name: unit for name, unit in observations.units.items() if name in variables}
    return dataclasses.replace(
        observations,
        frame=frame,
        variables=variables,
        units=units,
        dropped=in_order(dropped),
        level=level,
    )


def _variables(observations: Observations, selection: Selection) -> tuple[str, ...]:
    variables = selection.variables
    left_open = len(variables) == 1 and "variable" not in selection.model_fields_set
    if left_open and variables[0] not in observations.variables:
        variables = observations.variables[:1]
    _require(observations, variables)
    return variables


def _require(observations: Observations, names: tuple[str, ...]) -> None:
    if any(name not in observations.frame for name in names):
        raise InputError(
            f"{name_some(observations.sources)}: read for {' and '.join(observations.variables)} "
            f"only; read again with variables={names}"
        )


def _needs_reducing(observations: Observations, selection: Selection) -> bool:
    wanted, held = vertical.level_name(selection), observations.level
    if wanted == held or not held or (not selection.all_levels and wanted == vertical.ALL_LEVELS):
        return False
    if held == vertical.ALL_LEVELS:
        if selection.isopycnal is not None:
            _require(observations, ("temperature", "salinity"))
        return True
    if wanted == vertical.SURFACE:
        return False
    raise InputError(
        f"{name_some(observations.sources)}: read at one level ({held}), which cannot give "
        f"{wanted}; read again with all_levels=True"
    )


def _reduced(frame: pd.DataFrame, selection: Selection, dropped: Counter[str]) -> pd.DataFrame:
    numeric = frame.select_dtypes("number")
    rows = {name: numeric[name].to_numpy(copy=True) for name in numeric}
    excess = np.where(np.isnan(rows["depth"]), np.nan, vertical.excess(rows, selection))
    rows |= {vertical.EXCESS: excess, "_index": np.arange(len(frame))}
    dropped.update(vertical.reduce(rows, selection, Communicator()))
    return frame.iloc[rows.pop("_index")].reset_index(drop=True).assign(**rows)
