"""Carry a run on: finish it, extend it, or mend it."""

import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from dpcmpi.engine.draws import Draws
from dpcmpi.engine.options import JOB_OPTIONS, LENGTH_OPTIONS
from dpcmpi.errors import InputError
from dpcmpi.observations.options import Selection
from dpcmpi.options import flag
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.results.folder import RunFolder
from dpcmpi.workflow import spreading
from dpcmpi.workflow.execution import carry_out, holding, on_root, read_inputs
from dpcmpi.workflow.levels import is_stack
from dpcmpi.workflow.record import (
    Record,
    differences,
    file_texts,
    named_files,
    option_of,
    warn_of_versions,
    with_absolute_paths,
    with_texts,
)
from dpcmpi.workflow.reporting import report_on
from dpcmpi.workflow.run import Run

log = logging.getLogger(__name__)


def resume(run: str | PathLike[str], *, ranks: int | None = None, **changes: Any) -> Run:
    """Finish an interrupted run, or extend a finished one.

    The draws are those that an uninterrupted run would have made.

    Parameters
    ----------
    run : str or path
        The run folder.
    ranks : int, optional
        How many processes to use on this machine. By default, as many as its cores, its memory and
        the data allow. The result is the same on any number.
    **changes
        A larger total of `draws` a chain, or a smaller `monte_carlo_error`, extends the run.
        `max_draws`, `strips`, `max_time` and `checkpoint_every` may change too.

    Returns
    -------
    Run
        The finished run.

    Examples
    --------
    >>> short = dpcmpi.mrf(casts, "short", bins=(3, 4, 5), draws=20)
    >>> dpcmpi.resume("short", draws=40).summary["draws"]
    40
    """
    return spreading.resume(run, ranks, **changes)


def resume_here(run: str | PathLike[str], **changes: Any) -> Run:
    """On the ranks that there are. Collective."""
    folder, ranks = RunFolder(Path(run)), world()
    on_root(ranks, lambda: Record.read(folder.latest()))  # the lock would make a folder
    with holding(folder, ranks):
        folder = on_root(ranks, folder.latest)
        before = on_root(ranks, lambda: read_record(folder))
        record = amended(before, changes, folder, ranks)
        record.check_inputs(folder, ranks)
        carry_on(before, record, folder, ranks)
    return Run(folder.path)


def read_record(folder: RunFolder) -> Record:
    record = Record.read(folder)
    if is_stack(folder):
        raise InputError(
            f"{folder.path}: a stack of levels; resume the runs that it was made of, and merge "
            "them again"
        )
    return record


def amended(
    record: Record, values: Mapping[str, Any], folder: RunFolder, ranks: Communicator
) -> Record:
    """The record for this job. Values that would change the draws are refused by name."""
    record = for_new_job(record, ranks)
    given = with_absolute_paths(record.asked.replace(**values))
    free = JOB_OPTIONS | LENGTH_OPTIONS | _moved(record, given)
    unlike_asked = differences(record.asked, given)
    unlike_settled = differences(record.options, given, but=free)
    if refused := [phrase for name, phrase in unlike_settled.items() if name in unlike_asked]:
        raise InputError(
            f"{folder.path}: cannot be carried on with other options: {'; '.join(refused)}. Only "
            f"{', '.join(map(flag, sorted(JOB_OPTIONS | LENGTH_OPTIONS)))} may change"
        )
    if "max_draws" in unlike_asked and getattr(given, "draws", None):
        raise InputError(f"--max-draws: {folder.path} has a fixed length; change it with --draws")
    return record.changed(**{name: getattr(given, name) for name in unlike_asked if name in free})


def _moved(record: Record, given: Selection) -> set[str]:
    """The options that differ at most in where their files lie."""
    before, after = file_texts(record.options), file_texts(given)
    same = {
        key: before[key]
        for key, path in named_files(given).items()
        if key in before.keys() & record.attachments.keys()
        and _same_variable(before[key], after[key], path)
    }
    return set(map(option_of, same)) - set(differences(record.options, with_texts(given, same)))


def _same_variable(before: str, after: str, path: Path) -> bool:
    """Whether two `FILE:VARIABLE` values differ at most in the file, which is now `path`."""
    variable = after.rpartition(path.name)[2]
    return before.endswith(variable) if variable else ":" not in Path(before).name


def for_new_job(record: Record, ranks: Communicator) -> Record:
    """Without the last job's time limit, or more strips than there now are ranks."""
    values = record.options.model_dump()
    lapsed = ["max_time"] * ("max_time" in values)
    lapsed += ["strips"] * ((values.get("strips") or 0) > ranks.size)
    return record.changed(**dict.fromkeys(lapsed))


def carry_on(before: Record, record: Record, folder: RunFolder, ranks: Communicator) -> None:
    """Do whatever is left, in a folder that is held and whose inputs are checked. Collective."""
    if on_root(ranks, lambda: _nothing_to_do(before, record, folder)):
        log.info("%s is already finished", folder.path)
        if ranks.is_root and not (folder / "report.html").exists():
            report_on(folder.path)
        return
    on_root(ranks, lambda: warn_of_versions(folder))
    log.info("Resuming %s%s", "the replacement of " * folder.is_replacement, folder.path)
    carry_out(record, read_inputs(record, folder, ranks), folder, ranks, fresh=False)


def _is_precise_enough(summary: Mapping[str, Any], options: Selection) -> bool:
    reached, asked = summary["maps"].get("monte_carlo_error"), dict(options)["monte_carlo_error"]
    return bool(summary["converged"] and reached and asked and reached <= asked)


def _nothing_to_do(before: Record, record: Record, folder: RunFolder) -> bool:
    try:
        summary = folder.read_summary()
    except InputError:
        return False
    changed = LENGTH_OPTIONS & set(differences(before.options, record.options))
    if changed == {"monte_carlo_error"} and _is_precise_enough(summary, record.options):
        changed = frozenset()  # or the run would be cut back to where it first met that error
    if changed:
        name = "draws" if "draws" in changed else "max_draws"
        if (length := getattr(record.options, name)) < summary["draws"]:
            raise InputError(
                f"{flag(name)} {length}: {folder.path} already has {summary['draws']} draws a "
                "chain; give the new total"
            )
        return False
    for path in (damaged := folder.altered_results(summary)):
        log.warning("%s is missing or damaged, and will be written again", path)
    faults = Draws.of(folder).faults() if "chain_numbers" in summary else []
    if faults:
        log.warning("%s", "; ".join(faults))
    return not damaged and not faults
