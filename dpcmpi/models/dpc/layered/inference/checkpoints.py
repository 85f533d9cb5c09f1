"""The pilot's rounds and its result as named arrays, and back.

What there is for each row is stored by the rows' numbers, so any number of ranks can take it up.
"""

from typing import Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.pieces import Cutter

BY_ROW = ("weights", "inflation", "shift")
"""The fields that have a value for each of a strip's rows."""
State = TypeVar("State", bound=tuple)


def _is_nested(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def stored_rows(strip: Strip, values: NDArray) -> Any:
    """This rank's share of the array of every strip's values. Collective."""
    return Cutter.for_rows(strip.team, strip.total_rows).cut(strip.spread(values))


def to_arrays(state: Any, strip: Strip, prefix: str) -> Arrays:
    """Of a named tuple, which may hold others. Collective."""
    arrays: Arrays = {}
    for name, value in state._asdict().items():
        if _is_nested(value):
            arrays |= to_arrays(value, strip, f"{prefix}_{name}")
        else:
            stored = stored_rows(strip, value) if name in BY_ROW else np.array(value)
            arrays[f"{prefix}_{name}"] = stored
    return arrays


def from_arrays(kind: type[State], arrays: Arrays, strip: Strip, prefix: str) -> State:
    """The inverse of `to_arrays`. A field that has a default need not be stored."""
    values, defaults = [], vars(kind)["_field_defaults"]
    for name, inner in get_type_hints(kind).items():
        if _is_nested(inner):
            values.append(from_arrays(inner, arrays, strip, f"{prefix}_{name}"))
        elif name in defaults and f"{prefix}_{name}" not in arrays:
            values.append(defaults[name])
        else:
            stored = arrays[f"{prefix}_{name}"]
            values.append(stored[strip.numbers] if name in BY_ROW else stored[()])
    return kind(*values)
