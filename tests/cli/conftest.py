import pytest

from .sets import classify, simulated, write_set


@pytest.fixture(scope="session")
def star(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("set"), simulated(ctf=True))


@pytest.fixture(scope="session")
def finished(star, tmp_path_factory):
    """The folder of an unbroken run on `star`."""
    out = tmp_path_factory.mktemp("finished")
    classify(star, out)
    return out


@pytest.fixture
def no_report(monkeypatch):
    """As NO_REPORT, for the test's own process."""
    monkeypatch.setattr("polargmm_scipion.report.write_report", lambda *_, **__: None)
