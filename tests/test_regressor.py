import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.linear_model import HuberRegressor, QuantileRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, scale

from sklearn_lewis import LewisRegressor, LpRegressor, lewis_weights
from sklearn_lewis.metrics import lp_loss
from tests.reference import with_ones

RNG = np.random.default_rng(0)
X = RNG.standard_t(3, size=(3000, 3)) + 1
Y = X @ [1, 2, 3] + RNG.standard_t(4, 3000)


def excess(model, best, X, y, **loss):
    return (
        lp_loss(y, model.predict(X), **loss) / lp_loss(y, best.predict(X), **loss) - 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 1.5, 4, 16, 64, np.inf])
def test_ten_thousand_flights_are_within_the_promised_loss(flights, p):
    best = LpRegressor(p).fit(*flights)
    models = [
        LewisRegressor(p=p, n_samples=10_000, random_state=seed).fit(*flights)
        for seed in range(5)
    ]
    assert max(len(model.sample_indices_) for model in models) <= 10_000
    assert np.median([excess(model, best, *flights, p=p) for model in models]) < 1e-5


@pytest.mark.parametrize(("p", "group_loss"), [(1, "sum"), (4, "mean")])
def test_sampled_aircraft_approach_the_exact_fit(flights, flights_frame, p, group_loss):
    X, y = flights[0][:, :5], flights[1]
    groups = pd.factorize(flights_frame["tailnum"])[0]
    exact = LpRegressor(p, group_loss=group_loss).fit(X, y, groups=groups)
    loss = {"p": p, "groups": groups, "group_loss": group_loss}
    found = []
    for size in (30, 1000, 1.0):
        model = LewisRegressor(exact, n_samples=size, random_state=0)
        found.append(excess(model.fit(X, y, groups=groups), exact, X, y, **loss))
    assert found[0] > 10 * found[1] > 0
    assert abs(found[2]) < 1e-8


@pytest.mark.parametrize(
    ("estimator", "p"),
    [
        (LpRegressor(3), 3),
        (QuantileRegressor(alpha=0), 1),
        (HuberRegressor(), 1),
        (Ridge(), 2),
    ],
)
def test_the_wrapped_estimator_sets_p_and_gets_the_weights(estimator, p):
    model = LewisRegressor(estimator, n_samples=200, tol=1e-8, random_state=0).fit(X, Y)
    assert not hasattr(estimator, "coef_")
    weights = lewis_weights(np.c_[with_ones(X), Y], p).weights
    assert_allclose(model.weights_, weights, rtol=1e-7)
    rows = model.sample_indices_
    by_hand = type(estimator)(**estimator.get_params())
    by_hand.fit(X[rows], Y[rows], model.sample_weight_)
    is_warm = isinstance(estimator, HuberRegressor)  # From no start, it stops sooner.
    assert_allclose(
        [*model.coef_, model.intercept_],
        [*by_hand.coef_, by_hand.intercept_],
        rtol=1e-3 if is_warm else 1e-7,
    )


def test_an_explicit_p_is_set_on_the_clone():
    pipeline = make_pipeline(StandardScaler(), LpRegressor(1))
    with pytest.warns(UserWarning, match="p=4 replaces the p=1"):
        assert LewisRegressor(pipeline, p=4).fit(X, Y).estimator_[-1].p == 4
    assert pipeline[-1].p == 1


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("shape", ["flat", "nested", "by column", "target"])
def test_every_step_that_takes_weights_gets_them(routing, shape):
    scaler, last = StandardScaler(), LpRegressor(3)
    pipeline = {
        "flat": make_pipeline(FunctionTransformer(), scaler, "passthrough", last),
        "nested": make_pipeline(make_pipeline(scaler), make_pipeline(last)),
        "by column": make_pipeline(
            make_column_transformer((scaler, list("abc"))), last
        ),
        "target": TransformedTargetRegressor(make_pipeline(scaler, last)),
    }[shape]
    frame, groups = pd.DataFrame(X, columns=list("abc")), np.arange(3000) // 3
    with config_context(enable_metadata_routing=routing):
        model = LewisRegressor(pipeline, n_samples=50, random_state=0)
        model.fit(frame, Y, given := 1.0 + (X[:, 0] > 0), groups=groups)
    rows, weights = model.sample_indices_, model.sample_weight_
    # The steps get all rows, unless another estimator stands around the Pipeline.
    seen = (X[rows], None, weights) if shape == "target" else (X, None, given)
    scaled = StandardScaler().fit(*seen).transform(X)
    by_hand = LpRegressor(3).fit(scaled[rows], Y[rows], weights, groups=groups[rows])
    fitted = getattr(model.estimator_, "regressor_", model.estimator_)
    final = fitted[-1][-1] if shape == "nested" else fitted[-1]
    assert_allclose(final.coef_, by_hand.coef_, rtol=1e-6)
    assert_allclose(model.predict(frame), by_hand.predict(scaled), atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [KNeighborsRegressor(), make_pipeline(StandardScaler(), KNeighborsRegressor())],
)
def test_an_estimator_without_weights_is_refused(estimator):
    with pytest.raises(ValueError, match=r"KNeighborsRegressor\.fit takes no sample"):
        LewisRegressor(estimator).fit(X, Y)


@pytest.mark.parametrize("p", [1, 4, 64, np.inf])
def test_a_full_sample_is_the_plain_fit(p):
    weights = np.arange(3000) % 3
    model = LewisRegressor(p=p, n_samples=2000).fit(X, Y, weights)
    assert_array_equal(model.sample_indices_, np.flatnonzero(weights))
    assert_allclose(model.coef_, LpRegressor(p).fit(X, Y, weights).coef_, rtol=1e-5)


@pytest.mark.parametrize("p", [1, 4, np.inf])
@pytest.mark.parametrize("n_samples", [1, 20, 300])
@pytest.mark.filterwarnings("ignore:n_samples=1 is below the rank")
def test_a_category_seen_once_is_always_kept(p, n_samples):
    rare = np.c_[X, np.arange(3000) == 77]
    for seed in range(5):
        model = LewisRegressor(p=p, n_samples=n_samples, random_state=seed).fit(rare, Y)
        assert 77 in model.sample_indices_
        assert len(model.sample_indices_) <= max(n_samples, 6)


@pytest.mark.slow
@pytest.mark.parametrize("n_samples", [2000, 10_000])
def test_the_worst_case_keeps_rare_levels_in_every_sample(flights, n_samples):
    X, y = scale(flights[0]), flights[1]  # Centred, a level left out is far off.
    best = LpRegressor(np.inf).fit(X, y)
    for seed in range(4):
        model = LewisRegressor(p=np.inf, n_samples=n_samples, random_state=seed)
        assert excess(model.fit(X, y), best, X, y, p=np.inf) < 1e-8


@pytest.mark.slow
def test_top_ups_mend_a_large_p(flights):
    best = LpRegressor(64).fit(*flights)
    once, topped_up = (
        LewisRegressor(p=64, n_samples=4000, n_top_ups=count, random_state=0)
        for count in (0, "auto")
    )
    assert excess(once.fit(*flights), best, *flights, p=64) > 1e-2
    assert excess(topped_up.fit(*flights), best, *flights, p=64) < 1e-4
