"""Settings for every test and docstring example."""

import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
# Tests run in parallel, one to a core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch, tmp_path_factory):
    """No test may reach the default address of the data sets, or the user's cache."""
    monkeypatch.setenv("CPLM_DATA_URL", "unreachable://")
    monkeypatch.setenv("CPLM_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
