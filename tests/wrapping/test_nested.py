"""Estimators that hold others, beside their own fit of all rows."""

import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingClassifier,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import BernoulliNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import QuantileTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils import all_estimators

from examples.benchmarks.glm_jobs import L1
from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LpRegressor,
)
from sklearn_lewis._wrapping import SKLEARN_VERSION

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20_000, 3))
Y = X @ [1, 2, -0.5] + RNG.standard_t(3, len(X))
LABELS = (X @ [1, 2, -0.5] + RNG.logistic(size=len(X)) > 2).astype(int)
COUNTS = RNG.poisson(np.exp(0.5 * X[:, 0] - 1))

tunes_itself = pytest.mark.filterwarnings("ignore:.*fitted on all rows")


def wrap(estimator, **options):
    options = {"n_samples": 2500} | options  # By default, most would get all rows.
    if is_classifier(estimator):
        return LewisClassifier(estimator, random_state=0, **options).fit(X, LABELS)
    return LewisRegressor(estimator, random_state=0, **options).fit(X, Y)


def wrap_and_listen(estimator):
    """Return the fit, and the warnings that name a part."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = wrap(estimator)
    messages = [str(one.message) for one in caught]
    return model, [own for own in messages if "does not get the sample's" in own]


HOLDERS = {
    "estimator",
    "estimators",
    "regressor",
    "steps",
    "transformers",
    "transformer_list",
}
META = {
    name: kind
    for name, kind in all_estimators()
    if HOLDERS & inspect.signature(kind).parameters.keys()
}
# They need several targets, or leave their estimator as it is.
OTHERS = "Chain", "MultiOutput", "Frozen"


def around(name, inner):
    """Return an estimator that predicts, in which the named one holds ``inner``."""
    kind, parameters = META[name], inspect.signature(META[name]).parameters
    choices = {
        "estimator": inner,
        "regressor": inner,
        "estimators": [("only", inner)],
        "steps": [("scale", StandardScaler()), ("fit", inner)],
        "transformers": [("scale", StandardScaler(), [0, 1, 2])],
        "transformer_list": [("scale", StandardScaler())],
        "param_grid": {"fit_intercept": [True]},
        "param_distributions": {"fit_intercept": [True]},
        "n_features_to_select": 2,
        "n_estimators": 3,
        "random_state": 0,
        "cv": 2,
    }
    if name == "RANSACRegressor":
        choices["min_samples"] = 50
    outer = kind(**{key: choices[key] for key in choices.keys() & parameters.keys()})
    predicts = hasattr(kind, "predict") and not name.startswith("RFE")
    return outer if predicts else make_pipeline(outer, inner)


# Each penalty halves the coefficients, so that weights of the wrong size would show.
INNER = {
    "ridge": Ridge(alpha=len(X)),
    "logistic": LogisticRegression(C=1e-3),
    "saga": LogisticRegression(C=1e-3, solver="saga", random_state=0),
}
PAIRS = [
    (name, inner)
    for name in META
    for inner in INNER
    if not any(word in name for word in OTHERS)
    and ("Classifier" if inner == "ridge" else "Regressor") not in name
    # AdaBoost's weights sum to 1, on which saga hardly moves, on all rows too.
    and (name, inner) != ("AdaBoostClassifier", "saga")
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "inner"), PAIRS)
def test_each_meta_estimator_gets_its_fit_of_all_rows_or_says_why_not(name, inner):
    estimator = around(name, INNER[inner])
    try:
        model, named = wrap_and_listen(estimator)
    except ValueError as error:
        assert "takes no sample_weight" in str(error)
        return
    assert not named
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = clone(estimator).fit(X, Y if inner == "ridge" else LABELS)
    if inner == "ridge":
        assert np.std(model.predict(X) - whole.predict(X)) < 0.15 * np.std(
            whole.predict(X)
        )
    else:
        assert np.mean(model.predict(X) == whole.predict(X)) > 0.93


SAGA = LogisticRegression(solver="saga", random_state=0, max_iter=1000)
SPARSE_SAGA = clone(SAGA).set_params(**L1)


@tunes_itself
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        OneVsRestClassifier(make_pipeline(StandardScaler(), SPARSE_SAGA)),
        CalibratedClassifierCV(OneVsRestClassifier(SAGA), cv=2),
        BaggingClassifier(SAGA, 3, max_samples=0.9, random_state=0),
    ],
)
def test_saga_converges_at_any_depth(estimator):
    best = log_loss(LABELS, LogisticRegression().fit(X, LABELS).predict_proba(X))
    found = wrap(estimator, n_samples=600).predict_proba(X)
    assert log_loss(LABELS, found) < 1.05 * best


def test_beside_saga_the_default_end_of_a_stack_keeps_its_penalty():
    stack = StackingClassifier([("saga", SAGA)], cv=2)
    found = wrap(stack, n_samples=600).estimator_.final_estimator_.coef_
    assert_allclose(found, stack.fit(X, LABELS).final_estimator_.coef_, rtol=0.12)


def test_beside_saga_another_member_keeps_its_penalty():
    vote = VotingClassifier([("saga", SAGA), ("svm", LinearSVC(C=1e-4))])
    found = wrap(vote).estimator_.estimators_[1].coef_
    assert_allclose(found, LinearSVC(C=1e-4).fit(X, LABELS).coef_, atol=0.04)


@tunes_itself
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("estimator", "part"),
    [
        (
            VotingClassifier([("a", SAGA), ("b", BernoulliNB())]),
            "penalty of BernoulliNB",
        ),
        (
            TransformedTargetRegressor(Lasso(), transformer=StandardScaler()),
            "StandardScaler of the target",
        ),
        (
            TransformedTargetRegressor(transformer=QuantileTransformer()),
            "QuantileTransformer of the target",
        ),
        (
            TransformedTargetRegressor(
                make_pipeline(
                    make_column_transformer((StandardScaler(), [0])),
                    AdaBoostRegressor(n_estimators=2),
                )
            ),
            "StandardScaler does not get",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring.*does not support sample_weight")
def test_a_part_that_goes_without_is_named(estimator, part):
    with pytest.warns(UserWarning, match=part):
        wrap(estimator)


def test_the_advice_for_a_target_transformer_gives_the_fit_of_all_rows():
    plain, wrapped = (
        TransformedTargetRegressor(inner, transformer=StandardScaler()).fit(X, Y)
        for inner in (Lasso(0.2), LewisRegressor(Lasso(0.2), random_state=0))
    )
    assert_allclose(wrapped.regressor_.coef_, plain.regressor_.coef_, atol=0.005)


@pytest.mark.parametrize("size", [{}, {"max_samples": 0.5}, {"max_samples": 1000}])
def test_a_penalty_keeps_its_meaning_under_bagging(size):
    bagging = BaggingRegressor(Ridge(3000), 5, random_state=0, **size)
    assert_allclose(
        wrap(bagging).predict(np.eye(3)),
        bagging.fit(X, Y).predict(np.eye(3)),
        atol=0.15,
    )


@pytest.mark.parametrize(
    "inner",
    [
        VotingRegressor([("a", Ridge())]),
        TransformedTargetRegressor(Ridge()),
        make_pipeline(StandardScaler(), Ridge()),
    ],
)
@tunes_itself
@pytest.mark.skipif(SKLEARN_VERSION < (1, 7), reason="No search weighs its scores.")
def test_the_default_scorer_of_a_search_gets_the_weights(inner):
    weights, search = (
        1.0 * (np.abs(Y - X @ [1, 2, -0.5]) < 1),
        GridSearchCV(inner, {}, cv=2),
    )
    model = LewisRegressor(search).fit(X, Y, weights)
    assert model.estimator_.best_score_ > 0.9  # With no weights it is 0.64.


@tunes_itself
@pytest.mark.parametrize("routing", [False, True])
def test_frozen_estimators_are_left_alone(routing):
    own = [
        LogisticRegression(class_weight="balanced", solver="saga").fit(X, LABELS),
        StandardScaler().fit(X),
        GridSearchCV(LpRegressor(), {}, cv=2).fit(X, Y),
    ]
    before = pickle.dumps(own)
    classifier, scaler, search = map(FrozenEstimator, own)
    with config_context(enable_metadata_routing=routing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Since FrozenEstimator does not appear")
        wrap(CalibratedClassifierCV(classifier))
        wrap(classifier)
        wrap(FixedThresholdClassifier(classifier))
        wrap(TunedThresholdClassifierCV(classifier, cv=2))
        wrap(VotingRegressor([("a", search)]))
        wrap(StackingRegressor([("a", search)], Ridge(), cv=2))
        wrap(make_pipeline(scaler, SAGA))
        assert wrap(make_pipeline(StandardScaler(), classifier)).score(X, LABELS) > 0.7
        wrap(search, p=1)
        wrap(make_pipeline(scaler, VotingRegressor([("a", Ridge())])))
        by_column = make_column_transformer((scaler, [0, 1, 2]))
        for step in scaler, by_column:
            assert wrap(make_pipeline(step, Ridge())).excess_loss_ < 1e-5
    assert pickle.dumps(own) == before


POISSON = PoissonRegressor(alpha=1e-4)


@tunes_itself
@pytest.mark.parametrize("kind", [LewisRegressor, IncrementalLewisRegressor])
@pytest.mark.parametrize(
    "estimator",
    [
        POISSON,
        make_pipeline(StandardScaler(), POISSON),
        RFE(POISSON),
        GridSearchCV(
            Ridge(), {}, cv=2, scoring=["r2", "explained_variance"], refit="r2"
        ),
        GridSearchCV(POISSON, {}, cv=2),
        GridSearchCV(Ridge(), {}, cv=2, scoring="neg_mean_absolute_error"),
    ],
)
def test_the_score_is_the_estimators_own(kind, estimator):
    if kind is IncrementalLewisRegressor and isinstance(estimator, GridSearchCV):
        estimator = estimator.estimator
    model, repeats = (
        kind(estimator, random_state=0).fit(X, COUNTS),
        np.arange(len(X)) % 3,
    )
    assert model.score(X, COUNTS) == pytest.approx(model.estimator_.score(X, COUNTS))
    repeated = model.estimator_.score(X.repeat(repeats, axis=0), COUNTS.repeat(repeats))
    assert model.score(X, COUNTS, repeats) == pytest.approx(repeated)


@tunes_itself
def test_a_glm_scores_dask_rows_and_a_classifier_may_have_its_own_score():
    lazy = pytest.importorskip("dask.array").from_array(X, (5000, 3))
    model = LewisRegressor(POISSON, random_state=0).fit(X, COUNTS)
    assert model.score(lazy, COUNTS) == pytest.approx(model.estimator_.score(X, COUNTS))
    search = GridSearchCV(LogisticRegression(), {}, cv=2, scoring="neg_log_loss")
    model = wrap(search, n_samples=1.0)
    assert model.score(lazy, LABELS) == pytest.approx(
        -log_loss(LABELS, model.predict_proba(X))
    )


@pytest.mark.parametrize("kind", [LewisRegressor, IncrementalLewisRegressor])
@pytest.mark.parametrize("steps", [[], [StandardScaler()]])
@pytest.mark.parametrize("hold", [np.array, pd.DataFrame])
def test_glum_gets_weights_in_the_type_of_its_features(kind, steps, hold):
    glum = pytest.importorskip("glum")
    glm = make_pipeline(*steps, glum.GeneralizedLinearRegressor(family="tweedie"))
    single = hold(X.astype(np.float32))
    if hold is pd.DataFrame:
        single.columns = ["a", "b", "c"]
    found = kind(glm, random_state=0).fit(single, COUNTS).estimator_[-1].coef_
    assert_allclose(found, glm.fit(single, COUNTS)[-1].coef_, atol=0.1)
