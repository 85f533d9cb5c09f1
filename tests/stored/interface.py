"""What programs can rely on, as plain data. `make_archive` stores it with each format."""

import inspect
import re

import pandas as pd
from typer.main import get_command

import dpcmpi
from dpcmpi.cli.main import build_app
from dpcmpi.models.registry import MODELS


def commands():
    """Each command's arguments in order, and its flags, with the values that they take."""
    found = {}
    for name, command in get_command(build_app()).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        found[name] = [f"argument {k} takes {each.nargs}" for k, each in enumerate(arguments)]
        for each in (each for each in command.params if each not in arguments):
            takes = 0 if each.is_flag else each.nargs
            found[name] += [f"{flag} takes {takes}" for flag in each.opts + each.secondary_opts]
        found[name] += [f"may omit {each.opts[0]}" for each in command.params if not each.required]
    for model in MODELS.values():
        for name, field in model.options.model_fields.items():
            choices = re.findall(r"(?<!class )'([\w-]+)'", str(field.annotation))
            found[model.command] += [f"{name} may be {choice}" for choice in choices]
    return found


def _calls(function):
    """The ways in which it can be called."""
    found, required = [], []
    for k, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found.append(each.kind.description)
            continue
        found.append(each.name if each.kind == each.KEYWORD_ONLY else f"{each.name} at {k}")
        if each.default is each.empty:
            required.append(each.name)
        else:
            found.append(f"{each.name} = {each.default!r}")
    return [*found, f"needs only {' '.join(required)}"]


def names():
    """The public names with their modules, signatures and members."""
    found = {}
    for name in dpcmpi.__all__:
        thing = getattr(dpcmpi, name)
        found[name] = [f"from {thing.__module__}"]
        if not (inspect.isclass(thing) and issubclass(thing, BaseException)):
            found[name] += _calls(thing)
        if inspect.isclass(thing):
            found[name] += [f"is a {k.__name__}" for k in thing.mro() if k.__module__ == "builtins"]
    for owner in (dpcmpi.Run, dpcmpi.Observations):
        for name, member in inspect.getmembers(owner):
            if not name.startswith("_"):
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{owner.__name__}.{name}"] = _calls(member) if is_method else ["attribute"]
    return found


def outputs(run):
    """What a run holds and offers."""
    nested = {key: each for key, each in run.summary.items() if isinstance(each, dict)}
    inner = [f"{key}.{name}" for key, each in nested.items() for name in each]
    found = {
        "atlas": [f"{name}({', '.join(each.dims)})" for name, each in run.atlas.variables.items()],
        "summary": [*run.summary, *inner],
        "options": list(run.options.model_dump()),
        "figures": list(run.plot.names),
    }
    if run.summary["model"] == "dpc":
        found["rows"] = list(run.rows)
        found["offsets"] = list(pd.read_csv(run.path / "offsets.csv"))
    return found


def of_the_layered_model(released):
    """Less the single lattice's own parameters, which it imitated until format 3, and the maps
    that it imitated until format 4."""
    imitated = re.compile(r"parameters\.(\w+_roughness|anomaly_persistence|anomaly_range)")
    kept = [key for key in released["summary"] if not imitated.fullmatch(key)]
    maps = [key for key in released["atlas"] if not key.startswith(("discount(", "kernel_power("))]
    return released | {"summary": kept, "atlas": maps}


def missing(released, now):
    """The entries that have gone, by heading."""
    gone = {key: sorted({*each} - {*now.get(key, ())}) for key, each in released.items()}
    return {key: each for key, each in gone.items() if each}
