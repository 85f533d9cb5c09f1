"""Which profile, platform and instrument the rows of a table belong to."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dpcmpi.observations.batch import VERTICAL, Batch, Labels
from dpcmpi.observations.duplicates import FLOAT
from dpcmpi.observations.rows import Rows, mix, steps
from dpcmpi.observations.tabular.cells import labels
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.names import key_of

ROLES = ("platform", "instrument", "cruise", "station", "cast", "profile", "cycle", "direction")

_UNIQUE_TOGETHER = (("profile",), ("platform", "cycle"), ("cruise", "station", "cast"))
_NONE = frozenset([""])
_WMO_FLOATS = range(831, 900)  # WMO code table 1770


def identify(
    batch: Batch, cells: Cells, table: Table, roles: Mapping[str, int], argo: bool
) -> None:
    """Add the platform, the instrument and the profile of each row."""
    has_levels = any(name in batch.rows for name in VERTICAL) or "profile" in roles
    wanted = ROLES if has_levels else ("platform", "cruise", "instrument")
    found = {role: labels(cells[roles[role]]) for role in wanted if role in roles}
    if not argo:
        found.pop("direction", None)  # elsewhere it may be that of the wind
    if has_levels:
        batch.rows["profile"] = profile_numbers(batch.rows, found)
    if platform := found.get("platform", found.get("cruise")):
        batch.labels["platform"] = platform
    if instrument := found.get("instrument"):
        if key_of(table.fields[roles["instrument"]].name) == "wmo_inst_type":
            instrument = instrument._replace(names=list(map(_wmo_instrument, instrument.names)))
        batch.labels["instrument"] = instrument
    elif name := FLOAT if argo else table.instrument:
        batch.labels["instrument"] = Labels.constant(name, len(batch))


def _wmo_instrument(code: str) -> str:
    if not code.isdecimal():
        return code
    return FLOAT if int(code) in _WMO_FLOATS else f"WMO {code}"


def profile_numbers(rows: Rows, names: Mapping[str, Labels]) -> NDArray[np.int64]:
    """A number for each row's profile that depends on that row alone.

    Rows must agree in all their identifiers. Where those do not single out a profile, the rows
    must also share a day (if casts are numbered), or else a position and a time.
    """
    time = rows["time"].view(np.int64)
    place = mix(steps(rows["lon"] % 360, 1e-6), steps(rows["lat"], 1e-6), time)
    given = {role: ~column.among(_NONE) for role, column in names.items()}
    if "cast" in given:
        place = np.where(given["cast"], mix(time // 86_400), place)
    for roles in _UNIQUE_TOGETHER:
        if given.keys() >= set(roles):
            place[np.logical_and.reduce([given[role] for role in roles])] = 0
    identifiers = [column.hashed() for _, column in sorted(names.items())]
    numbers = (mix(place, *identifiers) >> np.uint64(2)).astype(np.int64)
    if names.keys() - {"instrument"} == {"profile"}:
        own = [int(n) if n.isdecimal() and len(n) <= 12 else -1 for n in names["profile"].names]
        chosen = np.array(own, np.int64)[names["profile"].codes]
        return np.where(chosen >= 0, chosen, numbers)
    return numbers
