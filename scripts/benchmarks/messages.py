"""On two real ranks: the latency of a message, and the time that each of its bytes adds."""

import json
import time

import numpy as np

from dpcmpi.parallel.world import world

ranks, found = world(), {}
other = 1 - ranks.rank
exchanges = {  # each with about the bytes of a sweep's largest
    "swap": (lambda values: ranks.swap({other: values}, {other: np.empty_like(values)}), 400_000),
    "total": (ranks.total, 40_000),
}
for name, (exchange, large) in exchanges.items():
    seconds = []
    for values in (np.zeros(1), np.zeros(large // 8)):
        ticks = [(exchange(values), time.perf_counter())[1] for _ in range(1000)]
        seconds.append(float(np.median(np.diff(ticks))))
    found[name] = seconds[0], (seconds[1] - seconds[0]) / large
if ranks.is_root:
    print(json.dumps(found))
