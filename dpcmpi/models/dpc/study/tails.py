"""The shape of a new observation's error: a mixture of two normals, with the variance of one.

The model's errors are normal, and real ones are often peaked and long-tailed. With the right
variance, its central intervals would then be too wide and its outer ones too narrow.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

GROSS = 7.0
"""In sds. Errors beyond this are the outlier term's concern."""
_EM_STEPS = 200


class Tails(NamedTuple):
    """With this `share`, the variance is `ratio` times what it otherwise is."""

    share: float = 0.0
    ratio: float = 1.0

    @property
    def parts(self) -> list[tuple[float, float]]:
        """Each normal's probability and variance. Together they have a variance of 1."""
        narrow = 1 / (1 + self.share * (self.ratio - 1))
        return [(1 - self.share, narrow), (self.share, narrow * self.ratio)][: 1 + (self.share > 0)]

    def log_density(self, errors: NDArray) -> NDArray[np.float64]:
        """Less a constant."""
        logs = [np.log(chance) - (np.log(v) + errors**2 / v) / 2 for chance, v in self.parts]
        return np.logaddexp.reduce(logs)

    @classmethod
    def of(cls, errors: NDArray, block: NDArray) -> Self:
        """By EM, from held-out errors in sds. Normal, unless the mixture is the likelier by two
        standard errors after Akaike's penalty, with the rows of a block as one."""
        errors, block = (each[np.abs(errors) < GROSS] for each in (errors, block))
        if not errors.any():
            return cls()
        errors = errors / np.sqrt(np.mean(errors**2))
        found, squares = cls(0.2, 4.0), errors**2 + 1e-2  # lest repeated values make a spike
        for _ in range(_EM_STEPS):
            (usual, narrow), (share, wide) = found.parts
            odds = (
                np.log(share / usual)
                + (squares * (1 / narrow - 1 / wide) - np.log(found.ratio)) / 2
            )
            chance = expit(odds)
            ratio = np.average(squares, weights=chance) / np.average(squares, weights=1 - chance)
            found = cls(float(chance.mean()), float(ratio))
        gain = found.log_density(errors) - cls().log_density(errors)
        gains = np.bincount(np.unique(block, return_inverse=True)[1], gain)
        return found if gains.sum() - len(found) > 2 * np.sqrt((gains**2).sum()) else cls()
