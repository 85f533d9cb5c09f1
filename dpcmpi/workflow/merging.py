"""Join runs that were made apart: chains of one analysis, or levels of one atlas."""

import logging
import os
import shutil
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

from dpcmpi.engine.options import JOB_OPTIONS, Sampling
from dpcmpi.engine.store import chain_folder
from dpcmpi.errors import InputError
from dpcmpi.files import atomic
from dpcmpi.observations.ledger import name_some
from dpcmpi.observations.table import Observations
from dpcmpi.options import flag
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.results.folder import RunFolder
from dpcmpi.workflow import levels
from dpcmpi.workflow.execution import carry_out, holding, on_root, read_inputs
from dpcmpi.workflow.record import (
    SAVED_OBSERVATIONS,
    Record,
    differences,
    file_texts,
    named_files,
    option_of,
    other_inputs,
    with_texts,
)
from dpcmpi.workflow.resuming import for_new_job
from dpcmpi.workflow.run import Run

log = logging.getLogger(__name__)

Tasks = Mapping[RunFolder, Record]


def merge(
    runs: Iterable[str | PathLike[str]], out: str | PathLike[str], *, force: bool = False
) -> Run:
    """Join the chains of runs that were made separately, or stack their levels.

    Joined chains give the same result as running them together.

    Parameters
    ----------
    runs : list of str or path
        Finished runs that differ only in `first_chain`, or in their level.
    out : str or path
        The run folder to write.
    force : bool
        Replace an existing run in `out`.

    Returns
    -------
    Run
        The merged run.

    Examples
    --------
    >>> same = {"bins": (3, 4, 5), "chains": 1, "draws": 20}
    >>> parts = [dpcmpi.mrf(casts, f"part{k}", first_chain=k, **same).path for k in (0, 1)]
    >>> dpcmpi.merge(parts, "whole").summary["chains"]
    2
    """
    folder, ranks = RunFolder(Path(out)), world()
    paths = [Path(runs)] if isinstance(runs, str | PathLike) else [Path(run) for run in runs]
    tasks = on_root(ranks, lambda: _read_tasks(paths, folder))
    files = [Path(path) for each in tasks.values() if not each.in_memory for path, _ in each.inputs]
    files += [path for each in tasks.values() for path in named_files(each.options).values()]
    on_root(ranks, lambda: folder.spare(files))
    with holding(folder, ranks, force):
        new = on_root(ranks, folder.for_new_run)
        if len({levels.level_of(record.options) for record in tasks.values()}) > 1:
            on_root(ranks, lambda: levels.stack(tasks, new))
        else:
            _join_chains(tasks, new, ranks)
    return Run(folder.path)


def _read_tasks(paths: list[Path], out: RunFolder) -> Tasks:
    """Every task's record, or one message that names all those that cannot be merged."""
    if not paths:
        raise InputError("name the runs to merge")
    faults: dict[str, list[str]] = {}
    for path in paths:
        if fault := _fault(RunFolder(path), paths, out):
            faults.setdefault(fault, []).append(str(path))
    if faults:
        listed = (f"{', '.join(dict.fromkeys(names))}: {fault}" for fault, names in faults.items())
        raise InputError(f"cannot merge. {'. '.join(listed)}")
    tasks = {folder: Record.read(folder) for folder in map(RunFolder, paths)}
    (first, model), *others = ((folder, record.model) for folder, record in tasks.items())
    if odd := [str(folder.path) for folder, other in others if other != model]:
        raise InputError(f"{name_some(odd)}: not of `dpcmpi {model.command}`, as {first.path} is")
    return tasks


def _fault(task: RunFolder, paths: list[Path], out: RunFolder) -> str | None:
    if not task.occupied:
        return "missing; run that task"
    if not (task / "config.toml").is_file():
        return "not a run"
    if not task.latest().finished:
        return "unfinished; wait for it, or use `dpcmpi resume`"
    if levels.is_stack(task):
        return "already a stack; name the runs of its levels"
    if task.path.resolve().is_relative_to(out.path.resolve()):
        return "would be replaced by the result; choose another -o"
    if sum(path.resolve() == task.path.resolve() for path in paths) > 1:
        return "named twice"
    return None


def _join_chains(tasks: Tasks, folder: RunFolder, ranks: Communicator) -> None:
    first, owners, record = on_root(ranks, lambda: _plan(tasks))
    record = for_new_job(record, ranks)
    record.check_inputs(first, ranks)

    def collect() -> Record:
        if record.in_memory:
            _copy(first / SAVED_OBSERVATIONS, folder / SAVED_OBSERVATIONS)
        for chain, task in owners.items():
            for path in (theirs := chain_folder(task, chain)).rglob("[!.]*.h5"):
                _copy(path, chain_folder(folder, chain) / path.relative_to(theirs))
        return record

    carry_out(record, read_inputs(record, first, ranks), folder, ranks, fresh=True, prepare=collect)


