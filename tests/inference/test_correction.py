"""Errors that allow for leverage, beside statsmodels and a plain loop over clusters."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.special import expit

from sklearn_lewis import GLMClassifier, GLMRegressor, LpRegressor, QuantileRegressor
from sklearn_lewis.inference import coef_table
from tests.tables import dummies


def table_of(model, X, y, **options):
    fitted = {
        key: options[key] for key in ("sample_weight", "offset") if key in options
    }
    return coef_table(model.fit(X, y, **fitted), X, y, **options)


def bell_mccaffrey(Z, e, clusters):
    """CR2 and Satterthwaite's degrees of freedom, from whole n by n matrices."""
    U = np.linalg.pinv(Z).T
    residual_maker = np.eye(len(Z)) - Z @ U.T
    scores, vectors = [], []
    for rows in map(np.flatnonzero, clusters == np.unique(clusters)[:, None]):
        values, turn = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        roots = np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
        adjusted = turn * roots @ turn.T @ U[rows]
        scores.append(e[rows] @ adjusted)
        vectors.append(residual_maker[:, rows] @ adjusted)
    products = np.einsum("gik,hik->kgh", vectors, vectors)
    df = np.einsum("kgg->k", products) ** 2 / np.sum(products**2, axis=(1, 2))
    return np.linalg.norm(scores, axis=0), df


def working_rows(X, y, model):
    """Return the rows and residuals of the weighted least squares of a Poisson fit."""
    mean = model.predict(X)
    Z = sm.add_constant(sparse.csr_array(X).toarray()) * np.sqrt(mean)[:, None]
    return Z, (y - mean) / np.sqrt(mean)


