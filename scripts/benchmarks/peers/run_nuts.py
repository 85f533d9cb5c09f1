"""NUTS on the posterior that benchmarks.nuts exports: SAMPLER PROBLEM.npz OUT.npy.

The fields, which the data determine, are centred. The random walks' steps, which they do not, are
non-centred, and the walks are measured from their own mean, which removes their strong correlation
with the first month's coefficients.
"""

import json
import os
import sys
import time
from typing import Any

import numpy as np

name, problem_file, out_file = sys.argv[1:]
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax  # noqa: E402  (it sizes its thread pool on import)
import jax.numpy as jnp  # noqa: E402

jax.config.update("jax_enable_x64", True)

WARMUP, DRAWS = 400, 400
given = dict(np.load(problem_file))
knots, months = len(given["structure"]), len(given["design"])
sizes = np.cumsum([7, 7 * knots, knots * (months - 1) * 4])
start = np.zeros(sizes[-1])
start[7 : sizes[1]] = np.column_stack([given["start"], np.zeros(knots)]).ravel()
knot_month = given["corners"] * months + given["month"][:, None]


def unpack(x: Any) -> tuple[Any, ...]:
    """Log variances, the seven MRF fields, standardised steps, and the field by knot and month."""
    log_variances, fields, steps = jnp.split(x, sizes[:2])
    fields, steps = fields.reshape(knots, 7), steps.reshape(knots, months - 1, 4)
    walks = jnp.cumsum(np.sqrt(given["step_variance"])[:, :, None] * steps, axis=1)
    walks = jnp.pad(walks, ((0, 0), (1, 0), (0, 0)))
    fields = fields.at[:, 2:6].add(-walks.mean(axis=1))
    field = fields[:, :6] @ given["design"].T + (walks * given["design"][:, 2:]).sum(axis=2)
    return log_variances, fields, steps, field


def log_density(x: Any) -> Any:
    log_variances, fields, steps, field = unpack(x)
    shape, rate = given["inverse_gamma"].T
    squares = (fields * (given["structure"] @ fields)).sum(axis=0)
    prior = -((shape + knots / 2) * log_variances + (rate + squares / 2) / jnp.exp(log_variances))
    mean = (given["weights"] * field.ravel()[knot_month]).sum(axis=1)
    unresolved = (given["weights"] * jnp.exp(fields[:, 6])[given["corners"]]).sum(axis=1)
    variance = unresolved + given["error_variance"]
    deviance = jnp.log(variance) + (given["value"] - mean) ** 2 / variance
    return prior.sum() - ((steps**2).sum() + deviance.sum()) / 2


def maps(x: Any) -> Any:
    _, fields, _, field = unpack(x)
    return jnp.column_stack([field.reshape(knots, -1, 12).mean(axis=1), fields[:, 1]])


def with_numpyro() -> tuple[Any, float, float]:
    from numpyro.infer.hmc import hmc

    begin, advance = hmc(lambda x: -log_density(x), algo="NUTS")
    state, advance = begin(jnp.asarray(start), WARMUP, rng_key=jax.random.key(0)), jax.jit(advance)
    draws, ticks, steps = [], [], []
    for _ in range(WARMUP + DRAWS):
        state = advance(state)
        draws.append(np.asarray(state.z))
        steps.append(int(state.num_steps))
        ticks.append(time.perf_counter())
    return np.array(draws[WARMUP:]), ticks[-1] - ticks[WARMUP - 1], np.mean(steps[WARMUP:])


def with_nutpie() -> tuple[Any, float, float]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    gradient, ticks = jax.jit(jax.value_and_grad(log_density)), []

    def evaluate(x: Any) -> tuple[float, Any]:
        value, slope = gradient(x)
        return float(value), np.asarray(slope)

    def keep(x: Any) -> dict[str, Any]:
        ticks.append(time.perf_counter())
        return {"x": np.array(x)}

    model = from_pyfunc(
        start.size,
        lambda: evaluate,
        lambda *_: keep,
        [np.dtype(np.float64)],
        [start.shape],
        ["x"],
        make_initial_point_fn=lambda *_: (
            start + np.random.default_rng(0).normal(0, 0.1, start.size)
        ),
    )
    trace = nutpie.sample(model, draws=DRAWS, tune=WARMUP, chains=1, seed=0, progress_bar=False)
    steps = float(trace.sample_stats["n_steps"].mean())
    return trace.posterior["x"].values[0], ticks[-1] - ticks[-DRAWS - 1], steps


found, seconds, steps = {"numpyro": with_numpyro, "nutpie": with_nutpie}[name]()
np.save(out_file, jax.vmap(maps)(found))
print(json.dumps({"seconds": seconds, "gradients_per_draw": steps, "unknowns": start.size}))
