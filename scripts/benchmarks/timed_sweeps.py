"""On one or two ranks: sweeps at the paper's size, in turn with the plain pass.

A shared machine's speed drifts from second to second, so every ratio is taken within a round.
"""

import json
import sys
import time

import numpy as np

import dpcmpi
from benchmarks import baselines
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.sampler import LatticeSampler, build_sampler
from dpcmpi.models.dpc.lattice.spacing import build_lattice
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.parallel.world import world

SWEEPS = 4  # one whole cycle of the moves that take turns
job, ranks = json.loads(sys.argv[1]), world()


def started(source: str, preset: str, team: Communicator) -> LatticeSampler:
    study, records, options, _ = prepare(
        dpcmpi.read(source), FitOptions(preset=preset), Communicator()
    )
    share = records.subset(np.arange(team.rank, records.key.size, team.size))
    teams = Teams(team, team, team.size, 1)
    sampler = build_sampler(study, share, build_lattice(study, options, 4), teams)[1]
    sampler.start(Step(0, 0, 0, 0))
    return sampler


def seconds_per_sweep(sampler: LatticeSampler, turn: int) -> float:
    """After one that is not timed, which fills the caches and wakes a core that has slept."""
    first = turn * (SWEEPS + 1) + 1
    sampler.sweep(Step(0, 0, first, 10**6))
    began = time.perf_counter()
    for sweep in range(first + 1, first + 1 + SWEEPS):
        sampler.sweep(Step(0, 0, sweep, 10**6))
    return (time.perf_counter() - began) / SWEEPS


alone = {name: started(*case, Communicator()) for name, case in job["cases"].items()}
shared = started(*job["cases"]["paper"], ranks) if ranks.size > 1 else None
plain_pass, rounds = baselines.plain_pass_timer(), []
for turn in range(job["rounds"] + 2):
    times = {}
    if ranks.is_root:
        times = {name: seconds_per_sweep(sampler, turn) for name, sampler in alone.items()}
        times["plain_pass"] = plain_pass()
    ranks.any(False)  # the other rank sleeps here meanwhile
    if shared:
        ranks.total(np.zeros(1))
        times["paper_on_2"] = seconds_per_sweep(shared, turn)
        times["paper_side_by_side"] = max(ranks.allgather(seconds_per_sweep(alone["paper"], turn)))
    rounds.append(times)
if ranks.is_root:
    print(json.dumps({name: [each[name] for each in rounds[2:]] for name in rounds[0]}))
