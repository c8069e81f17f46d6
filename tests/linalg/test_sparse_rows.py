"""Tables of categories, as users bring them, stay sparse and get the right answer."""

import pickle
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from examples.benchmarks.flights import CATEGORIES_BY_WIDTH, sparse_matrix
from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis._linalg import _choice
from tests.reference import loss_norm, plain_weights
from tests.tables import dummies, skewed_codes

RNG = np.random.default_rng(0)
STORES, DAYS = skewed_codes(RNG, 8000, 70), RNG.integers(7, size=8000)
PRICE = RNG.normal(size=8000)
X = sparse.hstack([dummies(STORES), dummies(DAYS), PRICE[:, None]], format="csr")
Y = X @ RNG.normal(size=78) + RNG.standard_t(3, 8000)
FRAME = pd.DataFrame(X[:, :77].toarray() > 0).assign(price=PRICE).rename(columns=str)
SPARSE_TYPES = dict.fromkeys(FRAME.columns[:77], pd.SparseDtype(bool, False))

FORMS = {
    "csc matrix": lambda: sparse.csc_matrix(X),
    "array": X.toarray,
    "array by columns": lambda: X.toarray(order="F"),
    "frame of dummies": lambda: FRAME,
    "sparse columns beside a dense one": lambda: FRAME.astype(SPARSE_TYPES),
    "sparse columns": lambda: FRAME.astype(float).astype(pd.SparseDtype(float, 0)),
    "polars": lambda: pl.from_pandas(FRAME),
    "dask array": lambda: da.from_array(X.toarray(), (3000, -1)),
    "dask frame": lambda: dd.from_pandas(FRAME, 3),
}


@pytest.fixture(scope="module")
def answers():
    independent = X[:, 1:].toarray()
    fitted = independent @ np.linalg.lstsq(independent, Y, rcond=None)[0]
    return plain_weights(independent, 3), fitted


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_container_stays_sparse(never_dense, answers, form):
    table = FORMS[form]()
    sampler = LewisWeightSampler(3, fit_intercept=True).fit(table)
    assert_allclose(sampler.weights_, answers[0], rtol=1e-8)
    assert_allclose(sampler.score_samples(table), answers[0], rtol=1e-7)
    assert sampler.resample(table)[0].shape == (8000, 78)
    assert_allclose(LpRegressor().fit(table, Y).predict(table), answers[1], atol=1e-8)


@pytest.mark.parametrize("p", [1, 1.5, np.inf])
@pytest.mark.parametrize("groups", [None, np.arange(8000) % 999])
def test_dask_fits_with_weights_and_groups(never_dense, p, groups):
    weights, norms = np.arange(8000) % 3, []
    for table in X, da.from_array(sparse.csr_matrix(X), (4000, -1), asarray=False):
        model = LpRegressor(p).fit(table, Y, weights, groups=groups)
        norms.append(loss_norm(Y - model.predict(X), p, 0.5, weights, groups))
    assert norms[0] == pytest.approx(norms[1], rel=1e-8)


def test_a_frame_of_dummies_is_never_copied_as_floats():
    frame = pd.get_dummies(np.arange(20_000) % 1000).assign(x=np.arange(20_000.0) % 7)
    tracemalloc.start()
    try:
        assert lewis_weights(frame.rename(columns=str), 2).rank == 1001
        assert tracemalloc.get_traced_memory()[1] < frame.size * 8 / 4
    finally:
        tracemalloc.stop()


def test_a_missing_value_among_dummies_is_named():
    frame = FRAME.assign(price=np.where(np.arange(8000) == 5, np.nan, PRICE))
    with pytest.raises(ValueError, match="NaN, first in row 5, column 'price'"):
        LpRegressor().fit(frame.astype(SPARSE_TYPES), Y)


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("p", [1, 4, np.inf])
def test_a_raw_timestamp_beside_the_dummies(never_dense, unit, p):
    seconds = np.round(PRICE * 2**20)
    raw, centred = (
        sparse.hstack([X[:, :77], column[:, None]], format="csr")
        for column in ((seconds + 1.7e9) * unit, seconds)
    )
    ours, theirs = (Y - LpRegressor(p).fit(A, Y).predict(A) for A in (raw, centred))
    assert loss_norm(ours, p) == pytest.approx(loss_norm(theirs, p), rel=1e-8)
    if p < np.inf:
        weights = [lewis_weights(A, p).weights for A in (raw, centred)]
        assert_allclose(*weights, rtol=2e-8)


def test_raw_powers_of_a_year_beside_the_dummies(never_dense):
    years = np.round(2010 + 5 * PRICE)[:, None]
    raw, centred = (
        sparse.hstack([X[:, :77], (years - origin) ** [1, 2, 3]])
        for origin in (0, 2010)
    )
    assert_allclose(*(lewis_weights(A, 4).weights for A in (raw, centred)), rtol=2e-8)


