import pytest

from examples._flights import design_matrix, read_flights


@pytest.fixture(scope="session")
def flights_frame():
    return read_flights()


@pytest.fixture(scope="session")
def flights(flights_frame):
    X, y = design_matrix(flights_frame)
    X.flags.writeable = y.flags.writeable = False
    return X, y
