"""Run one fit, and print its summary with each rank's peak memory."""

import json
import re
import sys
from pathlib import Path

import dpcmpi
from dpcmpi.parallel.world import world

run = dpcmpi.fit(**json.loads(sys.argv[1]))
# Not getrusage, whose peak carries over from the process that started this one.
kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
peaks = world().gather(int(kilobytes) * 1024 / 1e6)
if peaks:
    print(json.dumps(run.summary | {"megabytes": peaks}))
