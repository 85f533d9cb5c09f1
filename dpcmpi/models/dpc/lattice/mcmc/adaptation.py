"""Random-walk steps: their bounds, and their tuning during warm-up."""

import math

from dpcmpi.engine.sampler import Step
from dpcmpi.numerics.jit import inline

TARGET_ACCEPTANCE = 0.44  # the optimum in one dimension


def adaptation_rate(step: Step) -> float:
    """How hard a sweep may change log step sizes: falling through warm-up, then zero."""
    return 1.5 / math.sqrt(1 + step.sweep / 8) if step.tuning else 0.0


@inline
def adapted(size: float, accepted: bool, rate: float, largest: float) -> float:
    """Robbins and Monro's update: size * exp(rate * (accepted - target)), up to `largest`."""
    return min(size * math.exp(rate * (accepted - TARGET_ACCEPTANCE)), largest)


@inline
def reflect(value: float, low: float, high: float) -> float:
    """Fold a value into an interval, which keeps a symmetric proposal symmetric."""
    return high - abs((value - low) % (2 * (high - low)) - (high - low))
