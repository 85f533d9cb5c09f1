"""Finding the ranks that this process was started among."""

import functools
import os

from dpcmpi.errors import InputError
from dpcmpi.parallel.communicator import Communicator

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_size() -> int:
    """How many ranks the launcher says that it started."""
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


@functools.cache
def world() -> Communicator:
    """All the ranks. Without a launcher MPI is never loaded, so none need be installed."""
    if launched_size() == 1:
        return Communicator()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        raise InputError("started by a launcher, but no MPI library loads") from None
    return Communicator(MPI.COMM_WORLD.Dup())
