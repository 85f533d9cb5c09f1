"""The compiled parser of WOD's native ASCII casts.

An integer is a digit n and then n characters. A real number is "-" when missing, or else three
digits (significant figures, width, decimals) and then an integer of that width. The functions take
a position and return the next, or one beyond `end` once anything is amiss; that propagates.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import jit

Bytes = NDArray[np.uint8]

# The columns of the table of casts.
NUMBER, CRUISE, YEAR, MONTH, DAY, HOUR, LAT, LON, LEVELS, STANDARD = range(10)
COUNTRY, PLATFORM, PROBE, BOTTOM, COLUMNS = range(10, 15)

_SPACE, _PLUS, _MINUS, _ZERO, _IQUOD = b" +-0Q"
_PLATFORM_CODE, _BOTTOM_CODE, _PROBE_CODE = 3, 10, 29
_POWERS = 10.0 ** np.arange(10)


@jit
def _fixed(data: Bytes, at: int, end: int, width: int) -> tuple[int, int]:
    """An integer of a known width, which may begin with blanks and a sign."""
    stop = at + width
    if width < 0 or stop > end:
        return 0, end + 1
    if width == 0:
        return 0, at
    while at < stop - 1 and data[at] == _SPACE:
        at += 1
    sign = -1 if data[at] == _MINUS else 1
    if at < stop - 1 and (data[at] == _MINUS or data[at] == _PLUS):
        at += 1
    value = 0
    for place in range(at, stop):
        digit = int(data[place]) - _ZERO
        if digit < 0 or digit > 9:
            return 0, end + 1
        value = 10 * value + digit
    return sign * value, stop


@jit
def _digit(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The value of one character, which must be 0 to 9."""
    if at >= end or not _ZERO <= data[at] <= _ZERO + 9:
        return 0, end + 1
    return int(data[at]) - _ZERO, at + 1


@jit
def _integer(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """An integer that follows its own width: "3125" is 125, and "0" is 0."""
    width, at = _digit(data, at, end)
    return _fixed(data, at, end, width)


@jit
def _real(data: Bytes, at: int, end: int) -> tuple[float, int]:
    """integer / 10^decimals, or NaN if it is missing: "4421234" is 12.34."""
    if at < end and data[at] == _MINUS:
        return np.nan, at + 1
    width, at = _digit(data, at + 1, end)
    decimals, at = _digit(data, at, end)
    value, at = _fixed(data, at, end, width)
    return value / _POWERS[decimals], at


@jit
def _flagged(data: Bytes, at: int, end: int, iquod: bool) -> tuple[float, int, int]:
    """A depth or a value with its flag, stepping over the originator's flag and any error."""
    value, at = _real(data, at, end)
    if np.isnan(value):
        return value, 0, at
    flag, at = _digit(data, at, end)
    at += 1
    if iquod:
        at = _real(data, at, end)[1]
    return value, flag, at


@jit
def _header(data: Bytes, at: int, end: int, cast: NDArray[np.float64]) -> int:
    """Read up to the count of variables."""
    iquod = data[at] == _IQUOD
    at = _integer(data, at + 1, end)[1]
    cast[NUMBER], at = _integer(data, at, end)
    if at + 2 <= end:
        cast[COUNTRY] = 256 * np.int64(data[at]) + data[at + 1]
    cast[CRUISE], at = _integer(data, at + 2, end)
    for field in (YEAR, MONTH, DAY):
        cast[field], at = _fixed(data, at, end, 4 if field == YEAR else 2)
    for field in (HOUR, LAT, LON):
        cast[field], at = _real(data, at, end)
        if iquod and field != HOUR:
            at = _real(data, at, end)[1]
    cast[LEVELS], at = _integer(data, at, end)
    cast[STANDARD], at = _digit(data, at, end)
    return at


@jit
def _coded(data: Bytes, at: int, end: int, iquod: bool, cast: NDArray[np.float64]) -> int:
    """Read a list of codes and values, keeping the platform, bed and probe if `cast` has room."""
    count, at = _integer(data, at, end)
    for _ in range(min(count, end - at)):
        code, at = _integer(data, at, end)
        value, at = _real(data, at, end)
        at += iquod
        if len(cast) and at <= end and code in (_PLATFORM_CODE, _PROBE_CODE):
            cast[PLATFORM if code == _PLATFORM_CODE else PROBE] = value
        elif len(cast) and at <= end and code == _BOTTOM_CODE:
            cast[BOTTOM] = value
    return at


@jit
def read_headers(data: Bytes, starts: NDArray, ends: NDArray, casts: NDArray[np.float64]) -> int:
    """Fill a row of `casts` for each cast. Returns the index of the first damaged one, or -1."""
    for index in range(len(starts)):
        at = _header(data, starts[index], ends[index], casts[index])
        if at > ends[index] or not 0 <= casts[index, LEVELS] <= ends[index] - at:
            return index
    return -1


@jit
def read_levels(
    data: Bytes,
    starts: NDArray,
    ends: NDArray,
    casts: NDArray[np.float64],
    codes: NDArray[np.int64],
    levels: tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.uint16]],
) -> int:
    """Fill in the depths, the values with these `codes`, and their flags' bits.

    Returns the index of the first damaged cast, or -1.
    """
    depths, values, flags = levels
    own_codes, own_flags, row = np.zeros(100, np.int64), np.zeros(100, np.int64), 0
    for index in range(len(starts)):
        cast, end, iquod = casts[index], ends[index], data[starts[index]] == _IQUOD
        count, at = _fixed(data, _header(data, starts[index], end, cast), end, 2)
        for slot in range(count):
            own_codes[slot], at = _integer(data, at, end)
            own_flags[slot], at = _digit(data, at, end)
            at = _coded(data, at, end, iquod, cast[:0])
        for block in range(3):  # text, secondary header, biology
            size, at = _integer(data, at, end)
            if size < 0 or at + size > end:
                return index
            if block == 1 and size:
                _coded(data, at, at + size, iquod, cast)
            at += size
        for _ in range(int(cast[LEVELS])):
            depths[row], flag, at = _flagged(data, at, end, iquod)
            bits = 1 << flag
            for slot in range(0 if np.isnan(depths[row]) else count):
                value, flag, at = _flagged(data, at, end, iquod)
                for wanted in range(len(codes)):
                    if codes[wanted] == own_codes[slot] and not np.isnan(value):
                        values[wanted, row] = value
                        bits |= 1 << flag | 1 << own_flags[slot]
            flags[row] = bits
            row += 1
        while at < end and data[at] == _SPACE:
            at += 1
        if at != end:
            return index
    return -1
