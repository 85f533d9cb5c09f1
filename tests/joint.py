"""Geweke's joint-distribution test, for any sampler."""

import numpy as np

from dpcmpi.engine.mixing import rhat_and_ess

Z_LIMIT = 4.5
"""A right sampler passes this with probability over 0.999 on 100 statistics."""


def joint_z_scores(prior, chain):
    """Compare independent prior draws with a chain that alternates sweeps and fresh data.

    Both are lists of {name: statistic}. The chain's standard error comes from its ESS.
    """
    scores = {}
    for name in prior[0]:
        direct, swept = (np.array([row[name] for row in rows], float) for rows in (prior, chain))
        ess = np.nan_to_num(rhat_and_ess(swept[None])[1], nan=1.0)
        error = np.sqrt(direct.var() / direct.size + direct.var() / min(ess, swept.size))
        scores[name] = float((swept.mean() - direct.mean()) / error)
    return scores


def worst(scores):
    """The largest absolute score."""
    return float(np.max(np.abs(list(scores.values()))))
