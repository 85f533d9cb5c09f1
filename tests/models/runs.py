"""Checks that apply to the run of any model."""

import subprocess
import sys
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi.engine.sampler import Step
from dpcmpi.engine.stopping import STOP
from dpcmpi.workflow.fitting import fit_model


def assert_follows_cf(run, *others):
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "--test", "cf:1.11", run.folder / "atlas.nc", *others]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout


def interrupted_then_resumed(name, data, out, settings, monkeypatch):
    """Stop a fit in the middle of its second chain, and finish it from config.toml."""
    generator = Step.generator

    def stopping(step):
        if (step.chain, step.sweep) == (1, 12):
            STOP.reason = "SIGUSR1"
        return generator(step)

    with monkeypatch.context() as patch:
        patch.setattr(Step, "generator", stopping)
        with pytest.raises(dpcmpi.StoppedEarly):
            fit_model(name, data, out, **settings)
    return dpcmpi.resume(out)
