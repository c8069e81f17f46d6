"""Standard errors, against statsmodels, closed forms and simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version
from scipy import sparse
from scipy.stats import norm
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, TargetEncoder

from sklearn_lewis import LewisRegressor, LpRegressor, QuantileRegressor
from sklearn_lewis.inference import QuantileProcessDisplay, coef_table
from tests.tables import dummies

RNG = np.random.default_rng(0)
X, LEVELS = RNG.normal([0, 1e4], size=(4000, 2)), RNG.integers(60, size=4000)
Y = X[:, 0] + RNG.normal(size=4000) * (1 + np.abs(X[:, 0]))
WEIGHTS, CLUSTERS = RNG.exponential(size=4000), RNG.integers(150, size=4000)
WIDE = sparse.hstack([X, dummies(LEVELS)[:, 1:]], format="csr")


@pytest.mark.parametrize("table", [X, WIDE], ids=["dense", "sparse"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("clusters", [None, CLUSTERS], ids=["robust", "clustered"])
def test_least_squares_matches_statsmodels(table, weights, clusters):
    model = LpRegressor().fit(table, Y, weights)
    ours = coef_table(
        model,
        table,
        Y,
        sample_weight=weights,
        clusters=clusters,
        level=0.9,
        correction=False,
    )
    A = sm.add_constant(sparse.csr_array(table).toarray())
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    theirs = sm.WLS(Y, A, 1 if weights is None else weights).fit(
        **({"cov_type": "HC0"} if clusters is None else kind)
    )
    assert_allclose(ours.standard_error, theirs.bse, rtol=1e-6)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-4, atol=1e-7)
    assert_allclose(np.c_[ours.lower, ours.upper], theirs.conf_int(0.1), atol=1e-3)
    assert_allclose(ours.p_value, theirs.pvalues, atol=1e-6)


def test_quantiles_of_normal_errors_match_the_closed_form():
    rng, quantiles = np.random.default_rng(1), np.array([0.5, 0.1, 0.98])
    table, y = rng.normal(size=(50_000, 2)), 3 * rng.normal(size=50_000)
    found = coef_table(
        QuantileRegressor(quantile=quantiles, alpha=0).fit(table, y), table, y
    )
    exact = (
        3
        * np.sqrt(quantiles * (1 - quantiles) / 50_000)
        / norm.pdf(norm.ppf(quantiles))
    )
    assert_allclose(found.standard_error, np.outer(exact, np.ones(3)), rtol=0.15)
    assert found.covariance.shape == (3, 3, 3)
    assert found.to_frame().loc[(0.1, "x1"), "coef"] == found.coef[1, 2]


def covers(p, is_clustered, seed):
    rng, clusters = np.random.default_rng(seed), np.arange(1000) // 8
    table = rng.uniform(-1, 1, (1000, 2))
    noise = rng.normal(size=1000) * (0.5 + 1.5 * np.abs(table[:, 0]))
    if is_clustered:
        table[:, 1] = rng.uniform(-1, 1, 125)[clusters]
        noise += rng.normal(size=125)[clusters]
    y = 1 + table @ [2, 3] + noise
    model = LpRegressor(p).fit(table, y)
    found = coef_table(model, table, y, clusters=clusters if is_clustered else None)
    return (found.lower < [1, 2, 3]) & (found.upper > [1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("p", [1, 1.5, 4])
def test_intervals_cover(p, is_clustered):
    assert (
        0.92 <= np.mean([covers(p, is_clustered, seed) for seed in range(200)]) <= 0.98
    )


@pytest.mark.parametrize("n_levels", [3, 60])
def test_coefficients_that_are_not_identified_are_named(n_levels):
    table = sparse.hstack([X[:, :1], dummies(LEVELS % n_levels)], format="csr")
    with pytest.warns(UserWarning, match="of 'intercept', 'x1', 'x2'.* not identified"):
        found = coef_table(LpRegressor(1).fit(table, Y), table, Y)
    assert_array_equal(np.isfinite(found.standard_error), np.arange(n_levels + 2) == 1)
    dropped = coef_table(LpRegressor(1).fit(table[:, :-1], Y), table[:, :-1], Y)
    assert found.standard_error[1] == pytest.approx(dropped.standard_error[1], rel=0.02)


def test_ties_leave_no_density():
    y = np.maximum(Y - 1, 0)
    model = QuantileRegressor(quantile=[0.2, 0.95], alpha=0).fit(X, y)
    with pytest.warns(UserWarning, match=r"At quantile 0\.2, y has too many ties"):
        errors = coef_table(model, X, y).standard_error
    assert_array_equal(np.isnan(errors).all(axis=1), [True, False])


@pytest.mark.parametrize(
    ("table", "slope", "step"),
    [(np.c_[LEVELS % 2], 0.5, 0.1), (X[:, :1], 0.15, 0.3)],
    ids=["dummies", "a weak slope"],
)
def test_steps_of_the_target_that_the_fit_sticks_to_leave_no_error(table, slope, step):
    y = slope * table[:, 0] + np.random.default_rng(0).normal(size=4000)
    rounded = step * np.round(y / step)
    with pytest.warns(UserWarning, match=r"At quantile 0\.5, y has too many ties"):
        errors = coef_table(LpRegressor(1).fit(table, rounded), table, rounded)
    assert np.isnan(errors.standard_error).all()


@pytest.mark.parametrize(("slope", "step"), [(2, 1), (0, 0.005)])
def test_steps_that_are_smeared_or_small_do_no_harm(slope, step):
    y = slope * X[:, 0] + np.random.default_rng(0).normal(size=4000)
    y = step * np.round(y / step)
    error = coef_table(LpRegressor(1).fit(X, y), X, y).standard_error[1]
    assert error == pytest.approx(np.sqrt(np.pi / 2 / 4000), rel=0.15)


def test_a_pipeline_names_its_features_and_the_table_prints():
    frame = pd.DataFrame({"shop": np.array(list("abc"))[LEVELS % 3]})
    model = make_pipeline(OneHotEncoder(drop="first"), LpRegressor(1.5)).fit(frame, Y)
    found = pickle.loads(pickle.dumps(coef_table(model, frame, Y)))
    assert found.names == ["intercept", "shop_b", "shop_c"]
    assert_allclose(found.coef, [model[-1].intercept_, *model[-1].coef_], atol=1e-6)
    assert [line.split()[0] for line in str(found).splitlines()] == [
        "coef",
        *found.names,
    ]
    header, *rows = (line.split()[-1] for line in str(found).splitlines())
    assert header == "df"
    assert_allclose(np.array(rows, dtype=float), found.df, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "groups", "reason"),
    [
        (LpRegressor(3), {"groups": CLUSTERS}, "fitted with groups"),
        (LpRegressor(np.inf), {}, "finite p"),
        (LewisRegressor(), {"groups": CLUSTERS}, "fitted with groups"),
    ],
)
def test_other_fits_are_refused(model, groups, reason):
    with pytest.raises(ValueError, match=reason):
        coef_table(model.fit(X, Y, **groups), X, Y)


@pytest.mark.parametrize("table", [X, WIDE], ids=["dense", "sparse"])
@pytest.mark.parametrize("p", [1, 1.5, 2, 8])
@pytest.mark.parametrize(
    ("y", "weights"),
    [(Y[::-1], None), (np.exp(Y / 4), None), (Y, np.exp(Y.clip(-1, 1)))],
    ids=["misaligned", "transformed", "other weights"],
)
def test_rows_that_were_not_fitted_get_a_warning(table, p, y, weights):
    model = LpRegressor(p).fit(table, Y)
    with pytest.warns(UserWarning, match="sample_weight are not those of its fit"):
        coef_table(model, table, y, sample_weight=weights)


@pytest.mark.parametrize("p", [1.5, 2, 8])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_residuals_of_mere_rounding_do_not_look_like_other_rows(p, offset):
    y = X @ [0.1, 0.7] + offset
    errors = coef_table(LpRegressor(p).fit(X, y), X, y).standard_error
    assert errors[1:].max() < 1e-6


def test_a_penalised_quantile_gets_the_table_of_the_plain_one():
    with pytest.warns(UserWarning, match="likely cause is the penalty"):
        found = coef_table(QuantileRegressor().fit(X, Y), X, Y)
    assert_allclose(found.upper, coef_table(LpRegressor(1).fit(X, Y), X, Y).upper)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (np.where(CLUSTERS == 3, np.nan, CLUSTERS), "has a missing label"),
        (np.ma.masked_equal(CLUSTERS, 3), ".*mask"),
        (CLUSTERS[1:], "has 3,999 rows"),
        (np.c_[CLUSTERS, CLUSTERS, CLUSTERS], "has 3 columns"),
        (np.zeros(4000), "has one label"),
    ],
)
def test_bad_clusters_are_refused_by_their_name(clusters, message):
    with pytest.raises(ValueError, match=f"clusters {message}"):
        coef_table(LpRegressor().fit(X, Y), X, Y, clusters=clusters)


def test_the_display_shows_each_coefficient_by_quantile():
    model = QuantileRegressor(quantile=[0.9, 0.1, 0.5], alpha=0).fit(X, Y)
    display = QuantileProcessDisplay.from_estimator(model, X, Y, ax=Figure().subplots())
    assert [ax.get_title() for ax in display.axes_] == ["intercept", "x0", "x1"]
    assert_allclose(
        display.lines_[1].get_xydata().T, [[0.1, 0.5, 0.9], model.coef_[[1, 2, 0], 0]]
    )
    with pytest.raises(ValueError, match="features has 'price'"):
        display.plot(features=["price"])


def encoded(n_levels, later_seed):
    """Fit a Pipeline that cross-fits. Return it, its rows, and the features it made."""

    def encoder(seed):
        options = {"random_state": seed}
        if Version(sklearn.__version__).release >= (1, 9):
            options = {"cv": KFold(shuffle=True, **options)}
        return [("levels", TargetEncoder(**options), [0])]

    rng, seen = np.random.default_rng(0), []
    X = rng.integers(n_levels, size=(3000, 1))
    y = rng.normal(size=n_levels)[X[:, 0]] + rng.normal(size=3000)
    watch = FunctionTransformer(lambda features: seen.append(features) or features)
    model = make_pipeline(ColumnTransformer(encoder(0)), watch, LpRegressor()).fit(X, y)
    model[0].transformers = encoder(later_seed)  # Another seed acts as no seed does.
    return model, X, y, seen[0]


@pytest.mark.parametrize(("n_levels", "seed", "rtol"), [(1000, 0, 1e-9), (10, 1, 0.01)])
def test_errors_are_those_of_the_cross_fitted_features(n_levels, seed, rtol):
    model, X, y, features = encoded(n_levels, seed)
    expected = sm.OLS(y, sm.add_constant(features)).fit(cov_type="HC2").bse
    assert_allclose(coef_table(model, X, y).standard_error, expected, rtol=rtol)


def test_folds_that_cannot_be_repeated_are_named():
    model, X, y, _ = encoded(1000, 1)
    with pytest.warns(UserWarning, match=r"TargetEncoder gave other.*seed its folds"):
        coef_table(model, X, y)


def test_clusters_of_no_weight_are_as_good_as_absent():
    rng = np.random.default_rng(0)
    X, y, clusters = (
        rng.normal(size=(400, 2)),
        rng.normal(size=400),
        np.arange(400) // 10,
    )

    def errors(n_rows, weights=None):
        rows = slice(n_rows)
        model = LpRegressor().fit(X[rows], y[rows], weights)
        table = coef_table(
            model, X[rows], y[rows], sample_weight=weights, clusters=clusters[rows]
        )
        return table.standard_error

    assert np.allclose(errors(400, 1.0 * (clusters < 12)), errors(120))
    with pytest.raises(ValueError, match="one label in rows of positive weight"):
        errors(400, 1.0 * (clusters == 3))
