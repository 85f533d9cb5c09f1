"""What one catch says of its own mean: the product of its likelihood and a normal density."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_hermitenorm

from dpcmpi.models.dpc.study.transform import LogLink

_NODES, _WEIGHTS = roots_hermitenorm(24)
_NEWTON_STEPS, _LONGEST_STEP = 12, 2.0
_LARGEST_EXPONENT = 300.0


class Tilted(NamedTuple):
    """A standard normal, multiplied by each row's likelihood."""

    log_evidence: NDArray[np.float64]
    """Of the product's integral."""
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]


def tilted(link: LogLink, catch: NDArray, effort: NDArray, centre: NDArray, sd: NDArray) -> Tilted:
    """Of z, where the link's x is centre + sd z. By Gauss-Hermite quadrature about the mode."""
    offset = np.log(effort)

    def log_mean(z: NDArray) -> NDArray:
        return offset + link.log_inverse(centre + sd * z)

    def height(z: NDArray) -> NDArray:
        return link.family.kernel(catch, log_mean(z)) - z**2 / 2

    mode = np.zeros(catch.size)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = link.family.slopes(catch, log_mean(mode))
        rise, bend = link.log_slopes(centre + sd * mode)
        precision = 1 + sd**2 * np.maximum(curvature * rise**2 + slope * bend, 0)
        step = (sd * slope * rise - mode) / precision
        mode += np.clip(step, -_LONGEST_STEP / sd, _LONGEST_STEP / sd)
    width, peak = precision**-0.5, height(mode)
    mass, first, second = np.zeros((3, catch.size))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        exponent = height(mode + width * node) - peak + node**2 / 2
        part = weight * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        mass += part
        first += part * node
        second += part * node**2
    evidence = peak + np.log(mass * width / math.sqrt(2 * math.pi)) + link.family.constant(catch)
    shift = first / mass
    return Tilted(evidence, mode + width * shift, width**2 * (second / mass - shift**2))
