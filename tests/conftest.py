import os
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"

os.environ.setdefault("DPCMPI_NO_REPORT", "1")  # seconds a fit; tests/report turns it back on


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the long tests")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        for item in items:
            if item.get_closest_marker("long"):
                item.add_marker(pytest.mark.skip(reason="long: run with --long"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """A small finished run of the main model. Leave its results as they are."""
    from tests.tiny import fit

    return fit(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def command(capsys):
    """Run a command in this process, and return what it prints. An InputError propagates."""
    from dpcmpi.cli.main import build_app

    def run(*words):
        capsys.readouterr()
        build_app()([str(word) for word in words], prog_name="dpcmpi", standalone_mode=False)
        return capsys.readouterr().out

    return run
