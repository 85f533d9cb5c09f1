"""The switches of the model's terms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Terms(NamedTuple):
    """Which parts of the model are present."""

    flexible: bool = True
    bezier: bool = False
    """Of a fixed kernel: whether its power is 2 and not 1.5."""
    trend: bool = True
    seasons: bool = True
    seasonal_drift: bool = True
    dates: bool = True
    anomalies: bool = True
    platform_offsets: bool = True
    daily_offsets: bool = True
    outliers: bool = True
    block_moves: bool = True
    spherical: bool = True
    yearly: bool = False
    """Whether the rows have only years, through each of which the anomalies then hold still."""

    @property
    def fixed_power(self) -> float:
        """1.5 interpolates between knots almost linearly, where 2 leaves terraces."""
        return 2.0 if self.bezier else 1.5

    @property
    def coefficients(self) -> NDArray[np.bool_]:
        return np.array([True, self.trend, *[self.seasons] * 4])
