"""Start a fit, and print how long after `began` its first whole sweep ends."""

import json
import os
import sys
import time

import dpcmpi
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.mcmc.chain import Chain

job, sweep = json.loads(sys.argv[1]), Chain.sweep
began = job.pop("began")


def sweep_and_leave(chain: Chain, step: Step) -> None:
    sweep(chain, step)
    print(time.time() - began, flush=True)
    os._exit(0)


Chain.sweep = sweep_and_leave
dpcmpi.fit(**job, force=True, preset="lattice", spacing=4, warmup=0)
