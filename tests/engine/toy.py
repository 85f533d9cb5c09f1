"""A model that costs nothing to compile or run, for tests of everything around a model."""

import os
import time
from importlib import import_module

import numpy as np
import pandas as pd

from dpcmpi.engine.chains import run_chains
from dpcmpi.engine.timing import timed
from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Result
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.arrays import load_arrays
from dpcmpi.results.atlas import field, new_atlas


class Walk:
    """An autoregression, in which any repeated, lost or misplaced sweep shows for ever after."""

    default_warmup = 5

    def __init__(self, centre=0.0, before_sweep=lambda step: None):
        self.centre, self.before_sweep, self.sweeps = centre, before_sweep, 0

    def start(self, step):
        self.x, self.total = step.generator().normal(size=3), np.zeros(3)

    def sweep(self, step):
        self.before_sweep(step)
        self.sweeps += 1
        self.x = 0.7 * self.x + step.generator().normal(size=3)
        self.total = self.total + self.x

    def save(self):
        return {"x": self.x, "total": self.total}

    def restore(self, state):
        self.x, self.total = state["x"], state["total"]

    def trace(self):
        return {"monitor": self.x, "level": self.centre + self.x[0], "stat_total": self.total}

    def fields(self):
        return {"x": self.centre + self.x}


def _misbehave(ranks, step):
    """As TOY_FAULT=RANKS:KIND says, at the third sweep. TOY_PAUSE slows every sweep."""
    time.sleep(float(os.environ.get("TOY_PAUSE", 0)))
    chosen, _, kind = os.environ.get("TOY_FAULT", "").partition(":")
    if step.sweep == 3 and str(ranks.rank) in chosen.split(","):
        raise {"input": InputError, "crash": RuntimeError}[kind](f"fault on rank {ranks.rank}")


def fit(job):
    frame, options, ranks = job.observations.frame, job.options, job.ranks
    if (options.strips or 1) > ranks.size:
        raise InputError("--strips: too many")
    rows = pd.concat(ranks.allgather(frame))
    region = options.region or tuple(Region.around(rows["lon"], rows["lat"]).whole_degrees())
    if options.region is None:
        job.notes["choices"] = {"region": "the extent of the data"}
    job.settle(region=region, resolution=options.resolution or 1)
    centre = np.sort(rows[options.variable]).mean()
    teams = Teams.of(ranks, options.strips or 1, options.chains)
    sampler = Walk(centre, lambda step: _misbehave(ranks, step)) if teams.working else None
    with timed("sampling"):
        outcome = run_chains(sampler, job.options, job.folder, teams)
    if not ranks.is_root:
        return None
    grid = Grid.over(Region.of(*region), job.options.resolution)
    mean = np.mean([each["x"] for each in outcome.draws.fields()], axis=0)
    atlas = new_atlas(
        grid, "Toy", time=np.arange("2001-01", "2001-04", dtype="M8[M]").astype("M8[s]")
    )
    maps = mean[:, None, None] + np.zeros(grid.shape)
    atlas["mean"] = field(("time", "lat", "lon"), maps, "mean", "degree_Celsius")
    atlas["count"] = field(("lat", "lon"), np.full(grid.shape, len(rows)), "rows", "1")
    summary, posterior = outcome.results()
    return Result(atlas, summary, posterior)


def table(depths=(0,), rows=40, west=-40):
    """Profiles in the open Atlantic, one degree colder for every 100 m."""
    random = np.random.default_rng(1)
    casts = {
        "lon": random.uniform(west, -35, rows).round(3),
        "lat": random.uniform(30, 34, rows).round(3),
        "time": pd.date_range("2001-01-01", periods=rows).strftime("%Y-%m-%d"),
    }
    surface = random.normal(20, 1, rows).round(3)
    levels = [{"depth": depth, "temperature": surface - depth / 100} for depth in depths]
    whole = pd.concat([pd.DataFrame(casts | level) for level in levels])
    return whole.sort_values(["time", "depth"], ignore_index=True)


def run(out, source, **options):
    return import_module("dpcmpi.workflow.fitting").fit_model("toy", source, out, **options)


def stored(folder):
    """Every trace and field draw in a run, to the bit."""
    return {
        (str(path.relative_to(folder)), name): values.tobytes()
        for path in sorted([*folder.glob("chains/*/[tf]*.h5"), *folder.glob("chains/*/f*/*.h5")])
        for name, values in load_arrays(path).items()
    }


def assert_same_draws(one, other):
    mine, theirs = stored(one), stored(other)
    assert mine
    assert mine.keys() == theirs.keys()
    assert [key for key in mine if mine[key] != theirs[key]] == []


def assert_same_run(one, other):
    assert_same_draws(one.path, other.path)
    assert one.atlas.identical(other.atlas)
    assert one.posterior.identical(other.posterior)
    varying = {"ranks", "strips", "seconds", "seconds_per_sweep", "sources", "checksums"}
    for key in {*one.summary, *other.summary} - varying:
        assert one.summary[key] == other.summary[key], key
