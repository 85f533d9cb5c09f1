"""What a fit would do on a number of ranks, worked out before anything is queued."""

from typing import Any

from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.admission import admit
from dpcmpi.models.dpc.study.outputs import default_resolution, result_bytes
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


def plan(
    observations: Observations, options: FitOptions, ranks: int, readers: Communicator
) -> dict[str, Any]:
    """The partition, its balance, and estimates of memory, disk and sampling time.

    Collective over the `readers`, of which a single lattice must have only one.
    """
    _, options, study, records, _, strays = admit(observations, options, readers)
    strays.warn()
    layout = samplers.lay_out(study, records, options, readers)
    rows = sum(readers.allgather(records.key.size))
    found = {"rows": rows, "spacing": layout.spacing} | layout.plan(records, ranks)
    resolution = options.resolution or default_resolution(study, layout.spacing)
    chains = layout.footprint.peak(options)
    return found | {
        "megabytes_of_chains": round(chains / 1e6, 1),
        "megabytes_on_disk": round((chains + result_bytes(study, rows, resolution)) / 1e6, 1),
    }
