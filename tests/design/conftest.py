import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from sklearn.preprocessing import PolynomialFeatures

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


@pytest.fixture
def read_blocks():
    def read(name):
        path = DATA / f"{name}_blocks.csv"
        if not path.exists():
            pytest.skip("the sensor data is not distributed with the package")
        with path.open() as file:
            rows = list(csv.reader(file))[1:]
        return np.array([row[2:] for row in rows], float), [row[0] for row in rows]

    return read


@pytest.fixture
def quadratic():
    def model(*levels):
        return PolynomialFeatures(2).fit_transform(list(itertools.product(*levels)))

    return model
