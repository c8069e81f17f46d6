"""Wrapped searches and selectors: their groups, their folds and their class weights."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    BaggingClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    TimeSeriesSplit,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lewis import (
    LewisClassifier,
    LewisRegressor,
    LpRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fitted on all rows")

RNG, N_ROWS = np.random.default_rng(0), 6000
X = RNG.normal(size=(N_ROWS, 3))
Y, GROUPS = X @ [1, 2, 0] + RNG.normal(size=N_ROWS), np.arange(N_ROWS) // 10
IS_HIGH, SEEN = Y > 2, []


class WatchedFolds(GroupKFold):
    def split(self, X, y=None, groups=None):
        SEEN.append(groups)
        return super().split(X, y, groups)


class OwnFolds:
    """A splitter that knows nothing of metadata routing."""

    def get_n_splits(self, X=None, y=None, groups=None):
        return 2

    def split(self, X, y=None, groups=None):
        return WatchedFolds(2).split(X, y, groups)


def search(inner, cv):
    return GridSearchCV(inner, {}, cv=cv)


FOLDS = WatchedFolds(2)
WITH_GROUPS = {
    "search": search(Ridge(), FOLDS),
    "own splitter": search(Ridge(), OwnFolds()),
    "group loss": search(LpRegressor(4), FOLDS),
    "pipeline": make_pipeline(StandardScaler(), LassoCV(cv=FOLDS)),
    "selector": make_pipeline(RFECV(Ridge(), cv=FOLDS), Ridge()),
    "stack": StackingRegressor([("ridge", Ridge())], cv=FOLDS),
    "nested": search(search(Ridge(), FOLDS), KFold(2)),
    "classifier": search(LogisticRegression(), FOLDS),
    "calibration": CalibratedClassifierCV(LogisticRegression(), cv=FOLDS),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WITH_GROUPS)
def test_groups_reach_every_splitter(name, routing):
    is_regressor = name not in ("classifier", "calibration")
    kind, y = (LewisRegressor, Y) if is_regressor else (LewisClassifier, IS_HIGH)
    SEEN.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        model = kind(WITH_GROUPS[name], n_samples=100, random_state=0)
        assert model.fit(X, y, groups=GROUPS).score(X, y) > 0.8
    assert_array_equal(SEEN[-1], GROUPS)


IS_TEST = np.arange(N_ROWS) >= 4500
POSITIONS = {
    "predefined": PredefinedSplit(np.where(IS_TEST, 0, -1)),
    "list": [(np.arange(4500), np.arange(4500, N_ROWS))],
    "masks": [(~IS_TEST, IS_TEST)],
    "time series": TimeSeriesSplit(2, test_size=1500),
}


@pytest.mark.parametrize("weights", [None, GROUPS % 3])
@pytest.mark.parametrize("name", POSITIONS)
def test_folds_of_positions_are_those_of_the_table(name, weights):
    lasso = LassoCV(cv=POSITIONS[name])
    model = LewisRegressor(lasso, n_samples=500).fit(X, Y, weights)
    assert_array_equal(model.estimator_.mse_path_, lasso.fit(X, Y, weights).mse_path_)


def test_a_stack_is_sampled_unless_its_folds_name_rows():
    for cv, n_fitted in (
        (3, 500),
        (KFold(3), 500),
        (PredefinedSplit(GROUPS % 2), N_ROWS),
    ):
        stack = StackingRegressor([("ridge", Ridge())], Ridge(), cv=cv)
        model = LewisRegressor(stack, n_samples=500).fit(X, Y)
        assert len(model.sample_indices_) == n_fitted


def test_folds_that_can_be_read_only_once_are_refused_by_name():
    with pytest.raises(ValueError, match="cv of GridSearchCV is a generator"):
        LewisRegressor(search(Ridge(), KFold().split(X))).fit(X, Y)


@pytest.mark.parametrize("kind", [LewisRegressor, LewisClassifier])
def test_a_selector_with_its_default_scoring(kind):
    inner, y = (
        (LogisticRegression(), IS_HIGH) if kind is LewisClassifier else (Ridge(), Y)
    )
    model = kind(RFECV(inner), n_samples=1000, random_state=0).fit(X, y)
    assert model.estimator_.support_[:2].all()
    assert model.score(X, y) > 0.8


def test_weights_reach_a_pipeline_inside_a_calibration():
    steps = make_pipeline(StandardScaler(), LogisticRegression())
    model = LewisClassifier(
        CalibratedClassifierCV(steps, cv=2), n_samples=2000, random_state=0
    )
    inner = model.fit(X, Y > 4).estimator_.calibrated_classifiers_[0].estimator
    assert inner.predict_proba(X)[:, 1].mean() == pytest.approx(np.mean(Y > 4), rel=0.3)


BALANCED, BANDS = RidgeClassifier(class_weight="balanced"), np.digitize(Y, [2, 4])


@pytest.mark.parametrize("labels", [["a", "b", "c"], ["1", "10", "2"], [1, 2, 3]])
@pytest.mark.parametrize(
    "estimator",
    [
        BALANCED,
        VotingClassifier([("own", BALANCED)]),
        StackingClassifier([("own", BALANCED)], BALANCED, cv=2),
        BaggingClassifier(BALANCED, 20, random_state=0),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_balanced_class_weights_where_the_labels_are_numbered(estimator, labels):
    y = np.array(labels)[BANDS]
    model = LewisClassifier(estimator, n_samples=2500, random_state=0).fit(X, y)
    assert np.mean(model.predict(X) == clone(estimator).fit(X, y).predict(X)) > 0.96


def test_balanced_class_weights_of_one_against_the_rest():
    with pytest.warns(UserWarning, match=r"Write OneVsRestClassifier\(LewisClassifier"):
        model = LewisClassifier(OneVsRestClassifier(BALANCED), n_samples=500).fit(
            X, BANDS
        )
    model.set_params(n_samples=1.0).fit(X, BANDS)
    expected = OneVsRestClassifier(BALANCED).fit(X, BANDS).decision_function(X)
    assert_allclose(model.decision_function(X), expected)
    advised = OneVsRestClassifier(
        LewisClassifier(BALANCED, n_samples=2500, random_state=0)
    )
    assert_allclose(advised.fit(X, BANDS).decision_function(X), expected, atol=0.15)
