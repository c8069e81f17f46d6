"""Scores from shared predictions are those that scikit-learn gets from an estimator."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor
from sklearn.metrics import check_scoring, fbeta_score, make_scorer
from sklearn.svm import LinearSVC

from sklearn_lewis import GLMClassifier, GLMRegressor, LewisRegressor, LewisSearchCV
from sklearn_lewis._wrapping import SKLEARN_VERSION
from tests.search.searches import COUNTS, FOLDS, THREE, TWO, WEIGHTS, X, Y, fold_scores

OF_LABELS = [None, "accuracy", "balanced_accuracy", "f1_macro"]
OF_CHANCES = ["neg_log_loss", "roc_auc_ovr", *OF_LABELS]
OF_MEANS = [None, "r2", "neg_mean_absolute_error", "neg_root_mean_squared_error"]
F2 = make_scorer(fbeta_score, beta=2, pos_label="yes")


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("estimator", "y", "scorings"),
    [
        (LogisticRegression(), TWO, [*OF_CHANCES, "roc_auc", F2]),
        (GLMClassifier(), THREE, OF_CHANCES),
        (GLMClassifier(C=1e6), np.r_[X[:-3, 0] > 0, X[-3:, 0] < 0], ["neg_log_loss"]),
        (LinearSVC(), THREE, OF_LABELS),
        (Lasso(0.01), Y, OF_MEANS),
        (LewisRegressor(p=3), Y, OF_MEANS),
        (PoissonRegressor(), COUNTS, [*OF_MEANS, "neg_mean_poisson_deviance"]),
        (GLMRegressor("binomial"), COUNTS > 0, OF_MEANS),
    ],
    ids=lambda own: type(own).__name__ if hasattr(own, "fit") else "",
)
def test_each_equals_the_scorer_on_a_fitted_estimator(estimator, y, scorings, weights):
    def through_estimator(scoring):
        scorer = check_scoring(estimator, scoring)
        return lambda model, X, y, sample_weight=None: scorer(
            model, X, y, sample_weight=sample_weight
        )

    def scores(scoring):
        options = {"cv": cv, "refit": False, "return_train_score": True}
        search = LewisSearchCV(
            estimator, {}, scoring=scoring, error_score="raise", **options
        )
        search.fit(X[-3000:], y[-3000:], **params)
        return [fold_scores(search, key) for key in ("test_score", "train_score")]

    cv = [(np.arange(2000), np.arange(2999, 1999, -1))]
    params = {} if weights is None else {"sample_weight": weights[-3000:]}
    for scoring in scorings:
        assert_allclose(
            scores(scoring),
            scores(through_estimator(scoring)),
            rtol=1e-4 if estimator.__dict__.get("C") == 1e6 else 1e-10,
        )


def test_each_of_several_scorers_gets_the_weights_if_it_takes_them():
    scoring = {"loss": "neg_log_loss", "hits": lambda model, X, y: model.score(X, y)}
    search = LewisSearchCV(GLMClassifier(), {}, scoring=scoring, refit=False, cv=FOLDS)
    if SKLEARN_VERSION < (1, 7):
        pytest.skip("No scorer gets weights without routing.")
    with pytest.warns(UserWarning, match="hits does not support sample_weight"):
        search.fit(X, TWO, sample_weight=WEIGHTS)
    train, test = next(FOLDS.split(X))
    model = GLMClassifier().fit(X[train], TWO[train], WEIGHTS[train])
    loss = check_scoring(model, "neg_log_loss")(
        model, X[test], TWO[test], sample_weight=WEIGHTS[test]
    )
    found = [search.cv_results_[f"split0_test_{key}"][0] for key in scoring]
    assert_allclose(found, [loss, model.score(X[test], TWO[test])], rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "grid", "y"),
    [
        (LogisticRegression(class_weight="balanced"), {"C": [1e-3, 1, 9]}, THREE),
        (LewisRegressor(Lasso(), random_state=0), {"estimator__alpha": [0.01, 0.1]}, Y),
        (Lasso(), {"alpha": [0.01, 0.1]}, Y),
        (GLMRegressor("poisson"), {"alpha": [0, 0.1]}, COUNTS),
    ],
)
@pytest.mark.parametrize("scoring", [None, lambda model, X, y: model.score(X, y)])
def test_a_dask_frame_gets_the_scores_of_rows_in_memory(estimator, grid, y, scoring):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(
        y=y, rare=np.arange(len(X)) == 5
    )
    lazy, names = dd.from_pandas(frame, 2), [*"abcd", "rare"]
    ours, plain = (
        LewisSearchCV(estimator, grid, scoring=scoring, cv=2).fit(own[names], own["y"])
        for own in (lazy, frame)
    )
    assert_allclose(fold_scores(ours), fold_scores(plain), rtol=1e-5)
    assert_allclose(ours.predict(frame[names]), plain.predict(frame[names]), atol=1e-3)


def test_the_reads_of_a_dask_array_do_not_grow_with_the_folds():
    def count_reads(n_folds):
        reads = []
        block = dask.delayed(lambda: reads.append(1) or X, pure=False)()
        lazy, grid = da.from_delayed(block, X.shape, float), {"C": [1e-3, 0.1, 10, 1e3]}
        LewisSearchCV(GLMClassifier(), grid, cv=n_folds, refit=False).fit(lazy, TWO)
        return len(reads)

    assert count_reads(10) <= count_reads(2) <= 14
