import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_info

from sklearn_lewis.design import (
    design_path,
    failure_curves,
    lewis_design,
    select_runs,
    volume_sample,
)

X = np.c_[np.ones(24), np.random.default_rng(0).integers(-20, 20, size=(24, 3))]
X.flags.writeable = False
SHARES = np.full(24, 1 / 24)


def outcomes(X):
    """Everything that must not depend on the basis of the columns."""
    path = design_path(X, [2, 6, np.inf])
    curves = failure_curves(
        X, path.allocations, [0, 1, 15], max_subsets=30, random_state=0
    )
    return [
        lewis_design(X, 1000).allocation,
        path.allocations,
        path.information_gain,
        curves.mean_information / curves.mean_information[0, 0],
        curves.rank_loss,
        select_runs(X, 5, random_state=0),
        volume_sample(X, tilt=np.arange(24), random_state=0),
    ]


@pytest.fixture(scope="module")
def clean():
    return outcomes(X)


FORMS = {
    "list": lambda: X.astype(int).tolist(),
    "fortran float32": lambda: np.asfortranarray(X, dtype=np.float32),
    "coo": lambda: sparse.coo_matrix(X),
    "csc": lambda: sparse.csc_array(X),
    "pandas": lambda: pytest.importorskip("pandas").DataFrame(X).astype("Int64"),
    "polars": lambda: pytest.importorskip("polars").DataFrame(X),
    "dask": lambda: pytest.importorskip("dask.array").from_array(X, chunks=(7, 4)),
    "scaled": lambda: X * [1e-150, 1e150, 1, 1e-7],
    "timestamps": lambda: X + np.array([0, 1.7e9, 0, 0]),
    "dependent": lambda: np.c_[X, X[:, 1] - X[:, 2], np.zeros(24), 3 * X[:, 0]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_answer_of_the_clean_one(form, clean):
    for actual, expected in zip(outcomes(FORMS[form]()), clean, strict=True):
        assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize("p", [2, 5, np.inf])
def test_log_det_follows_scales_and_skips_dependent_columns(p):
    scaled = X * [1e-150, 1e150, 1, 1e-7]
    messy = np.c_[np.zeros(24), scaled[:, :2], 5 * scaled[:, 1], scaled[:, 2:]]
    expected = lewis_design(X, p).log_det + 2 * np.log(1e-7)
    assert lewis_design(messy, p).log_det == pytest.approx(expected, abs=1e-6)
    shifted = lewis_design(FORMS["timestamps"](), p).log_det
    assert shifted == pytest.approx(lewis_design(X, p).log_det, abs=1e-5)


@pytest.mark.parametrize("p", [2, 5, np.inf])
def test_zero_rows_get_nothing(p):
    design = lewis_design(np.r_[np.zeros((2, 4)), X], p)
    assert not design.allocation[:2].any()
    assert_allclose(design.allocation[2:], lewis_design(X, p).allocation, atol=1e-7)


@pytest.mark.parametrize("p", [2, 5, np.inf])
def test_scattered_string_groups(p):
    order = np.random.default_rng(1).permutation(24)
    codes = np.repeat(np.arange(6), [1, 2, 9, 4, 5, 3])
    labels = np.array(list("fedcba"))[codes]
    design = lewis_design(X[order], p, groups=labels[order])
    assert design.groups.tolist() == list("abcdef")
    expected = lewis_design(X, p, groups=codes).allocation[::-1]
    assert_allclose(design.allocation, expected, atol=1e-7)


@pytest.mark.parametrize(("matrix", "rank"), [(X[:1], 1), (X[:3], 3), (0 * X[:3], 0)])
def test_few_rows_and_all_zeros(matrix, rank):
    m = len(matrix)
    path = design_path(matrix, [2, 7, np.inf])
    assert_allclose(path.allocations, 1 / m)
    assert select_runs(matrix, m, replace=False).tolist() == list(range(m))
    assert volume_sample(matrix).tolist() == list(range(rank))
    curves = failure_curves(matrix, path.allocations[:1], [0, 1])
    assert_array_equal(curves.rank_loss, [[0, rank > 0]])


def test_global_state_is_left_alone():
    def state():
        numbers = np.random.get_state()  # noqa: NPY002
        return numbers[1].tolist(), numbers[2], threadpool_info()

    before = state()
    select_runs(X, 6)
    volume_sample(X)
    failure_curves(X, design_path(X, [4], n_jobs=2).allocations, [9], max_subsets=9)
    assert state() == before


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lewis_design(X, 1.5), ValueError, "at least 2.*p=1.5"),
        (lambda: lewis_design(X, 4, tol=0), ValueError, "tol=0"),
        (lambda: lewis_design(X * np.nan, 4), ValueError, "NaN"),
        (lambda: lewis_design(X, 4, groups=[1, 2]), ValueError, "groups has 2 rows"),
        (lambda: design_path(X, 4), TypeError, "ps must be a sequence"),
        (lambda: design_path(X, []), ValueError, "got none"),
        (lambda: design_path(X, [4, 1]), ValueError, "at least 2.*got 1"),
        (lambda: design_path(X, [4, np.nan]), ValueError, r"ps\[1\]"),
        (lambda: design_path(X, [4], n_jobs=0), ValueError, "n_jobs=0"),
        (lambda: select_runs(X, 5.0), TypeError, "n_runs=5.0"),
        (lambda: select_runs(X, 25, replace=False), ValueError, "the 24 rows"),
        (lambda: select_runs(X, 5, fixed=[24]), ValueError, "positions.*got 24"),
        (lambda: select_runs(X, 5, fixed=[-1]), ValueError, r"fixed\[0\]=-1"),
        (lambda: select_runs(X, 5, fixed=X[:, 1] > 0), TypeError, r"fixed\[0\]"),
        (lambda: select_runs(X, 5, fixed=range(6)), ValueError, "more than n_runs"),
        (lambda: select_runs(X, 6, fixed=[1, 1], replace=False), ValueError, "repeats"),
        (lambda: failure_curves(X, SHARES, [1]), ValueError, "for a single design"),
        (lambda: failure_curves(X, [SHARES[1:]], [1]), ValueError, "23 entries"),
        (lambda: failure_curves(X, [-SHARES], [1]), ValueError, "non-negative"),
        (lambda: failure_curves(X, [SHARES * np.nan], [1]), ValueError, "NaN"),
        (lambda: failure_curves(X, [SHARES], [25]), ValueError, "24 rows.*got 25"),
        (lambda: failure_curves(X, [SHARES], 3), TypeError, "n_failed=3"),
        (lambda: volume_sample(X, tilt=-SHARES), ValueError, "tilt must not be neg"),
        (lambda: volume_sample(X, tilt=[1, 2]), ValueError, "tilt has 2 rows"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
