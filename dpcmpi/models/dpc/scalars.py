"""The part of a chain's state that belongs to no knot."""

import math
from dataclasses import dataclass


@dataclass
class Scalars:
    """Parameters, and their Metropolis step sizes. The variance of an absent term is zero."""

    log_variance_edge: float = 1.0
    innovation_variance: float = 0.0
    persistence: float = 0.0
    persistence_step: float = 0.05
    decay: float = 1.0
    platform_variance: float = 0.0
    daily_variance: float = 0.0
    outlier_log_odds: float = -math.inf
    outlier_log_variance: float = 0.0
    outlier_log_odds_step: float = 0.2
    outlier_log_variance_step: float = 0.2

    @property
    def outlier_probability(self) -> float:
        return 1 / (1 + math.exp(-self.outlier_log_odds))
