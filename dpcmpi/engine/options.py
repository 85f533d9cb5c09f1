"""Options that every MCMC model shares."""

from dpcmpi.options import Options, option

GROUP = "Sampling"
LONG_JOBS = "Long jobs"

RHAT_TARGET = 1.01
ESS_TARGET = 400
NESTED_RHAT_TARGET = 1.05

JOB_OPTIONS = frozenset({"strips", "max_time", "checkpoint_every"})
"""They concern one job, and have no effect on the draws."""
LENGTH_OPTIONS = frozenset({"draws", "max_draws", "monte_carlo_error"})


class Sampling(Options):
    """How many chains, how long, and when to save them."""

    chains: int = option(4, "Number of chains, from dispersed starts.", GROUP, "N", ge=1, le=1000)
    warmup: int | None = option(
        None,
        "Warm-up iterations (sweeps), which are discarded. Default: depends on the model.",
        GROUP,
        "N",
        ge=0,
    )
    draws: int | None = option(
        None, "Draws kept per chain. Default: until the chains converge.", GROUP, "N", ge=1
    )
    max_draws: int = option(
        10_000, "Without --draws, stop at this many draws even if not converged.", GROUP, "N", ge=1
    )
    thin: int = option(1, "Keep one sweep in this many.", GROUP, "N", ge=1)
    seed: int = option(0, "Seed of all random numbers.", GROUP, "N", ge=0, lt=2**63)
    first_chain: int = option(
        0, "Number of the first chain, for chains run apart and merged.", LONG_JOBS, "N", ge=0
    )
    checkpoint_every: float = option(600, "Time between checkpoints.", LONG_JOBS, "SECONDS", ge=0)
    max_time: float | None = option(
        None,
        "Save a checkpoint and exit with status 75 before this time has passed.",
        LONG_JOBS,
        "SECONDS",
        gt=0,
    )