@pytest.mark.slow
def test_what_sparse_rows_cannot_prove_dense_ones_do(monkeypatch):
    slopes = dummies(DAYS, 1e7 + PRICE)  # Each nearly repeats a dummy.
    table = sparse.hstack([X[:, 1:77], slopes], format="csr")
    centred = sparse.hstack([X[:, 1:77], dummies(DAYS, slopes.data - 1e7)]).toarray()
    assert_allclose(lewis_weights(table, 3).weights, plain_weights(centred, 3), 1e-8)
    monkeypatch.setattr(_choice, "_MOST_WORK", 0)
    with pytest.warns(ConvergenceWarning, match="Rounding allows no better"):
        assert 1e-14 < lewis_weights(X, 3, tol=1e-14).error_bound < 1e-8


@pytest.mark.parametrize("p", [1, 1.5, 4, np.inf])
def test_exact_fits_and_wide_tables(never_dense, p):
    for rows in X, sparse.hstack([X[:60], dummies(np.arange(60) * 9)], format="csr"):
        y = rows @ np.arange(rows.shape[1])
        model = LpRegressor(p).fit(rows, y)
        assert model.dual_gap_ == 0
        assert_allclose(model.predict(rows), y, atol=1e-9)


def test_the_size_of_an_outlier_does_not_matter(never_dense):
    is_wrong = (np.arange(8000) % 50 == 0) & (STORES < 5)
    targets = [np.where(is_wrong, size, Y) for size in (1e3, 1e18)]
    fits = [LpRegressor(1).fit(X, y).predict(X) for y in targets]
    losses = [np.abs(targets[0] - fitted).sum() for fitted in fits]
    assert losses[0] == pytest.approx(losses[1], rel=1e-9)


def test_an_unseen_level_is_predicted_among_the_others():
    model = LpRegressor(1).fit(dummies(STORES), 1000 + Y)
    assert abs(model.predict(sparse.csr_array((1, 70)))[0] - 1000) < 20


@pytest.fixture(scope="module")
def many_levels():
    rng = np.random.default_rng(1)
    codes = rng.permutation(np.repeat(np.arange(30_000), rng.choice([1, 3, 5], 30_000)))
    return codes, pd.Series(rng.normal(size=len(codes)) + codes % 9)


def test_many_levels_match_the_closed_forms(many_levels):
    codes, y = many_levels
    table, by_level = dummies(codes), y.groupby(codes)
    centres = {
        1: by_level.transform("median"),
        2: by_level.transform("mean"),
    }
    for p, centre in centres.items():
        model = LpRegressor(p).fit(table, y)
        assert_allclose(model.predict(table), centre, atol=1e-4)
        assert model.rank_ == 30_000
    worst = np.abs(y - LpRegressor(np.inf).fit(table, y).predict(table)).max()
    assert worst == pytest.approx((by_level.max() - by_level.min()).max() / 2, rel=1e-8)
    for p in 1, 16:
        assert_allclose(lewis_weights(table, p).weights, 1 / by_level.transform("size"))


def test_a_wide_sampler_offers_all_but_the_square_basis(many_levels):
    table = dummies(many_levels[0])
    sampler = LewisWeightSampler(4, fit_intercept=True).fit(table)
    sampler = pickle.loads(pickle.dumps(sampler))
    assert_allclose(sampler.score_samples(table), sampler.weights_)
    assert len(sampler.get_feature_names_out()) == 30_001
    with pytest.raises(ValueError, match="transform and components_ support at most"):
        sampler.transform(table)
    with pytest.raises(AttributeError, match="30,001 columns"):
        sampler.components_  # noqa: B018


def test_a_refit_forgets_the_old_basis():
    sampler = LewisWeightSampler(unit_scale=False)
    for table in X, X[:, 2:], PRICE[:, None], X:
        lengths = np.square(sampler.fit(table).transform(table)).sum(axis=1)
        assert_allclose(lengths, sampler.weights_)
        assert sampler.components_.shape == (table.shape[1],) * 2


def test_two_huge_categories_are_refused_before_the_memory_is_allocated(many_levels):
    codes, y = many_levels
    table = sparse.hstack([dummies(codes), dummies(np.arange(len(y)) % 20_000)])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"20,001 columns, beside 30,000 levels"):
            LpRegressor(1).fit(table, y)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("estimator", [LpRegressor(1), LpRegressor(4), Ridge(1e-3)])
def test_sampled_fits_keep_every_level(never_dense, estimator):
    model = LewisRegressor(estimator, n_samples=5000, random_state=0).fit(X, Y)
    assert len(set(STORES[model.sample_indices_])) == 70
    p, best = getattr(estimator, "p", 2), estimator.fit(X, Y).predict(X)
    assert loss_norm(Y - model.predict(X), p) < 1.0001 * loss_norm(Y - best, p)


@pytest.mark.parametrize(("width", "least"), [(125, 3430277.2174), (504, 3170812.1009)])
def test_the_flights_have_the_optimum_of_quantreg(
    never_dense, flights_frame, width, least
):
    table, y = sparse_matrix(flights_frame, CATEGORIES_BY_WIDTH[width])
    model = LpRegressor(1).fit(table, y)
    assert model.rank_ == width
    assert np.abs(y - model.predict(table)).sum() == pytest.approx(least, abs=1e-4)