def _with_one_stretch(tasks: Tasks) -> Tasks:
    """A run of formats 2 to 4 has no stretch. Its chains start anew, with that of the others."""
    layered = {task: x for task, x in tasks.items() if getattr(x.options, "layered", False)}
    stretches = {task: dict(record.options)["stretch"] for task, record in layered.items()}
    if not (chosen := next(filter(None, stretches.values()), None)):
        return tasks
    return {
        task: record.changed(stretch=chosen) if stretches.get(task, 1) is None else record
        for task, record in tasks.items()
    }


def _plan(tasks: Tasks) -> tuple[RunFolder, dict[int, RunFolder], Record]:
    """The first task, the task that holds each chain, and the record of the whole."""
    tasks = _with_one_stretch(tasks)
    first, record = next(iter(tasks.items()))
    if not isinstance(record.options, Sampling):
        raise InputError(
            f"`dpcmpi {record.model.command}` has no chains to join, and these runs are of one "
            "level; only runs at different levels can be stacked"
        )
    mismatches = [
        f"{task.path}: {'; '.join(found)}"
        for task, other in tasks.items()
        if (found := _mismatches(record, other) + _other_data(tasks, first, task))
    ]
    if mismatches:
        raise InputError(
            f"cannot merge runs that differ from {first.path}. {'. '.join(mismatches)}"
        )
    summaries = {task: task.read_summary() for task in tasks}
    owners = _owners({task: summary["chain_numbers"] for task, summary in summaries.items()})
    lengths = [summary["draws"] for summary in summaries.values()]
    if min(lengths) < max(lengths):
        log.info("The chains converged at different lengths; bringing all to %d", max(lengths))
    joined = record.changed(first_chain=min(owners), chains=len(owners), draws=max(lengths))
    return first, owners, joined


def _mismatches(record: Record, other: Record) -> list[str]:
    files = {**record.attachments, **other.attachments}
    ours, theirs = file_texts(record.options), file_texts(other.options)
    both = record.attachments.keys() & other.attachments.keys()
    moved = {key: ours[key] for key in both if _variable_in(ours[key]) == _variable_in(theirs[key])}
    free = {"first_chain", "chains", "max_draws", "monte_carlo_error", *JOB_OPTIONS}
    found = differences(record.options, with_texts(other.options, moved), but=free)
    found |= {
        option_of(key): f"{flag(option_of(key))} is another file"
        for key in files
        if record.attachments.get(key) != other.attachments.get(key)
    }
    return list(found.values())


def _variable_in(choice: str) -> str:
    """Of `FILE` or `FILE:VARIABLE`."""
    return Path(choice).name.partition(":")[2].rpartition(":")[2]


def _other_data(tasks: Tasks, first: RunFolder, task: RunFolder) -> list[str]:
    """Data given in memory are compared row by row, since releases save them in other bytes."""
    changed = other_inputs(tasks[first].inputs, tasks[task].inputs)
    if changed and tasks[first].in_memory and tasks[task].in_memory:
        tasks[task].check_inputs(task, Communicator())
        ours, theirs = (Observations.load(each / SAVED_OBSERVATIONS) for each in (first, task))
        if ours.same_rows(theirs) and ours.units == theirs.units:
            return []
    return [f"other inputs ({name_some(changed)})"] if changed else []


def _owners(numbers: Mapping[RunFolder, list[int]]) -> dict[int, RunFolder]:
    owners: dict[int, RunFolder] = {}
    for task, chains in numbers.items():
        for chain in chains:
            if owners.setdefault(chain, task) != task:
                raise InputError(
                    f"{owners[chain].path} and {task.path} both hold chain {chain}; give each "
                    "task its own --first-chain, or its own level"
                )
    for low, high in zip(ordered := sorted(owners), ordered[1:], strict=False):
        if high > low + 1:
            gap = f"chain {low + 1} is" if high == low + 2 else f"chains {low + 1}-{high - 1} are"
            raise InputError(
                f"cannot merge: {gap} missing, between {owners[low].path} and "
                f"{owners[high].path}; add the task that ran with --first-chain {low + 1}"
            )
    return owners


def _copy(source: Path, target: Path) -> None:
    """A hard link where possible, which is safe because no stored file is ever changed in place."""
    with atomic(target) as scratch:
        try:
            os.link(source, scratch)
        except OSError:
            shutil.copyfile(source, scratch)
