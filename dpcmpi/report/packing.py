"""Arrays as text for the page. assets/packing.js undoes it.

Values are rounded to a step, differenced, split into low and high bytes, and deflated. Marks that
are true or false are eight to a byte, and deflated.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MISSING, _BIAS = 65535, 128


def deflated(data: NDArray[np.uint8]) -> str:
    coder = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(coder.compress(data.tobytes()) + coder.flush()).decode()


def round_step(at_most: float) -> float:
    """The largest of 1, 2, 5, 10 and so on, or of their tenths and so on, that is no larger."""
    decade = 10.0 ** math.floor(math.log10(at_most))
    return max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= at_most)


def pack(values: NDArray, step: float) -> dict[str, Any]:
    """Values as whole multiples of `step`, or of a round step at which they fit in 16 bits."""
    values = values.ravel()
    unknown = ~np.isfinite(values)
    known = values[~unknown] if unknown.any() else values
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    while (high - low) / step > _MISSING - 2:
        step = round_step(2.6 * step)
    origin = math.floor(low / step)
    steps = np.subtract(values, origin * step, dtype=np.result_type(values, np.float32))
    steps /= step
    np.rint(steps, out=steps)
    steps[unknown] = _MISSING
    changes = np.diff(steps.astype(np.uint16), prepend=np.uint16(0)) + np.uint16(_BIAS)
    halves = np.concatenate([changes.astype(np.uint8), (changes >> 8).astype(np.uint8)])
    return {"origin": origin, "step": step, "data": deflated(halves)}


def pack_marks(marks: NDArray[np.bool_]) -> str:
    return deflated(np.packbits(marks, axis=None, bitorder="little"))
