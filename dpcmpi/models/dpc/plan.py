"""What a fit would do on a number of ranks, worked out on one before anything is queued."""

from typing import Any

from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.models.dpc.study.strays import without_strays
from dpcmpi.models.dpc.study.waters import on_water
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


def plan(observations: Observations, options: FitOptions, ranks: int) -> dict[str, Any]:
    """The partition, its balance, and estimates of memory and sampling time."""
    alone = Communicator()
    observations, options = on_water(observations, options, alone)
    observations, options, strays = without_strays(observations, options, alone)
    strays.warn()
    study, records, options, made = prepare(observations, options, alone)
    for choice in strays.choices + made:
        choice.announce()
    layout = samplers.lay_out(study, records, options, alone)
    return {"rows": records.key.size, "spacing": layout.spacing} | layout.plan(records, ranks)
