"""What the data say of theta: their average information (Gilmour, Thompson and Cullis, 1995).

With w = K^-1 y, and K_a the derivative of K in parameter a, it is (K_a w)' K^-1 (K_b w) / 2.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane
from dpcmpi.models.dpc.layered.algebra.tall import in_lanes, inner_products, side_by_side
from dpcmpi.models.dpc.layered.inference.mode import Score
from dpcmpi.models.dpc.layered.inference.posterior import Posterior


def average_information(posterior: Posterior, theta: NDArray, score: Score) -> NDArray:
    """With the preconditioner for K^-1. Collective.

    That counts a wide layer again in every patch. But K exceeds each layer's part of it, so a log
    sd's information is at most w'K_a w, and is cut down to that.
    """
    rows, size, sds = len(score.weights), theta.size, posterior.prior.sds
    batches = posterior.covariance.derivatives(
        posterior.at(theta), in_every_lane(score.weights), np.eye(size)
    )
    derivatives = side_by_side(batches, np.empty((rows, size), np.float32))
    del batches
    inverse = posterior.solver.preconditioner
    solved = (inverse.times(each, each) for each in in_lanes(derivatives))
    matrix = inner_products(posterior.strip, derivatives, solved) / (2 * inverse.multiplicity)
    kept = np.ones(size)
    kept[:sds] = (2 * score.forms[:sds] / matrix.diagonal()[:sds].clip(1e-300)).clip(0, 1)
    matrix *= np.sqrt(np.outer(kept, kept))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clip(0)) @ vectors.T