@pytest.mark.parametrize("n_levels", [3, 60], ids=["dense", "sparse"])
def test_rows_get_hc2(n_levels):
    rng = np.random.default_rng(0)
    levels, weights = np.arange(1500) % n_levels, rng.uniform(0.5, 2, 1500)
    X = sparse.hstack(
        [rng.normal(size=(1500, 2)), dummies(levels)[:, 1:]], format="csr"
    )
    y = rng.normal(size=1500) * (1 + levels % 2)
    ours = table_of(LpRegressor(), X, y, sample_weight=weights)
    A = sm.add_constant(X.toarray()) * np.sqrt(weights)[:, None]
    theirs = sm.OLS(y * np.sqrt(weights), A).fit(cov_type="HC2")
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-7, atol=1e-12)
    reach = stats.t.ppf(0.975, ours.df) * theirs.bse
    assert_allclose(ours.upper, theirs.params + reach, atol=1e-7)
    assert_allclose(ours.p_value, 2 * stats.t.sf(np.abs(theirs.tvalues), ours.df), 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_clusters_get_cr2(seed):
    rng = np.random.default_rng(seed)
    n_clusters, n_levels = rng.integers(6, 60), rng.choice([2, 55])
    clusters = rng.choice(n_clusters, 500, p=rng.dirichlet(np.full(n_clusters, 3)))
    x = rng.normal(size=(n_clusters, 2))[clusters] + rng.normal(size=(500, 2)) * [0, 1]
    X = sparse.hstack([x, dummies(np.arange(500) % n_levels)[:, 1:]], format="csr")
    y = rng.poisson(np.exp(2 + x[:, 1] / 4 + rng.normal(size=n_clusters)[clusters] / 2))
    model = GLMRegressor("poisson")
    ours = table_of(model, X, y, clusters=clusters)
    Z, e = working_rows(X, y, model)
    errors, df = bell_mccaffrey(Z, e, clusters)
    is_raised = ours.standard_error > errors * (1 + 1e-4)
    assert np.all(ours.df[is_raised] < 10)
    assert_allclose(ours.standard_error[~is_raised], errors[~is_raised], rtol=1e-4)
    assert np.all(ours.df[1:3] > 0.75 * df[1:3])
    assert np.all(ours.df < 1.15 * df)


def test_a_mean_gets_students_interval():
    y = np.random.default_rng(0).normal(size=7)
    table = table_of(LpRegressor(fit_intercept=False), np.ones((7, 1)), y)
    assert_allclose(table.df, 6)
    assert_allclose(
        [*table.lower, *table.upper], stats.ttest_1samp(y, 0).confidence_interval()
    )


def test_light_clusters_of_matched_pairs_are_corrected_together():
    rng, cluster = np.random.default_rng(0), np.arange(2400) // 2
    X = pd.DataFrame({"pair": pd.Categorical(cluster // 2), "treated": cluster % 2})
    y = rng.normal(size=1200)[cluster] + rng.normal(size=2400)
    table = table_of(LpRegressor(), X, y, clusters=cluster, columns=["treated"])
    differences = np.diff(y.reshape(600, 2, 2).mean(axis=2))
    assert table.standard_error[0] == pytest.approx(stats.sem(differences)[0], rel=0.03)
    assert table.df[0] == pytest.approx(599, rel=0.06)


def test_a_sample_of_a_tall_table_finds_the_degrees_of_freedom():
    rng, level = np.random.default_rng(0), np.arange(60_000) % 100
    level[:5] = 100
    X = pd.DataFrame({"level": pd.Categorical(level)})
    table = table_of(LpRegressor(), X, rng.normal(size=60_000))
    variances = np.array([1 / 5, 1 / 600])  # Welch's formula, for equal variances.
    assert table.df[-1] == pytest.approx(
        variances.sum() ** 2 / (variances**2 @ [1 / 4, 1 / 599]), rel=0.02
    )
    assert np.median(table.df) == pytest.approx(1198, rel=0.1)


@pytest.mark.parametrize(
    "model", [LpRegressor(), LpRegressor(1.5), LpRegressor(4), GLMRegressor("gamma")]
)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_what_one_unit_decides_has_no_error(model, is_clustered):
    rng, unit = (
        np.random.default_rng(0),
        np.arange(1200) // (200 if is_clustered else 1),
    )
    X = np.c_[rng.normal(size=1200)[unit] + rng.normal(size=1200), unit == 0]
    with pytest.warns(UserWarning, match="of 'x1' rest on"):
        table = table_of(
            model, X, rng.gamma(5, size=1200), clusters=unit if is_clustered else None
        )
    for column in table.standard_error, table.df, table.lower, table.p_value:
        assert_array_equal(np.isnan(column), [False, False, True])


def test_equal_counts_get_the_error_of_equal_dispersion():
    is_small = np.arange(5000) < 4
    y = np.where(is_small, 2, np.random.default_rng(0).poisson(2, 5000))
    table = table_of(GLMRegressor("poisson"), 1.0 * is_small[:, None], y)
    assert table.standard_error[1] == pytest.approx(np.sqrt(1 / 8), rel=0.03)


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize(("quantile", "n_periods"), [(0.5, 5), (0.9, 8)])
def test_a_quantile_of_a_short_panel_has_no_error(quantile, n_periods, is_clustered):
    rng, unit = np.random.default_rng(0), np.arange(60 * n_periods) // n_periods
    X = pd.DataFrame({"unit": pd.Categorical(unit), "x": rng.normal(size=len(unit))})
    model = QuantileRegressor(quantile=quantile, alpha=0)
    options = {"columns": "x", "clusters": unit if is_clustered else None}
    with pytest.warns(UserWarning, match="'x' rest on too few rows.*short panel"):
        table = table_of(model, X, rng.normal(size=len(unit)), **options)
    assert np.isnan(table.standard_error).all()


RNG = np.random.default_rng(1)
FIRM, MONTH = np.divmod(np.arange(1200), 30)
X, NOISE = (
    RNG.normal(size=(40, k))[FIRM]
    + RNG.normal(size=(30, k))[MONTH]
    + RNG.normal(size=(1200, k))
    for k in (2, 1)
)
Y = X[:, 0] + NOISE[:, 0]


@pytest.mark.parametrize(
    "hold",
    [
        np.column_stack,
        lambda ways: np.column_stack(ways).tolist(),
        lambda ways: pd.DataFrame(dict(zip("ab", ways, strict=True))).astype(
            {"a": str}
        ),
        pl.DataFrame,
    ],
)
def test_two_way_clusters(hold):
    theirs = sm.OLS(Y, sm.add_constant(X)).fit(
        cov_type="cluster", cov_kwds={"groups": np.c_[FIRM, MONTH]}
    )
    clusters = hold([FIRM, MONTH])
    plain = table_of(LpRegressor(), X, Y, clusters=clusters, correction=False)
    assert_allclose(plain.covariance, theirs.cov_params(), rtol=1e-7)
    ways = [
        bell_mccaffrey(theirs.model.exog, theirs.resid, own) for own in (FIRM, MONTH)
    ]
    of_rows = theirs.get_robustcov_results("HC2").bse
    corrected = table_of(LpRegressor(), X, Y, clusters=clusters)
    expected = np.sqrt(ways[0][0] ** 2 + ways[1][0] ** 2 - of_rows**2)
    assert_allclose(corrected.standard_error, expected, rtol=1e-3)
    assert_allclose(corrected.df, np.minimum(ways[0][1], ways[1][1]), rtol=0.1)


def test_a_negative_two_way_variance_is_nan_or_corrected():
    y = np.where((FIRM + MONTH) % 2, 1.0, -1.0)
    options = {"clusters": np.c_[FIRM, MONTH], "columns": ["intercept"]}
    with pytest.warns(
        UserWarning, match="two-way variances of 'intercept' are negative"
    ):
        table = table_of(LpRegressor(), X, y, correction=False, **options)
    assert np.isnan(table.standard_error[0])
    assert table_of(LpRegressor(), X, y, **options).standard_error[0] > 0


@pytest.mark.parametrize("correction", [False, True])
@pytest.mark.parametrize("clusters", [None, FIRM], ids=["rows", "clusters"])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (LpRegressor(), Y),
        (LpRegressor(1.5), Y),
        (LpRegressor(1), Y),
        (
            GLMClassifier(C=np.inf, class_weight="balanced"),
            RNG.random(1200) < expit(Y - 2),
        ),
    ],
    ids=["p=2", "p=1.5", "p=1", "logistic"],
)
def test_frequency_weights_are_repeated_rows(model, y, clusters, correction):
    counts = np.random.default_rng(0).integers(4, size=1200)
    options = {"clusters": clusters, "correction": correction}
    ours = table_of(
        model, X, y, sample_weight=counts, frequency_weights=True, **options
    )
    rows = np.repeat(np.arange(1200), counts)
    options["clusters"] = None if clusters is None else clusters[rows]
    expected = table_of(model, X[rows], y[rows], **options)
    assert_allclose(ours.standard_error, expected.standard_error, rtol=1e-4)
    assert_allclose(ours.df, expected.df, rtol=1e-3)


def test_frequency_weights_must_be_whole():
    with pytest.raises(ValueError, match=r"count of identical rows.*holds 0\.5"):
        table_of(
            LpRegressor(),
            X,
            Y,
            sample_weight=np.full(1200, 0.5),
            frequency_weights=True,
        )
