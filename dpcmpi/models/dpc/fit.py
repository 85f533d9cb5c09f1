"""The main job: choose, deal the rows out, sample, then make the maps and the assessment."""

import logging
from typing import Any

import xarray as xr

from dpcmpi.engine.chains import run_chains
from dpcmpi.engine.draws import Draws
from dpcmpi.geo.grid import Grid, round_step
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.dpc import tables
from dpcmpi.models.dpc.assessment import Means, assess, assessed_draws
from dpcmpi.models.dpc.choices import Choice, choose_strips
from dpcmpi.models.dpc.maps import Quantity, check_size, make_atlas
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.partition import sweep_work
from dpcmpi.models.dpc.sampler import AtlasSampler
from dpcmpi.models.dpc.spacing import build_lattice, choose_spacing
from dpcmpi.models.dpc.strip import deal
from dpcmpi.models.dpc.study import on_water, prepare
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.atlas import field
from dpcmpi.results.tables import write_table

log = logging.getLogger(__name__)


def _choose_resolution(region: Region, spacing: float) -> Choice:
    resolution = min(Grid.over(region).resolution, round_step(spacing / 2))
    return Choice("resolution", resolution, "from the region's size and the knot spacing")


def fit(job: Job[FitOptions]) -> Result | None:
    """See `models.contract`."""
    ranks = job.ranks
    job.observations, options = on_water(job.observations, job.options, ranks)
    study, records, options, made = prepare(job.observations, options, ranks)
    check_size(Grid.over(study.region, options.resolution), study.months)
    for choice in made:
        choice.announce()
    spacing, resolution = options.spacing, options.resolution
    if spacing is None:
        made.append(choose_spacing(study, records, options, ranks))
        spacing = made[-1].announce()
    if resolution is None:
        made.append(_choose_resolution(study.region, spacing))
        resolution = made[-1].announce()
    grid, lattice = Grid.over(study.region, resolution), build_lattice(study, options, spacing)
    check_size(grid, study.months)

    used = sum(ranks.allgather(records.key.size))
    work = sweep_work(lattice, study.months, used)
    strips = choose_strips(work, options.chains, ranks.size, options.strips)
    teams = Teams.of(ranks, strips, options.chains)
    warmup = AtlasSampler.default_warmup if options.warmup is None else options.warmup
    job.notes.setdefault("choices", {}).update(
        {choice.option: {"value": choice.value, "reason": choice.reason} for choice in made}
    )
    job.settle(
        **options.model_dump() | {"spacing": spacing, "resolution": resolution, "warmup": warmup}
    )
    log.info(
        "%d knots, %d months; %d chain(s), %d at a time, in %d strip(s) each",
        *(lattice.knots, study.months, options.chains, teams.count, strips),
    )
    strip = deal(records, lattice, study.months, teams)
    del records
    sampler = AtlasSampler(study, strip) if teams.working else None
    outcome = run_chains(sampler, job.options, job.folder, teams)

    log.info("Making the maps")
    fitted = ranks.broadcast(sampler and sampler.fitted)
    assessment, means = _assess(job, sampler if teams.index == 0 else None, outcome.draws)
    route = strip.route
    del sampler, strip  # the rows' table needs their memory
    rows = tables.row_table(
        job.observations.frame, options.variable, means, route, fitted.scale.unit
    )
    tables.write_rows(job.folder / "rows.parquet", rows, ranks)
    assessment["p_values"] = tables.extreme_shares(rows, ranks)
    counts = tables.box_counts(rows, grid, study.region, ranks)
    del means, route, rows
    quantity = Quantity(options.variable, job.observations.units.get(options.variable))
    atlas = make_atlas(fitted, outcome.draws, grid, quantity, options.base_period, ranks)
    if atlas is None:
        return None
    fitted.save(job.folder / "model.h5")
    if fitted.terms.platform_offsets:
        write_table(job.folder / "offsets.csv", tables.offset_table(fitted, outcome.draws))
    summary, posterior = outcome.results()
    summary |= {
        "n_used": used,
        "dropped": job.observations.dropped,
        "knots": lattice.knots,
        "spacing": spacing,
        "assessment": assessment,
    }
    return Result(_with_counts(atlas, counts), summary, posterior)


def _assess(
    job: Job[FitOptions], sampler: AtlasSampler | None, draws: Draws
) -> tuple[dict[str, Any], Means | None]:
    """One team assesses the fit; the other ranks pass no sampler."""
    if sampler is None:
        return {}, None
    most = assessed_draws(sampler.state.strip.counts.sum())
    return assess(sampler, draws.fields(most=most), job.options.seed)


def _with_counts(atlas: xr.Dataset, counts: Any) -> xr.Dataset:
    dims = ("lat", "lon")
    return atlas.assign(
        n_observations=field(dims, counts[0], "observations used", "1"),
        n_extreme=field(dims, counts[1], "observations with an extreme predictive p-value", "1"),
    )
