"""The Gaussian log-likelihood as a sum over blocks of sites, each given some others.

The exact likelihood is one block that is given nothing. Vecchia's has a block for each stretch of a
profile, given levels above it and levels beside it in the nearest profiles that come earlier.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from dpcmpi.models.cov3d.kernel import within
from dpcmpi.models.cov3d.levels import Floats, Indices, Levels, both_sites, evenly
from dpcmpi.models.cov3d.model import Design, Model, Setting
from dpcmpi.numerics.neighbours import earlier_neighbours, shuffled
from dpcmpi.parallel.communicator import Communicator

STRETCH_LEVELS = 25


class Block(NamedTuple):
    """Rows of levels or of sites, of which the first `given` are conditioned on."""

    rows: Indices
    given: int


def exact_blocks(data: Levels) -> list[Block]:
    return [Block(np.arange(data.size), 0)]


def vecchia_blocks(data: Levels, neighbours: int) -> list[Block]:
    """Blocks that are given up to `neighbours` levels each."""
    profiles, order = data.profiles(), shuffled(len(np.unique(data.profile)))
    earlier = earlier_neighbours(data.tops().km()[order], np.arange(order.size), neighbours)
    blocks = []
    for index, near in zip(order, earlier, strict=True):
        rows, beside = profiles[index], [profiles[other] for other in order[near[near >= 0]]]
        start = 0
        for stretch in np.array_split(rows, -(-rows.size // STRETCH_LEVELS)):
            given = [_above(rows[:start], neighbours // 4)]
            room = neighbours - given[0].size
            for other in beside:
                given.append(_beside(data.pressure, other, stretch, min(room, neighbours // 5)))
                if not (room := room - given[-1].size):
                    break
            blocks.append(Block(np.concatenate([*given, stretch]), neighbours - room))
            start += stretch.size
    return blocks


def _above(rows: Indices, count: int) -> Indices:
    """The last few rows, and ever sparser ones up to the first."""
    if rows.size <= count:
        return rows
    steps = np.arange(count) + np.geomspace(1, rows.size - count + 1, count).round().astype(int)
    return rows[-steps]


def _beside(pressure: Floats, rows: Indices, stretch: Indices, count: int) -> Indices:
    """Rows of another profile that span a stretch, with two beyond each end."""
    top, bottom = np.searchsorted(pressure[rows], pressure[stretch[[0, -1]]])
    return evenly(rows[max(top - 2, 0) : bottom + 2], count)


def conditional_density(covariance: Floats, values: Floats, given: int) -> tuple[float, Floats]:
    """The log-density of the later values given the first, and twice its slope by `covariance`.

    Both matrices are lower triangles, and the first is overwritten. A singular one gives NaN.
    """
    factor, failed = lapack.dpotrf(covariance, lower=True, clean=False, overwrite_a=True)
    if failed:
        return np.nan, factor
    white = blas.dtrsv(factor, values, lower=True)
    own = white[given:]
    density = (
        -np.log(factor.diagonal()[given:]).sum() - (own @ own + own.size * np.log(2 * np.pi)) / 2
    )
    solved = blas.dtrsv(factor, white, lower=True, trans=True)
    if given:
        last = np.eye(values.size, own.size, -given, order="F")
        last = blas.dtrsm(1.0, factor, last, lower=True, trans_a=True, overwrite_b=True)
        slope = blas.dsyrk(-1.0, last, lower=True)
        slope = blas.dsyr(-1.0, solved - last @ own, lower=True, a=slope, overwrite_a=True)
    else:
        slope = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        np.negative(slope, out=slope)
    return density, blas.dsyr(1.0, solved, lower=True, a=slope, overwrite_a=True)


class Likelihood:
    """A function of a model's free parameters, for `maximise`. Collective: ranks share blocks."""

    def __init__(
        self, model: Model, design: Design, data: Levels, blocks: list[Block], ranks: Communicator
    ) -> None:
        self.model, self.design, self.values, self.ranks = model, design, data.values.ravel(), ranks
        if model.bivariate:
            self.blocks = [Block(both_sites(rows), 2 * given) for rows, given in blocks]
        else:
            self.blocks = [Block(2 * rows + k, given) for rows, given in blocks for k in range(2)]

    def __call__(self, free_values: Floats) -> tuple[float, Floats]:
        model = self.model.moved(free_values)
        setting = self.design.setting(model)
        terms = np.zeros((len(self.blocks), 1 + model.parameters.size))
        for index in range(self.ranks.rank, len(self.blocks), self.ranks.size):
            terms[index] = self._term(setting, self.blocks[index])
            if np.isnan(terms[index, 0]):
                break
        terms = self.ranks.total(terms)
        return float(terms[:, 0].sum()), model.chain(terms[:, 1:])

    def _term(self, setting: Setting, block: Block) -> Floats | float:
        features = self.design.features(setting, block.rows)
        covariance = within(setting.kernel, features)
        density, slope = conditional_density(covariance, self.values[block.rows], block.given)
        if not np.isfinite(density):
            return np.nan
        return np.append(density, self.design.gradient(setting, block.rows, features, slope))
