"""Small dense algebra, which runs on one thread and for one lane at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.spread import in_turns

Result = TypeVar("Result")
_thread_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager:
    """BLAS rounds alike on every rank only if it has as many threads on each."""
    return _thread_pools().limit(limits=1)


def for_each_lane(team: Communicator, function: Callable[[int], Result]) -> list[Result]:
    """The ranks share the lanes, and then the results. Collective."""
    with one_thread():
        return in_turns(team, function, LANES)
