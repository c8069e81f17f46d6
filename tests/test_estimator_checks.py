import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

from sklearn_lewis import (
    GLMClassifier,
    GLMRegressor,
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    QuantileRegressor,
)

# Half of the weighted rows and half of the repeated rows are different samples.
WEIGHTS_AS_REPEATS = {
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weight_equivalence_on_sparse_data",
}


def failures(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
    return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@pytest.mark.parametrize("p", [1, 2, 4, 16])
@pytest.mark.parametrize(
    "kind", [LewisWeightSampler, LewisRegressor, IncrementalLewisRegressor, LpRegressor]
)
def test_every_check_passes(kind, p):
    assert failures(kind(p=p)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2, 4, 16])
@pytest.mark.filterwarnings("ignore:n_samples=0.5 is below the rank")  # On wide tables.
def test_every_check_passes_on_a_sample_of_half_the_rows(p):
    assert failures(LewisWeightSampler(p=p, n_samples=0.5)) == {}
    failed = failures(LewisRegressor(p=p, n_samples=0.5))
    assert {name: failed[name] for name in failed.keys() - WEIGHTS_AS_REPEATS} == {}


@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0}, {"alpha": 0.01, "quantile": 0.4}]
)
def test_every_check_passes_for_quantiles(options):
    assert failures(QuantileRegressor(**options)) == {}


@pytest.mark.parametrize("model", [GLMRegressor(), GLMClassifier()], ids=repr)
def test_every_check_passes_for_a_glm(model):
    assert failures(model) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        GLMRegressor("poisson"),
        GLMRegressor("gamma", alpha=0.01),
        GLMRegressor("tweedie", alpha=0.01, l1_ratio=0.5),
        GLMRegressor("negative_binomial", alpha=0.01, l1_ratio=1),
        GLMClassifier(l1_ratio=1),
        GLMClassifier(l1_ratio=0.5, class_weight="balanced"),
        LewisClassifier(),
        LewisClassifier(p=2),
        LewisWeightSampler(unit_scale=True),
        LewisWeightSampler(p=3, alpha=1.0),
        LewisClassifier(DecisionTreeClassifier(random_state=0)),
        LewisRegressor(PoissonRegressor(alpha=0.01, solver="newton-cholesky")),
    ],
    ids=repr,
)
def test_every_check_passes_with_other_options(model):
    assert failures(model) == {}
