"""The main job: choose, scatter the rows, sample, then make the maps and the assessment."""

import logging

from dpcmpi.engine.disk import require_room
from dpcmpi.engine.timing import timed
from dpcmpi.geo.grid import Grid
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.dpc import samplers
from dpcmpi.models.dpc.options import LOG_LINKS, FitOptions
from dpcmpi.models.dpc.products import support, tables
from dpcmpi.models.dpc.products.maps import check_size, make_atlas, with_counts
from dpcmpi.models.dpc.products.offsets import write_offsets
from dpcmpi.models.dpc.study.admission import Admitted, admit
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.fitted import Quantity
from dpcmpi.models.dpc.study.outputs import default_resolution, result_bytes
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.validation import calibration, misfit, totals
from dpcmpi.models.dpc.validation.assessment import assess
from dpcmpi.results.conventions import of_one_day

log = logging.getLogger(__name__)


def _choose_resolution(study: Study, spacing: float) -> Choice:
    resolution = default_resolution(study, spacing)
    return Choice("resolution", resolution, "from the region's size and the knot spacing")


def _lay_out(job: Job[FitOptions]) -> tuple[Admitted, samplers.Layout, Grid]:
    """Make every choice that is left, and add it to the admitted ones."""
    admitted = admit(job.observations, job.options, job.ranks)
    job.observations, options, study, records, made, _ = admitted
    maps = study.months * max(len(study.setting.depths), 1)
    if options.resolution or not study.setting.depths:
        check_size(Grid.over(study.region, options.resolution), maps)
    layout = samplers.lay_out(study, records, options, job.ranks)
    made += layout.choices
    if options.resolution is None:
        made.append(_choose_resolution(study, layout.spacing))
        made[-1].announce()
    options = options.replace(**{choice.option: choice.value for choice in made})
    check_size(grid := Grid.over(study.region, options.resolution), maps)
    return admitted._replace(options=options), layout, grid


def fit(job: Job[FitOptions]) -> Result | None:
    """See `models.contract`."""
    ranks = job.ranks
    with timed("set_up"):
        (_, options, study, records, made, strays), layout, grid = _lay_out(job)
        sample = layout.scatter(records)
    warmup = layout.default_warmup if options.warmup is None else options.warmup
    results = result_bytes(study, sum(ranks.allgather(records.key.size)), grid.resolution)
    with ranks.together():
        if ranks.is_root:
            require_room(layout.footprint, results, options, warmup, job.folder)
    del records
    job.notes.setdefault("choices", {}).update(
        {choice.option: {"value": choice.value, "reason": choice.reason} for choice in made}
    )
    job.settle(**options.model_dump() | {"warmup": warmup})
    with timed("sampling"):
        fitted, outcome = sample(job.options, job.folder)
    del sample  # the rows' table needs its memory

    with timed("assessment"):
        assessment, rows = assess(fitted, job.observations, options, ranks)
        warnings, tally = strays.warnings, misfit.Tally.of(rows, ranks)
        if fitted.calibration:
            assessment["calibration"] = fitted.calibration
            warnings += calibration.doubts(fitted.calibration)
        if "totals" in assessment:
            warnings += totals.doubts(assessment["totals"], options.family in LOG_LINKS)
        counts = tables.box_counts(rows, grid, study.region, fitted.depths, ranks)
        if strays.rows is not None:
            rows = tables.with_strays(rows, strays.rows, options.variable)
        tables.write_rows(job.folder / "rows.parquet", rows, ranks)
        if fitted.terms.platform_offsets:
            write_offsets(job.folder / "offsets.csv", fitted, ranks)
    del rows
    log.info("Making the maps")
    quantity = Quantity(options.variable, job.observations.units.get(options.variable))
    held = (counts[0] > 0) & options.layered
    with timed("maps"):
        atlas = make_atlas(fitted, grid, quantity, options.base_period, ranks, held)
    if atlas is None:
        return None
    samplers.save(fitted, options, job.folder)
    summary, posterior = outcome.results(fitted.labels)
    summary |= {"n_used": int(fitted.month_counts.sum()), "dropped": job.observations.dropped}
    summary["warnings"] += warnings + misfit.doubts(tally, atlas, fitted.transform)
    summary["warnings"] += support.covariate_gaps(fitted, grid) + support.depth_gaps(study.setting)
    if study.calendar:
        summary["warnings"] += study.calendar.warnings()
        atlas = atlas.assign_attrs(study.calendar.attributes())
        if (day := study.calendar.only_day) is not None:
            atlas = of_one_day(atlas, day)
    summary |= fitted.summary() | {"spacing": layout.spacing, "assessment": assessment}
    if study.setting.depths:
        summary["sampled_range"] = study.setting.sampled_range
    if "supported" in atlas:
        summary["unsupported_share"] = support.share_of_atlas(atlas)
    return Result(with_counts(atlas, counts), summary, posterior)
