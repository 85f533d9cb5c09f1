"""Predictions of whole profiles, from the data and from what was measured on the profile itself."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dpcmpi.errors import InputError
from dpcmpi.models.cov3d import kernel
from dpcmpi.models.cov3d.empirical import Smoother
from dpcmpi.models.cov3d.levels import Floats, Indices, Levels, both_sites, evenly
from dpcmpi.models.cov3d.model import Design, Model
from dpcmpi.numerics.neighbours import build_tree, nearest

LOCAL_PROFILES, LOCAL_LEVELS = 40, 500
BATCH_LEVELS = 1000


class Cokriging:
    """Simple cokriging of scaled residuals: from all levels if `exact`, else from near ones."""

    def __init__(self, model: Model, data: Levels, smoother: Smoother | None, exact: bool) -> None:
        self.model, self.data, self.smoother, self.exact = model, data, smoother, exact
        self.design = Design(model, data, smoother)
        self.setting = self.design.setting(model)
        self.profiles, self.tree = data.profiles(), build_tree(data.tops().km())
        self.jitter = 0.0
        """The largest share of variance that had to be added to a diagonal."""

    def predict(self, targets: Levels) -> tuple[Floats, Floats, Floats]:
        """Mean, variance and noise variance, a column for each quantity.

        Each target profile is a new one, and is conditioned on its own finite values as well.
        """
        targets = targets._replace(profile=-1 - targets.profile)
        design = Design(self.model, targets, self.smoother)
        features = design.features(self.setting, np.arange(2 * targets.size))
        values, mean, variance = targets.values.ravel(), *np.empty((2, 2 * targets.size))
        for batch in self._batches(targets):
            sources, factor, white = self._all if self.exact else self._near(targets.take(batch[0]))
            sites = both_sites(np.concatenate(batch))
            cross = kernel.between(self.setting.kernel, features[sites], sources).T
            gains = solve_triangular(factor, cross, lower=True, check_finite=False)
            ends = np.cumsum([2 * rows.size for rows in batch])[:-1]
            for own, gain in zip(np.split(sites, ends), np.split(gains, ends, axis=1), strict=True):
                mean[own], variance[own] = self._profile(features[own], values[own], gain, white)
        noise = features[:, kernel.NOISE]
        return mean.reshape(-1, 2), np.maximum(variance, 0).reshape(-1, 2), noise.reshape(-1, 2)

    def _batches(self, targets: Levels) -> Iterator[list[Indices]]:
        """Profiles that share one solve. A very long one is cut into pieces."""
        batch: list[Indices] = []
        size = 0
        for rows in targets.profiles():
            for piece in np.array_split(rows, -(-rows.size // (2 * BATCH_LEVELS))):
                batch.append(piece)
                size += piece.size
                if size >= BATCH_LEVELS or not self.exact:
                    yield batch
                    batch, size = [], 0
        if batch:
            yield batch

    def _profile(
        self, features: Floats, values: Floats, gain: Floats, white: Floats
    ) -> tuple[Floats, Floats]:
        mean, variance = white @ gain, kernel.variances(features) - np.square(gain).sum(axis=0)
        given = np.flatnonzero(np.isfinite(values))
        if given.size:
            cross = kernel.between(self.setting.kernel, features[given], features)
            cross -= gain[:, given].T @ gain
            own = cross[:, given] + np.diag(features[given, kernel.NOISE])
            factor = self._factor(own, kernel.variances(features[given]))
            update = solve_triangular(factor, cross, lower=True)
            mean += solve_triangular(factor, values[given] - mean[given], lower=True) @ update
            variance -= np.square(update).sum(axis=0)
        return mean, variance

    @functools.cached_property
    def _all(self) -> tuple[Floats, Floats, Floats]:
        return self._whiten(np.arange(self.data.size))

    def _near(self, target: Levels) -> tuple[Floats, Floats, Floats]:
        """Levels of the nearest profiles, at the pressures closest to the target's."""
        wanted, chosen, room = evenly(target.pressure, LOCAL_LEVELS // 16), [], LOCAL_LEVELS
        for index in nearest(self.tree, target.km()[:1], LOCAL_PROFILES)[1][0]:
            rows = self.profiles[index]
            below = np.searchsorted(self.data.pressure[rows], wanted)
            around = np.unique(np.clip([below - 1, below], 0, rows.size - 1))
            chosen.append(evenly(rows[around], min(room, LOCAL_LEVELS // 12)))
            if not (room := room - chosen[-1].size):
                break
        return self._whiten(np.concatenate(chosen))

    def _whiten(self, rows: Indices) -> tuple[Floats, Floats, Floats]:
        features = self.design.features(self.setting, both_sites(rows))
        covariance = kernel.within(self.setting.kernel, features)
        factor = self._factor(covariance, kernel.variances(features))
        values = self.data.values[rows].ravel()
        return features, factor, solve_triangular(factor, values, lower=True, check_finite=False)

    def _factor(self, covariance: Floats, variances: Floats) -> Floats:
        """Cholesky's factor, with as little added to the diagonal as makes it exist."""
        diagonal = covariance.diagonal().copy()
        for jitter in (0.0, 1e-10, 1e-8, 1e-6, 1e-4):
            np.fill_diagonal(covariance, diagonal + jitter * variances)
            factor, failed = lapack.dpotrf(covariance, lower=True)
            if not failed and (factor.diagonal() ** 2 > 1e-13 * variances).all():
                self.jitter = max(self.jitter, jitter)
                return factor
        raise InputError("the fitted covariance is singular; fit again with --nugget")
