"""An offset counts in every score, beside a plain loop over the folds."""

import dask.array as da
import numpy as np
import pytest
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lewis import GLMRegressor, LewisSearchCV
from tests.search.searches import FOLDS, fold_scores

rng = np.random.default_rng(0)
X, OFFSET = rng.normal(size=(400, 3)), rng.normal(3, 1.5, size=400)
Y = rng.poisson(np.exp(X @ [0.3, -0.2, 0] + OFFSET - 3))
ALPHAS, DEVIANCE = [0.01, 10], "neg_mean_poisson_deviance"
OURS = GLMRegressor("poisson")
GLUM = GeneralizedLinearRegressor(family="poisson", gradient_tol=1e-9)


def by_hand(model, X, y):
    return -mean_poisson_deviance(y, model.predict(X))


def looped(scoring):
    scores = np.empty((len(ALPHAS), FOLDS.n_splits))
    for row, alpha in enumerate(ALPHAS):
        for fold, (train, test) in enumerate(FOLDS.split(X)):
            model = clone(GLUM).set_params(alpha=alpha)
            model.fit(X[train], Y[train], offset=OFFSET[train])
            pair = Y[test], model.predict(X[test], offset=OFFSET[test])
            scores[row, fold] = (
                -mean_poisson_deviance(*pair)
                if scoring
                else d2_tweedie_score(*pair, power=1)
            )
    return scores


@pytest.mark.parametrize("scoring", [None, DEVIANCE, by_hand])
@pytest.mark.parametrize("way", ["ours", "glum", "dask", "alone"])
def test_each_scorer_gets_the_offset_of_its_rows(way, scoring):
    grid = {"alpha": ALPHAS} | ({"max_iter": [50, 60]} if way == "alone" else {})
    search = LewisSearchCV(
        GLUM if way == "glum" else OURS, grid, scoring=scoring, cv=FOLDS
    )
    search.fit(da.from_array(X, 150) if way == "dask" else X, Y, offset=OFFSET)
    found = fold_scores(search)[:: 2 if way == "alone" else 1]
    assert_allclose(found, looped(scoring), rtol=1e-4)


@pytest.mark.parametrize("scoring", [DEVIANCE, by_hand])
@pytest.mark.parametrize("name", ["glm__offset", "offset", "log_exposure"])
def test_it_may_pass_through_a_pipeline_with_or_without_routing(name, scoring):
    with config_context(enable_metadata_routing="__" not in name):
        last = OURS if "__" in name else clone(OURS).set_fit_request(offset=name)
        steps = ("centre", StandardScaler(with_std=False)), ("glm", last)
        search = LewisSearchCV(
            Pipeline(list(steps)), {"glm__alpha": ALPHAS}, scoring=scoring, cv=FOLDS
        )
        search.fit(X, Y, **{name: OFFSET})
    assert_allclose(fold_scores(search), looped(scoring), rtol=1e-4)


def test_the_search_predicts_and_scores_with_an_offset():
    search = LewisSearchCV(OURS, {"alpha": ALPHAS}, scoring=DEVIANCE)
    best = search.fit(X, Y, offset=OFFSET).best_estimator_
    rates = np.exp(X @ best.coef_ + best.intercept_)
    assert_allclose(search.predict(X, offset=OFFSET), rates * np.exp(OFFSET))
    assert_allclose(
        search.score(X, Y, offset=OFFSET),
        -mean_poisson_deviance(Y, rates * np.exp(OFFSET)),
    )
    assert_allclose(search.predict(X), rates)
    with pytest.warns(UserWarning, match="an offset, and this score gets none"):
        best.score(X, Y)
