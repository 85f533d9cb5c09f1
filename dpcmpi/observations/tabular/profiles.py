"""Which rows of a table belong to one profile."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dpcmpi.observations.batch import Labels
from dpcmpi.observations.rows import Rows, mix, steps

ROLES = ("platform", "instrument", "cruise", "station", "cast", "profile", "cycle", "direction")

_UNIQUE_TOGETHER = (("profile",), ("platform", "cycle"), ("cruise", "station", "cast"))
_NONE = frozenset([""])


def profile_numbers(rows: Rows, names: Mapping[str, Labels]) -> NDArray[np.int64]:
    """A number for each row's profile that depends on that row alone.

    Rows must agree in all their identifiers. Where those do not single out a profile, the rows
    must also share a day (if casts are numbered), or else a position and a time.
    """
    time = rows["time"].view(np.int64)
    place = mix(steps(rows["lon"] % 360, 1e-6), steps(rows["lat"], 1e-6), time)
    given = {role: ~labels.among(_NONE) for role, labels in names.items()}
    if "cast" in given:
        place = np.where(given["cast"], mix(time // 86_400), place)
    for roles in _UNIQUE_TOGETHER:
        if given.keys() >= set(roles):
            place[np.logical_and.reduce([given[role] for role in roles])] = 0
    identifiers = [labels.hashed() for role, labels in sorted(names.items())]
    numbers = (mix(place, *identifiers) >> np.uint64(2)).astype(np.int64)
    if names.keys() - {"instrument"} == {"profile"}:
        own = [int(n) if n.isdecimal() and len(n) <= 12 else -1 for n in names["profile"].names]
        chosen = np.array(own, np.int64)[names["profile"].codes]
        return np.where(chosen >= 0, chosen, numbers)
    return numbers
