"""What a fit would do on a number of ranks, worked out on one before anything is queued."""

from typing import Any

from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.admission import admit
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


def plan(observations: Observations, options: FitOptions, ranks: int) -> dict[str, Any]:
    """The partition, its balance, and estimates of memory and sampling time."""
    alone = Communicator()
    _, options, study, records, _, strays = admit(observations, options, alone)
    strays.warn()
    layout = samplers.lay_out(study, records, options, alone)
    return {"rows": records.key.size, "spacing": layout.spacing} | layout.plan(records, ranks)
