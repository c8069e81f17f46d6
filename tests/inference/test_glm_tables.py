"""Standard errors of generalised linear models, beside statsmodels' and by hand."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from imblearn.pipeline import make_pipeline as make_sampling_pipeline
from imblearn.under_sampling import RandomUnderSampler
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import (
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisSearchCV,
    LpRegressor,
)
from sklearn_lewis.inference import coef_table
from tests.tables import dummies

plain_table = partial(coef_table, correction=False)  # The sandwich of statsmodels.

N, RNG = 6000, np.random.default_rng(0)
X, LEVELS = RNG.normal(size=(N, 3)), RNG.integers(60, size=N)
WIDE = sparse.csr_array(sparse.hstack([X, dummies(LEVELS)[:, 1:]]))
EXPOSURE, CLUSTERS = RNG.uniform(0.2, 3, N), RNG.integers(150, size=N)
LINEAR = X @ [0.4, -0.3, 0] + RNG.normal(0, 0.3, 150)[CLUSTERS]
AMOUNTS = RNG.gamma(2, np.exp(LINEAR))
COUNTS = RNG.poisson(EXPOSURE * np.exp(LINEAR))
EVENTS = RNG.random(N) < expit(LINEAR - 1)

TIGHT = {"solver": "newton-cholesky", "tol": 1e-10}
POISSON, LOGISTIC = (
    PoissonRegressor(alpha=0, **TIGHT),
    LogisticRegression(C=1e12, **TIGHT),
)
LOG, IDENTITY = sm.families.links.Log(), sm.families.links.Identity()


def tweedie(power, link="log"):
    estimator = TweedieRegressor(
        power=power, link=link, alpha=0, max_iter=999, tol=1e-8
    )
    with warnings.catch_warnings(
        action="ignore"
    ):  # Of a link that may leave the range.
        family = sm.families.Tweedie(LOG if link == "log" else IDENTITY, power)
    return estimator, family


FAMILIES = {
    "least squares": (LinearRegression(), sm.families.Gaussian(), AMOUNTS),
    "logistic": (LOGISTIC, sm.families.Binomial(), EVENTS),
    "Poisson": (POISSON, sm.families.Poisson(), COUNTS / EXPOSURE),
    "Gamma": (GammaRegressor(alpha=0, **TIGHT), sm.families.Gamma(LOG), AMOUNTS),
    "Tweedie": (*tweedie(1.6), COUNTS * AMOUNTS),
    "inverse Gaussian": (*tweedie(3), AMOUNTS + 1),
    "normal with a log link": (*tweedie(0), AMOUNTS),
    "Gamma with no link": (*tweedie(2, "identity"), AMOUNTS + 9),
}


def their_fit(family, table, y, weights=None, clusters=None, **options):
    A = sm.add_constant(sparse.csr_array(table).toarray())
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    with warnings.catch_warnings(action="ignore"):
        model = sm.GLM(1.0 * y, A, family, var_weights=weights, **options)
        return model.fit(
            tol=1e-12, **({"cov_type": "HC0"} if clusters is None else kind)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("table", "weights", "clusters"),
    [
        (X, None, None),
        (X, EXPOSURE, CLUSTERS),
        (WIDE, EXPOSURE, None),
        (WIDE, None, CLUSTERS),
    ],
    ids=["plain", "weights and clusters", "sparse and weights", "sparse and clusters"],
)
def test_each_family_matches_statsmodels(name, table, weights, clusters):
    estimator, family, y = FAMILIES[name]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        model = clone(estimator).fit(table, y, weights)
    ours = plain_table(model, table, y, sample_weight=weights, clusters=clusters)
    theirs = their_fit(family, table, y, weights, clusters)
    assert_allclose(ours.standard_error, theirs.bse, rtol=1e-3)
    assert np.all(np.abs(ours.coef - theirs.params) < theirs.bse / 500)
    assert ours.quantile is None


def test_a_rate_with_its_exposure_has_the_errors_of_a_count_with_an_offset():
    model = clone(POISSON).fit(X, COUNTS / EXPOSURE, EXPOSURE)
    ours = plain_table(model, X, COUNTS / EXPOSURE, sample_weight=EXPOSURE, level=0.9)
    theirs = their_fit(sm.families.Poisson(), X, COUNTS, exposure=EXPOSURE)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-5)
    assert_allclose(np.c_[ours.lower, ours.upper], theirs.conf_int(0.1), rtol=1e-5)
    assert list(pickle.loads(pickle.dumps(ours)).to_frame().index) == ours.names


def test_a_two_by_two_table_has_woolfs_error():
    cells = np.array([30, 70, 55, 20])
    x, y = np.repeat([0, 0, 1, 1], cells)[:, None], np.repeat(list("noyo"), cells)
    y = np.where(y == "o", "ill", "well")
    table = plain_table(clone(LOGISTIC).fit(x, y), x, y)
    assert table.standard_error[1] == pytest.approx(np.sqrt(np.sum(1 / cells)))


@pytest.mark.parametrize("class_weight", ["balanced", {False: 1, True: 4}])
def test_class_weights_count_as_sample_weights(class_weight):
    model = clone(LOGISTIC).set_params(class_weight=class_weight).fit(X, EVENTS)
    odds = 4 if isinstance(class_weight, dict) else 1 / EVENTS.mean() - 1
    theirs = their_fit(sm.families.Binomial(), X, EVENTS, np.where(EVENTS, odds, 1))
    assert_allclose(plain_table(model, X, EVENTS).standard_error, theirs.bse, rtol=1e-4)
    assert model.class_weight == class_weight


def test_no_intercept_and_rows_of_no_weight():
    weights, table = 1.0 * (np.arange(N) > 9), np.r_[np.full((10, 3), 1e6), X[10:]]
    model = clone(POISSON).set_params(fit_intercept=False).fit(X[10:], COUNTS[10:])
    ours = plain_table(model, table, COUNTS, sample_weight=weights)
    theirs = sm.GLM(COUNTS[10:], X[10:], sm.families.Poisson()).fit(cov_type="HC0")
    assert_allclose(ours.standard_error, theirs.bse, rtol=1e-4)
    assert ours.names == ["x0", "x1", "x2"]


class Foreign(PoissonRegressor):
    """A subclass, whose loss is therefore not known."""


PRECISE = {"max_excess_loss": 1e-8, "random_state": 0}
FRAME = pd.DataFrame({"size": X[:, 0], "shop": np.array(list("abc"))[LEVELS % 3]})
ENCODER = make_column_transformer(
    (OneHotEncoder(drop="first"), ["shop"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
)


@pytest.mark.parametrize(
    "last",
    [
        POISSON,
        LewisRegressor(POISSON, **PRECISE),
        LewisRegressor(Foreign(alpha=0, **TIGHT), loss="poisson", **PRECISE),
        LewisRegressor(GeneralizedLinearRegressor(family="poisson"), **PRECISE),
        GridSearchCV(POISSON, {"alpha": [0, 9]}, cv=2),
        LewisSearchCV(LewisRegressor(POISSON, **PRECISE), {"estimator__alpha": [0, 9]}),
        IncrementalLewisRegressor(POISSON, n_samples=N),
    ],
    ids=lambda last: type(last).__name__,
)
def test_a_model_at_any_depth_is_found_and_named(last):
    model = make_pipeline(clone(ENCODER), clone(last)).fit(FRAME, COUNTS)
    table = plain_table(model, FRAME, COUNTS)
    theirs = their_fit(sm.families.Poisson(), model[0].transform(FRAME), COUNTS)
    assert table.names == ["intercept", "shop_b", "shop_c", "size"]
    assert_allclose(table.standard_error, theirs.bse, rtol=1e-4)
    assert np.all(np.abs(table.coef - theirs.params) < theirs.bse / 500)


def test_a_search_around_a_pipeline_and_a_pipeline_in_a_wrapper():
    frame = pd.DataFrame(X, columns=list("abc"))
    steps = make_pipeline(StandardScaler(), LOGISTIC)
    search = GridSearchCV(steps, {"logisticregression__tol": [1e-9]}, cv=2)
    for model in search, LewisClassifier(steps, **PRECISE):
        table = plain_table(model.fit(frame, EVENTS), frame, EVENTS)
        assert table.names == ["intercept", "a", "b", "c"]
        theirs = their_fit(sm.families.Binomial(), X, EVENTS)
        assert_allclose(table.p_value[3], theirs.pvalues[3], atol=0.05)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_a_wrapped_lp_fit_has_the_errors_of_the_exact_one(p):
    exact = plain_table(LpRegressor(p).fit(X, AMOUNTS), X, AMOUNTS)
    rough = LewisRegressor(p=p, n_samples=60, n_top_ups=0, random_state=0)
    with pytest.warns(UserWarning, match="cause is the sample: set max_excess_loss"):
        table = plain_table(rough.fit(X, AMOUNTS), X, AMOUNTS)
    assert_allclose(table.covariance, exact.covariance, rtol=1e-4)
    assert_allclose(table.coef, exact.coef, atol=1e-5)
    assert table.quantile == 0.5
    plain_table(LewisRegressor(p=p, **PRECISE).fit(X, AMOUNTS), X, AMOUNTS)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_glums_categories_are_named_and_may_come_in_another_order(is_wrapped):
    frame = FRAME.astype({"shop": "category"})[["shop", "size"]]
    model = GeneralizedLinearRegressor(family="binomial", drop_first=True)
    shares = RNG.binomial(4, expit(LINEAR)) / 4
    model = (LewisRegressor(model, **PRECISE) if is_wrapped else model).fit(
        frame, shares
    )
    theirs = their_fit(sm.families.Binomial(), ENCODER.fit_transform(FRAME), shares)
    reordered = frame.assign(shop=frame["shop"].cat.reorder_categories(list("cab")))
    in_polars = pl.DataFrame({name: frame[name].tolist() for name in frame})
    kinds = pl.Categorical, pl.Enum(list("cba"))
    for given in frame, reordered, *(in_polars.cast({"shop": kind}) for kind in kinds):
        table = plain_table(model, given, shares)
        assert table.names == ["intercept", "shop[b]", "shop[c]", "size"]
        assert_allclose(table.standard_error, theirs.bse, rtol=1e-4)
    with pytest.raises(ValueError, match="order"):
        plain_table(model, frame[["size", "shop"]], shares)


@pytest.mark.skipif(Version(sklearn.__version__) < Version("1.9"), reason="Its cv.")
def test_a_target_encoder_is_replayed():
    frame = pd.DataFrame({"cluster": np.arange(N) % 900})
    encoder = TargetEncoder(target_type="continuous", cv=KFold(3))
    model = make_pipeline(encoder, clone(POISSON)).fit(frame, COUNTS)
    features = clone(encoder).fit_transform(frame, COUNTS)
    theirs = their_fit(sm.families.Poisson(), features, COUNTS)
    assert_allclose(
        plain_table(model, frame, COUNTS).standard_error, theirs.bse, rtol=1e-4
    )


def one_draw(estimator, **options):
    return LewisRegressor(
        estimator, n_samples=200, n_top_ups=0, random_state=0, **options
    )


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (PoissonRegressor(**TIGHT), "the penalty: fit with alpha=0"),
        (Ridge(2000), "the penalty: fit with alpha=0"),
        (Lasso(0.1), "the penalty: fit with alpha=0"),
        (LinearRegression(positive=True), "the bound on the signs"),
        (LewisRegressor(PoissonRegressor(**TIGHT), **PRECISE), "the penalty"),
        (LewisRegressor(Foreign(**TIGHT), loss="poisson", **PRECISE), "a penalty of"),
        (
            PoissonRegressor(alpha=0, tol=0.3),
            "that PoissonRegressor stopped early.* tol",
        ),
        (one_draw(POISSON), r"the sample: set max_excess_loss=1e-07"),
    ],
)
def test_a_model_that_is_not_the_fit_of_all_rows_gets_its_cause(model, cause):
    model = clone(model).fit(X, COUNTS)
    with pytest.warns(UserWarning, match=f"likely cause is {cause}") as caught:
        table = plain_table(model, X, COUNTS)
    assert "Another" not in str(caught[0].message)
    is_count = "Poisson" in repr(model) or "Foreign" in repr(model)
    family = sm.families.Poisson() if is_count else sm.families.Gaussian()
    assert_allclose(table.coef, their_fit(family, X, COUNTS).params, atol=1e-6)


def test_the_warning_starts_at_a_quarter_of_a_standard_error():
    model = clone(LOGISTIC).fit(X, EVENTS)
    error = their_fit(sm.families.Binomial(), X, EVENTS).bse[2]
    model.coef_[0, 1] += 0.24 * error
    plain_table(model, X, EVENTS)
    model.coef_[0, 1] += 0.02 * error
    with pytest.warns(UserWarning, match=r"'x1' is 0\.26 standard errors"):
        plain_table(model, X, EVENTS)


@pytest.mark.parametrize("name", ["least squares", "logistic", "Poisson", "Gamma"])
def test_other_rows_get_a_warning_and_their_own_errors(name):
    estimator, family, y = FAMILIES[name]
    with pytest.warns(UserWarning, match="not those of its fit"):
        table = plain_table(clone(estimator).fit(X, y), 100 * X, y[::-1])
    assert_allclose(
        table.standard_error, their_fit(family, 100 * X, y[::-1]).bse, rtol=1e-3
    )


@pytest.mark.parametrize("start", [None, -3, -40])
@pytest.mark.parametrize("n_levels", [4, 60])
@pytest.mark.parametrize("name", ["logistic", "Poisson", "Tweedie"])
def test_a_level_with_no_event_is_named_and_the_others_keep_their_errors(
    name, n_levels, start
):
    estimator, family, y = FAMILIES[name]
    table = sparse.csr_array(sparse.hstack([X, dummies(LEVELS % n_levels)[:, 1:]]))
    is_kept = LEVELS % n_levels != 2
    y, is_other = y * is_kept, np.arange(table.shape[1]) != 4
    theirs = their_fit(family, table[is_kept][:, is_other], y[is_kept])
    with warnings.catch_warnings(action="ignore"):
        model = clone(estimator).fit(table, y)
    if start is not None:
        model.coef_[..., 4] = start
    with pytest.warns(UserWarning, match="of 'x4' have no finite best value.*separat"):
        ours = plain_table(model, table, y)
    assert np.isnan([ours.standard_error[5], ours.lower[5], ours.p_value[5]]).all()
    assert_allclose(np.delete(ours.standard_error, 5), theirs.bse, rtol=1e-3)


def test_a_reference_level_with_no_event_takes_its_category_along():
    table, y = np.c_[X, np.eye(3)[LEVELS % 3, 1:]], COUNTS * (LEVELS % 3 > 0)
    with warnings.catch_warnings(action="ignore"):
        model = clone(POISSON).fit(table, y)
    with pytest.warns(UserWarning, match="of 'intercept', 'x3', 'x4' have no finite"):
        errors = plain_table(model, table, y).standard_error
    assert_array_equal(np.isfinite(errors), [0, 1, 1, 1, 0, 0])


def test_classes_that_a_plane_separates_leave_no_error():
    y = X @ [1, 2, 0] > 0.3
    with pytest.warns(UserWarning, match="separat"):
        table = plain_table(LogisticRegression().fit(X, y), X, y)
    assert np.isnan(table.standard_error).all()


def test_a_single_event_and_a_far_row_are_no_separation():
    table, y = np.c_[X, LEVELS == 0], EVENTS & (LEVELS > 0)
    y[np.argmax(LEVELS == 0)], y[-1], table[-1, 0] = True, True, 1e4
    ours = plain_table(clone(LOGISTIC).fit(table, y), table, y)
    theirs = their_fit(sm.families.Binomial(), table[:-1], y[:-1])
    assert_allclose(ours.standard_error, theirs.bse, rtol=1e-3)


def test_dependent_columns_are_not_taken_for_separation():
    table = np.c_[X, np.eye(3)[LEVELS % 3]]
    model = PoissonRegressor(alpha=1e-8, **TIGHT).fit(table, COUNTS)
    with pytest.warns(UserWarning, match="not identified"):
        errors = plain_table(model, table, COUNTS).standard_error
    theirs = their_fit(sm.families.Poisson(), table[:, :-1], COUNTS)
    assert_allclose(errors[1:4], theirs.bse[1:4], rtol=1e-4)


def test_errors_that_no_residual_can_show_are_nan():
    model = clone(POISSON).fit(WIDE, COUNTS)
    with pytest.warns(UserWarning, match=r"'x4'.* rest on a single row or cluster"):
        ours = coef_table(model, WIDE, COUNTS, clusters=LEVELS)
    assert_array_equal(np.flatnonzero(np.isfinite(ours.standard_error)), [1, 2, 3])
    theirs = their_fit(sm.families.Poisson(), WIDE, COUNTS, clusters=LEVELS)
    assert_allclose(ours.standard_error[1:4], theirs.bse[1:4], rtol=0.02)
    with pytest.warns(UserWarning, match="of 'intercept', 'x0' rest on a single row"):
        coef_table(clone(POISSON).fit([[0], [1]], [3, 5]), [[0], [1]], [3, 5])


@pytest.mark.parametrize("correction", [False, True])
@pytest.mark.parametrize("spread", [0, 3, 6])
@pytest.mark.parametrize("name", ["logistic", "Poisson", "Tweedie"])
def test_separated_rows_and_clusters_do_not_count_at_any_scale(
    name, spread, correction
):
    estimator, _, y = FAMILIES[name]
    is_live = CLUSTERS < 12
    amounts = np.random.default_rng(0).lognormal(0, spread, N) * ~is_live
    table, y = np.c_[X, amounts], y * is_live
    with warnings.catch_warnings(action="ignore"):
        model = clone(estimator).fit(X, y)
        model.coef_, model.n_features_in_ = np.insert(model.coef_, 3, 0, axis=-1), 4
        found = coef_table(model, table, y, clusters=CLUSTERS, correction=correction)
    live = X[is_live], y[is_live]
    options = {"clusters": CLUSTERS[is_live], "correction": correction}
    expected = coef_table(clone(estimator).fit(*live), *live, **options)
    assert_allclose(found.upper, [*expected.upper, np.nan], rtol=1e-4)


def test_a_sampler_is_refused_and_sparse_coefficients_are_taken():
    steps = StandardScaler(), RandomUnderSampler(random_state=0), clone(LOGISTIC)
    with pytest.raises(ValueError, match="RandomUnderSampler changes the rows"):
        coef_table(make_sampling_pipeline(*steps).fit(X, EVENTS), X, EVENTS)
    model = clone(LOGISTIC).fit(X, EVENTS)
    expected = coef_table(model, X, EVENTS).upper
    assert_allclose(coef_table(model.sparsify(), X, EVENTS).upper, expected)


def test_glums_levels_follow_its_coefficients_whatever_it_lists():
    frame = FRAME.astype({"shop": "category"})
    model = GeneralizedLinearRegressor(family="poisson", drop_first=True).fit(
        frame, COUNTS
    )
    expected = plain_table(model, frame, COUNTS)
    model._categorical_levels_ = {"shop": list("cba")}  # As it may after polars.
    assert_array_equal(
        plain_table(model, frame, COUNTS).covariance, expected.covariance
    )


def test_an_exact_fit_gets_no_warning():
    y = X @ [0.1, 0.7, 0] + 3
    assert plain_table(LinearRegression().fit(X, y), X, y).standard_error.max() < 1e-12


@pytest.mark.parametrize(
    ("model", "y", "reason"),
    [
        (LogisticRegression(), LEVELS % 3, "has 3 classes"),
        (LewisClassifier(), LEVELS % 3, "has 3 classes"),
        (LinearSVC(), EVENTS, "loss of LinearSVC is not that of a GLM"),
        (LewisClassifier(LinearSVC()), EVENTS, "is not that of a GLM"),
        (HuberRegressor(), AMOUNTS, "is not that of a GLM"),
        (DecisionTreeRegressor(max_depth=1), AMOUNTS, "is not known"),
        (LewisRegressor(Foreign()), COUNTS, "loss of Foreign is not known"),
    ],
)
def test_other_models_are_told_what_is_taken(model, y, reason):
    with warnings.catch_warnings(action="ignore"):
        model = clone(model).fit(X, y)
    with pytest.raises(ValueError, match=f"{reason}.*takes.*PoissonRegressor"):
        plain_table(model, X, y)


def test_bad_input_is_refused():
    for model in POISSON, LewisClassifier(), GridSearchCV(POISSON, {}):
        with pytest.raises(NotFittedError):
            plain_table(model, X, COUNTS)
    with pytest.raises(ValueError, match="refit=True"):
        plain_table(GridSearchCV(POISSON, {}, refit=False).fit(X, COUNTS), X, COUNTS)
    with pytest.raises(ValueError, match="several targets"):
        plain_table(LinearRegression().fit(X, X), X, COUNTS)
    with pytest.raises(ValueError, match="y has the classes"):
        plain_table(clone(LOGISTIC).fit(X, 1 * EVENTS), X, 1 + EVENTS)
    with pytest.raises(ValueError, match="out of the valid range"):
        plain_table(clone(POISSON).fit(X, COUNTS), X, COUNTS - 1)
    with pytest.raises(ValueError, match="X has 2 features"):
        plain_table(clone(POISSON).fit(X, COUNTS), X[:, :2], COUNTS)
