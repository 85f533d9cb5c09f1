"""The steps from the rows that were read to a study, which every entry point shares."""

from typing import NamedTuple

from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.catches import with_effort
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.covariates import in_setting
from dpcmpi.models.dpc.study.preparation import Study, prepare
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.strays import Strays, without_strays
from dpcmpi.models.dpc.study.waters import on_water
from dpcmpi.observations.bounds import without_bounds
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator


class Admitted(NamedTuple):
    """The rows that are used, this rank's records of them, and the options as settled."""

    observations: Observations
    options: FitOptions
    study: Study
    records: Records
    choices: list[Choice]
    strays: Strays
    """With the warnings about all the rows that were left out."""


def admit(observations: Observations, options: FitOptions, ranks: Communicator) -> Admitted:
    """It announces its choices. Collective."""
    lost: list[str] = []
    if not options.layered:
        observations, lost = without_bounds(observations, ranks)
    observations = with_effort(observations, options, ranks)
    observations, options = on_water(observations, options, ranks)
    observations, options, strays = without_strays(observations, options, ranks)
    observations, setting = in_setting(observations, options, ranks)
    study, records, options, made = prepare(observations, options, ranks, setting)
    for choice in (made := strays.choices + made):
        choice.announce()
    strays = strays._replace(warnings=lost + strays.warnings)
    return Admitted(observations, options, study, records, made, strays)
