"""The main job: choose, scatter the rows, sample, then make the maps and the assessment."""

import logging

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid, round_step
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products import support, tables
from dpcmpi.models.dpc.products.maps import check_size, make_atlas, with_counts
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.fitted import Quantity
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.models.dpc.study.strays import without_strays
from dpcmpi.models.dpc.study.waters import on_water
from dpcmpi.models.dpc.validation import calibration, misfit
from dpcmpi.models.dpc.validation.assessment import assess
from dpcmpi.results.tables import write_table

log = logging.getLogger(__name__)


def _choose_resolution(region: Region, months: int, spacing: float) -> Choice:
    resolution = min(Grid.over(region).resolution, round_step(spacing / 2))
    try:
        check_size(Grid.over(region, resolution), months)
    except InputError as error:
        raise InputError(f"the maps' grid follows --spacing {spacing:g}, and {error}") from None
    return Choice("resolution", resolution, "from the region's size and the knot spacing")


def fit(job: Job[FitOptions]) -> Result | None:
    """See `models.contract`."""
    ranks = job.ranks
    job.observations, options = on_water(job.observations, job.options, ranks)
    job.observations, options, strays = without_strays(job.observations, options, ranks)
    study, records, options, made = prepare(job.observations, options, ranks)
    made = strays.choices + made
    check_size(Grid.over(study.region, options.resolution), study.months)
    for choice in made:
        choice.announce()
    if options.spacing and options.resolution is None:  # refuse before the lattices are built
        _choose_resolution(study.region, study.months, options.spacing)
    layout = samplers.lay_out(study, records, options, ranks)
    made += layout.choices
    if options.resolution is None:
        made.append(_choose_resolution(study.region, study.months, layout.spacing))
        made[-1].announce()
    options = options.replace(**{choice.option: choice.value for choice in made})
    grid = Grid.over(study.region, options.resolution)
    check_size(grid, study.months)

    sample = layout.scatter(records)
    kept = records if isinstance(layout, calibration.Forecaster) else None
    del records
    job.notes.setdefault("choices", {}).update(
        {choice.option: {"value": choice.value, "reason": choice.reason} for choice in made}
    )
    warmup = layout.default_warmup if options.warmup is None else options.warmup
    job.settle(**options.model_dump() | {"warmup": warmup})
    fitted, outcome = sample(job.options, job.folder)
    del sample  # the rows' table needs its memory

    assessment, rows = assess(fitted, job.observations, options, ranks)
    warnings, tally = strays.warnings, misfit.Tally.of(rows, ranks)
    if kept is not None:
        assert isinstance(layout, calibration.Forecaster)
        if found := calibration.calibrate(layout, study, kept, rows, options.seed, ranks):
            assessment["calibration"] = found
            warnings += calibration.doubts(found)
    log.info("Making the maps")
    counts = tables.box_counts(rows, grid, study.region, ranks)
    if strays.rows is not None:
        rows = tables.with_strays(rows, strays.rows, options.variable)
    tables.write_rows(job.folder / "rows.parquet", rows, ranks)
    del rows
    quantity = Quantity(options.variable, job.observations.units.get(options.variable))
    held = (counts[0] > 0) & options.layered
    atlas = make_atlas(fitted, grid, quantity, options.base_period, ranks, held)
    if atlas is None:
        return None
    samplers.save(fitted, options, job.folder)
    if fitted.terms.platform_offsets:
        write_table(job.folder / "offsets.csv", tables.offset_table(fitted))
    summary, posterior = outcome.results()
    summary |= {"n_used": int(fitted.month_counts.sum()), "dropped": job.observations.dropped}
    summary["warnings"] += warnings + misfit.doubts(tally, job.observations.dropped, atlas)
    summary |= fitted.extras(quantity).summary
    summary |= {"spacing": layout.spacing, "assessment": assessment}
    if "supported" in atlas:
        summary["unsupported_share"] = support.share_of_atlas(atlas)
    return Result(with_counts(atlas, counts), summary, posterior)
