"""Generalised linear models from a sample, and losses that the user declares."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, PoissonDistribution
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import (
    BayesianRidge,
    ElasticNet,
    GammaRegressor,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
    SGDRegressor,
    TweedieRegressor,
)
from sklearn.metrics import mean_tweedie_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sklearn_lewis import IncrementalLewisRegressor, LewisRegressor, LpRegressor
from tests.sampling.estimates import is_close, most_reads
from tests.tables import dummies, skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 30_000
X = RNG.standard_t(8, size=(N_ROWS, 5))
MEAN, EXPOSURE = np.exp(X @ [0.3, -0.2, 0.1, 0, 0]), RNG.uniform(0.1, 2, N_ROWS)
COUNTS, AMOUNTS = RNG.poisson(MEAN * EXPOSURE) * 1.0, RNG.gamma(2, MEAN / 2) + 5
GROUPS = RNG.integers(9000, size=N_ROWS)
TIGHT = {"solver": "newton-cholesky", "tol": 1e-10}
POISSON = PoissonRegressor(alpha=1e-3, **TIGHT)

CASES = [
    (POISSON, COUNTS),
    (PoissonRegressor(tol=1e-9), COUNTS),
    (GammaRegressor(alpha=0, **TIGHT), AMOUNTS),
    (TweedieRegressor(power=1.5, alpha=0.1, fit_intercept=False, **TIGHT), COUNTS),
    (TweedieRegressor(power=0, alpha=0.1, **TIGHT), AMOUNTS - 9),
    (TweedieRegressor(power=0, link="log", alpha=0, tol=1e-9), AMOUNTS),
    (TweedieRegressor(power=1, link="identity", alpha=0, **TIGHT), AMOUNTS),
    (TweedieRegressor(power=3, alpha=0, tol=1e-10), AMOUNTS),
]


def objective(fitted, X, y, weights=None):
    last = fitted[-1] if hasattr(fitted, "steps") else fitted
    power = 2 if isinstance(last, GammaRegressor) else getattr(last, "power", 1)
    mean = fitted.predict(X)
    deviance = mean_tweedie_deviance(y, mean, sample_weight=weights, power=power)
    ratio, coef = getattr(last, "l1_ratio", 0), last.coef_
    penalty = ratio * np.abs(coef).sum() + (1 - ratio) * coef @ coef / 2
    return deviance / 2 + last.alpha * penalty


def excess(model, best, *data):
    return objective(model.estimator_, *data) / objective(best, *data) - 1


@pytest.mark.parametrize("weights", [None, EXPOSURE], ids=["plain", "weighted"])
@pytest.mark.parametrize(("estimator", "y"), CASES)
def test_the_default_matches_the_full_fit_and_can_be_repeated(estimator, y, weights):
    best = clone(estimator).fit(X, y, weights)
    model = LewisRegressor(estimator, n_samples=2000, random_state=0).fit(X, y, weights)
    assert excess(model, best, X, y, weights) < 1e-5
    assert is_close(model.excess_loss_, excess(model, best, X, y, weights))
    rows = model.sample_indices_
    assert len(rows) <= 2000
    assert model.sample_weight_.min() > 0
    again = clone(model.estimator_).fit(X[rows], y[rows], model.sample_weight_)
    # The wrapped fit began at an earlier one, so they agree to the solver's tolerance.
    assert_allclose(again.coef_, model.coef_, atol=1e-7)


@pytest.mark.parametrize(("estimator", "y"), CASES)
def test_the_excess_of_one_draw_is_estimated_within_a_fifth(estimator, y):
    model = LewisRegressor(estimator, n_samples=2000, n_top_ups=0, random_state=0)
    truth = excess(model.fit(X, y), clone(estimator).fit(X, y), X, y)
    assert model.excess_loss_ == pytest.approx(truth, rel=0.2)


def test_a_rate_with_its_exposure_gives_the_fit_and_deviance_of_statsmodels():
    full = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), exposure=EXPOSURE)
    best, estimator = full.fit(), PoissonRegressor(alpha=0, **TIGHT)
    model = LewisRegressor(estimator, n_top_ups=3, random_state=0)
    model.fit(X, COUNTS / EXPOSURE, EXPOSURE)
    assert_allclose(np.r_[model.intercept_, model.coef_], best.params, atol=1e-4)
    model.set_params(n_top_ups=0).fit(X, COUNTS / EXPOSURE, EXPOSURE)
    deviance = full.family.deviance(COUNTS, model.predict(X) * EXPOSURE)
    assert model.excess_loss_ == pytest.approx(deviance / best.deviance - 1, rel=0.2)


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
@pytest.mark.parametrize("form", ["sparse", "frame", "dask", "pipeline"])
def test_every_form_of_input(form, groups):
    table, estimator, weights = X, POISSON, EXPOSURE * (np.arange(N_ROWS) % 7 > 0)
    if form == "sparse":
        levels = dummies(skewed_codes(np.random.default_rng(2), N_ROWS, 80))
        table = sparse.hstack([levels, X[:, :3]], "csr")
    elif form == "frame":
        table = pd.DataFrame(X, columns=list("abcde"))
    best = clone(estimator).fit(table, COUNTS, weights)
    if form == "pipeline":
        estimator = make_pipeline(StandardScaler(with_std=False), POISSON)
    given = da.from_array(X, (9000, 5)) if form == "dask" else table
    size = 3000 if groups is not None else 9000
    model = LewisRegressor(estimator, n_samples=size, random_state=0)
    rows = model.fit(given, COUNTS, weights, groups=groups).sample_indices_
    assert excess(model, best, table, COUNTS, weights) < 1e-5
    if groups is not None:
        assert_array_equal(
            rows, np.flatnonzero(np.isin(groups, groups[rows]) * weights)
        )


def test_the_default_computes_each_partition_at_most_ten_times(flights):
    table, delay = flights
    model = LewisRegressor(POISSON, random_state=0)
    assert most_reads(model, StandardScaler().fit_transform(table), delay.clip(0)) <= 10


def test_a_level_whose_counts_are_all_zero():
    codes = np.arange(N_ROWS) % 12
    table, y = np.c_[X[:, 0], np.eye(12)[codes, 1:]], COUNTS * (codes != 7)
    estimator = PoissonRegressor(alpha=0, **TIGHT)
    model = LewisRegressor(estimator, random_state=0).fit(table, y)
    assert excess(model, clone(estimator).fit(table, y), table, y) < 1e-5
    assert model.predict(table[codes == 7]).max() < 1e-6


def test_a_row_that_overflows_the_link_outside_the_sample_is_allowed_for():
    table, y = X.copy(), COUNTS.copy()
    # Beside the first 3,000, the next row has no leverage and is in no first sample.
    table[:3000, 0], table[3000, 0], y[:3001] = -1e5, 4e3, 0
    estimator = PoissonRegressor(alpha=0, max_iter=500, **TIGHT)
    once = LewisRegressor(estimator, n_samples=1000, n_top_ups=0, random_state=0)
    assert 3000 not in once.fit(table, y).sample_indices_
    assert once.coef_ @ table[3000] > 710
    assert once.excess_loss_ > 0.5
    model = once.set_params(n_top_ups="auto").fit(table, y)
    assert model.coef_ @ table[3000] < 10
    best = clone(estimator).fit(table, y)
    assert_allclose(model.coef_, best.coef_, atol=0.01)


def test_the_sample_does_not_grow_when_the_estimator_is_the_limit():
    table = X @ np.triu(np.ones((5, 5))) ** 2
    loose, best = Ridge(solver="sparse_cg", tol=0.05), Ridge().fit(table, COUNTS)
    model = LewisRegressor(loose, n_samples=2000, max_excess_loss=1e-7, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Ridge stops short"):
        model.fit(table, COUNTS)
    assert len(model.sample_indices_) <= 2000
    found, least = (
        np.sum((COUNTS - own.predict(table)) ** 2) + own.coef_ @ own.coef_
        for own in (model, best)
    )
    assert model.excess_loss_ == pytest.approx(found / least - 1, rel=1e-3)


class WarnsOfSmallSamples(Ridge):
    def fit(self, X, y, sample_weight=None):
        if len(y) < 1000:
            warnings.warn(f"{len(y)} rows", ConvergenceWarning, stacklevel=1)
        return super().fit(X, y, sample_weight)


def test_only_the_warnings_of_the_kept_fit_are_shown():
    model = LewisRegressor(WarnsOfSmallSamples(), loss="squared_error", random_state=0)
    model.set_params(n_samples=2000).fit(X, AMOUNTS)  # The first sample has 800 rows.
    with pytest.warns(ConvergenceWarning) as seen:
        model.set_params(n_samples=900).fit(X, AMOUNTS)
    assert [str(one.message) for one in seen] == [f"{len(model.sample_indices_)} rows"]
    warnings.filterwarnings("ignore", category=ConvergenceWarning, module=__name__)
    model.fit(X, AMOUNTS)


def test_fits_in_threads_leave_later_warnings_alone():
    model = LewisRegressor(POISSON, n_samples=500)
    with warnings.catch_warnings(record=True) as seen, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: clone(model).fit(X, COUNTS), range(12)))
        warnings.simplefilter("always")
        warnings.warn("later", ConvergenceWarning, stacklevel=1)
    assert str(seen[-1].message) == "later"


@pytest.mark.parametrize(
    ("loss", "y", "options"),
    [
        ("poisson", COUNTS, {"alpha": 1e-3, "l1_ratio": 0}),
        ("poisson", COUNTS, {"alpha": 0.02, "l1_ratio": 0.8}),
        ("gamma", AMOUNTS, {"alpha": 1e-3, "l1_ratio": 1}),
    ],
)
def test_a_declared_loss_gives_glum_its_full_fit(loss, y, options):
    estimator = GeneralizedLinearRegressor(family=loss, gradient_tol=1e-8, **options)
    best = clone(estimator).fit(X, y, sample_weight=EXPOSURE)
    model = LewisRegressor(estimator, loss=loss, n_samples=3000, random_state=0)
    model.fit(X, y, EXPOSURE)
    best.power = model.estimator_.power = 1 if loss == "poisson" else 2
    assert excess(model, best, X, y, EXPOSURE) < 1e-5
    assert model.excess_loss_ < 1e-5
    assert_array_equal(model.coef_ == 0, best.coef_ == 0)


@pytest.mark.parametrize(
    ("loss", "known"),
    [
        ("squared_error", ElasticNet(alpha=0.03, tol=1e-10)),
        ("absolute_error", LpRegressor(1)),
    ],
)
def test_a_declared_lp_loss(loss, known):
    class Wrapper(Ridge):
        def fit(self, X, y, sample_weight=None):
            own = clone(known).fit(X, y, sample_weight)
            self.coef_, self.intercept_ = own.coef_, own.intercept_
            return self

    model = LewisRegressor(Wrapper(), loss=loss, n_samples=3000, random_state=0)
    assert_allclose(
        model.fit(X, AMOUNTS).coef_, clone(known).fit(X, AMOUNTS).coef_, atol=2e-3
    )
    assert model.excess_loss_ < 1e-5


def test_a_name_that_agrees_with_a_known_loss_changes_nothing():
    for estimator, loss in [(POISSON, "poisson"), (Ridge(50), "squared_error")]:
        auto = LewisRegressor(estimator, n_samples=500, random_state=0).fit(X, COUNTS)
        named = clone(auto).set_params(loss=loss).fit(X, COUNTS)
        assert named.excess_loss_ == auto.excess_loss_
    assert (
        LewisRegressor(loss="absolute_error").fit(X[:99], COUNTS[:99]).estimator_.p == 1
    )


class Secretive(RegressorMixin, BaseEstimator):
    """A GLM whose parameters do not tell its loss."""

    def __init__(self, variance=0):
        self.variance = variance

    def fit(self, X, y, sample_weight=None):
        glm = TweedieRegressor(power=self.variance, alpha=0, **TIGHT)
        glm.fit(X, y, sample_weight)
        self.coef_, self.intercept_, self.predict_ = (
            glm.coef_,
            glm.intercept_,
            glm.predict,
        )
        return self

    def predict(self, X):
        return self.predict_(X)


def test_an_intercept_that_the_declared_loss_would_move_shows_in_the_estimate():
    y, estimator = (
        MEAN**3 * AMOUNTS + 20,
        Secretive(1.9),
    )
    model = LewisRegressor(estimator, loss="poisson", n_samples=3000, random_state=0)
    assert model.fit(X, y).excess_loss_ > 1e-4


@pytest.mark.parametrize(
    ("estimator", "loss", "y", "message"),
    [
        (POISSON, "auto", COUNTS - 1, "y holds -1.* Poisson loss.* at least 0"),
        (GammaRegressor(), "auto", COUNTS, "y holds 0.* Gamma loss.* above 0"),
        (
            GeneralizedLinearRegressor(family="gamma"),
            "gamma",
            da.from_array(COUNTS, 7000),
            "y holds 0",
        ),
        (POISSON, "gamma", AMOUNTS, "contradicts"),
        (GeneralizedLinearRegressor(family="gamma"), "poisson", AMOUNTS, "contradicts"),
        (None, "poisson", COUNTS, "contradicts"),
        (QuantileRegressor(quantile=0.9), "absolute_error", COUNTS, "contradicts"),
        (SGDRegressor(loss="huber"), "squared_error", COUNTS, "contradicts"),
        (
            GeneralizedLinearRegressor(family="tweedie (1.9)"),
            "poisson",
            COUNTS,
            "contradicts",
        ),
        (
            GeneralizedLinearRegressor(family=PoissonDistribution()),
            "gamma",
            AMOUNTS,
            "contradicts",
        ),
        (Secretive(), "poisson", COUNTS, r"predict is not exp\(X @"),
        (
            Secretive(1),
            "squared_error",
            COUNTS,
            "not X @",
        ),
        (DecisionTreeRegressor(max_depth=2), "poisson", COUNTS, "coef_ and intercept_"),
        (POISSON, "log_loss", COUNTS, 'loss must be one of "auto", "squared_error"'),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(estimator, loss, y, message):
    model = LewisRegressor(estimator, loss=loss)
    with pytest.raises(ValueError, match=message):
        model.fit(da.from_array(X, 7000) if isinstance(y, da.Array) else X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize("kind", [LewisRegressor, IncrementalLewisRegressor])
@pytest.mark.parametrize("form", [np.array, lambda X: da.from_array(X, (400, 5))])
def test_predict_passes_keyword_arguments_on(kind, form):
    model = kind(BayesianRidge(), n_samples=300).fit(X, AMOUNTS)
    found = model.predict(form(X[:1000]), return_std=True)
    assert_allclose(
        list(map(np.asarray, found)), model.estimator_.predict(X[:1000], True)
    )
