"""Logarithm, exponential and sine of float32 lanes, good to a few units in the last place.

Each reduces its argument with bit operations and evaluates a polynomial that interpolates the
function at Chebyshev points.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from dpcmpi.numerics.jit import lanewise
from dpcmpi.numerics.lanes import convert, larger, like, reinterpret

LN2 = math.log(2)


def _fit(function: Callable[..., Any], degree: int, low: float, high: float) -> tuple[float, ...]:
    """Coefficients from the highest power down."""
    series = Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial)
    return tuple(float(np.float32(coefficient)) for coefficient in series.coef[::-1])


_LOG2 = _fit(lambda x: np.log2(1 + x) / x, 7, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_EXP2 = _fit(np.exp2, 5, -0.5, 0.5)
_SINE = _fit(lambda square: np.pi * np.sinc(np.sqrt(square)), 4, 0, 0.25)

_MANTISSA_BITS = 23
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_ONE_BITS = int(np.float32(1).view(np.uint32))
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits


@lanewise
def _polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
    """By Horner's rule, from the highest power's coefficient."""
    value = like(x, coefficients[0])
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


@lanewise
def log2(x: Any) -> Any:
    """For positive, normal x."""
    bits = reinterpret(x, np.uint32) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = convert(bits >> _MANTISSA_BITS, np.float32) - 127
    mantissa = reinterpret((bits & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS, np.float32)
    return exponent + (mantissa - 1) * _polynomial(mantissa - 1, _LOG2)


@lanewise
def exp2(x: Any) -> Any:
    """For x under 127. Anything below -120 counts as -120, so no result is subnormal."""
    x = larger(x, -120)
    rounded = x + _ROUNDER
    near_one = _polynomial(x - (rounded - _ROUNDER), _EXP2)
    exponent = reinterpret(rounded, np.uint32) << _MANTISSA_BITS
    return reinterpret(reinterpret(near_one, np.uint32) + exponent, np.float32)


@lanewise
def sin_pi(x: Any) -> Any:
    """sin(pi x), for |x| <= 1/2."""
    return x * _polynomial(x * x, _SINE)
