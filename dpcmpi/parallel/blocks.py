"""A map's points, shared among the ranks in blocks."""

from collections.abc import Callable

from numpy.typing import ArrayLike, NDArray

from dpcmpi.parallel.communicator import Communicator


def fill_in_blocks(
    zeros: NDArray,
    points: NDArray,
    size: int,
    layers: Callable[..., ArrayLike],
    ranks: Communicator,
) -> NDArray:
    """`zeros[:, block] = layers(block)`, in blocks that are the same on any ranks. Collective."""
    with ranks.together():
        for start in range(0, points.size, size)[ranks.rank :: ranks.size]:
            block = points[start : start + size]
            zeros[:, block] = layers(block)
    return ranks.total(zeros)
