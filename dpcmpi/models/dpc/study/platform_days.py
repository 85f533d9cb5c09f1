"""A platform-day is one platform on one day, packed into one integer.

Rows that name no platform share platform 0, which has an offset but no daily ones. Their
platform-days are whole months.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

_DAY_BITS = 24
_DAY_ORIGIN = 1 << (_DAY_BITS - 1)


def platform_day_keys(platform: NDArray, time: NDArray[np.datetime64]) -> NDArray[np.int64]:
    """From platform codes, of which -1 means none."""
    day = np.where(platform < 0, time.astype("datetime64[M]"), time.astype("datetime64[D]"))
    return (platform.astype(np.int64) + 1) << _DAY_BITS | (day.astype(np.int64) + _DAY_ORIGIN)


@register_jitable
def platform_of(platform_day: Any) -> Any:
    """The platform's code plus one: the bits above the day's."""
    return platform_day >> _DAY_BITS


def day_of(platform_day: NDArray[np.int64]) -> NDArray[np.datetime64]:
    return ((platform_day & ((1 << _DAY_BITS) - 1)) - _DAY_ORIGIN).astype("datetime64[D]")
