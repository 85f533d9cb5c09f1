import itertools
import types

import dpcmpi
from dpcmpi.engine import timing
from tests.engine import toy

STAGES = ["start_up", "reading", "fit", "fit.sampling", "writing", "report", "total"]


def test_stages_nest_and_add_up(monkeypatch):
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    with timing.timing(), timing.timed("fit"):
        for _ in range(2):
            with timing.timed("maps"):
                pass
        found = timing.stage_seconds()
    assert found["fit.maps"] == 2
    assert list(timing.stage_seconds()) == ["total"]


def test_a_run_and_its_extension_record_their_stages(data):
    run = toy.run("run", data, draws=5)
    assert list(run.summary["seconds"]) == STAGES
    assert list(dpcmpi.resume(run.path, draws=8).summary["seconds"]) == STAGES
