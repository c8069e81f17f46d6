import os

import pytest

from examples.benchmarks.flights import design_matrix
from sklearn_lewis._linalg import _choice
from sklearn_lewis._regression import _solve as fits
from sklearn_lewis._weights import _solve as weights
from sklearn_lewis.datasets import load_flights


def pytest_configure(config):
    # Workers that each start a thread per core spend their time waiting for each other.
    if getattr(config.option, "numprocesses", None):
        for name in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
            os.environ.setdefault(name, "1")


@pytest.fixture(scope="session")
def flights_frame():
    return load_flights().frame


@pytest.fixture(scope="session")
def flights(flights_frame):
    X, y = design_matrix(flights_frame)
    X.flags.writeable = y.flags.writeable = False
    return X, y


@pytest.fixture
def never_dense(monkeypatch):
    """Fail a call that whitens its rows."""

    def refuse(*arguments, **options):
        raise AssertionError("The rows were made dense.")

    for module in (_choice, fits):
        monkeypatch.setattr(module, "find_dense_fit_basis", refuse)
    monkeypatch.setattr(weights, "solve", refuse)


@pytest.fixture
def any_size(monkeypatch):
    """Keep tables sparse that are small enough for a slow reference."""
    monkeypatch.setattr(_choice, "is_mostly_zeros", lambda rows: True)
