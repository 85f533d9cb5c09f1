import pytest


@pytest.fixture(scope="session")
def page(tiny, tmp_path_factory):
    """The shared run's report, away from its run as if copied off a cluster."""
    return tiny.report(tmp_path_factory.mktemp("page") / "report.html")
