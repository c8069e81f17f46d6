"""Every public call that takes a matrix, reduced to numbers that can be compared."""

import numpy as np

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    QuantileRegressor,
    lewis_weights,
    sensitivities,
)
from sklearn_lewis.design import (
    design_path,
    failure_curves,
    lewis_design,
    select_runs,
    volume_sample,
)
from sklearn_lewis.diagnostics import lewis_iterates, local_rate


def _sampler(X, y):
    sampler = LewisWeightSampler(
        3, use_target=True, fit_intercept=True, unit_scale=False
    ).fit(X, y)
    norms = np.linalg.norm(np.asarray(sampler.transform(X)), axis=1)
    return np.r_[np.asarray(sampler.weights_), norms, sampler.score_samples(X)]


def _second_iterate(X, y):
    iterates = lewis_iterates(X, 6)
    next(iterates)
    return next(iterates)


def _rank_loss(X, y):
    return failure_curves(X, [np.ones(len(y))], [0, 1]).rank_loss


# None of these answers changes under X -> X @ T, for a T that keeps the columns' span.
ENTRY_POINTS = {
    "lewis_weights": lambda X, y: lewis_weights(X, 6).weights,
    "sensitivities": lambda X, y: sensitivities(X, 1.5, rows=[0, -1]),
    "sampler": _sampler,
    "exact fit": lambda X, y: LpRegressor(3).fit(X, y).predict(X),
    "sampled fit": lambda X, y: LewisRegressor(p=4).fit(X, y).predict(X),
    "quantile": lambda X, y: (
        QuantileRegressor(quantile=0.37, alpha=0).fit(X, y).predict(X)
    ),
    "stream": lambda X, y: IncrementalLewisRegressor(p=4).fit(X, y).predict(X),
    "lewis_design": lambda X, y: lewis_design(X, 8).allocation,
    "design_path": lambda X, y: design_path(X, [4, np.inf]).information_gain,
    "select_runs": lambda X, y: len(select_runs(X, 40, random_state=0)),
    "failure_curves": _rank_loss,
    "volume_sample": lambda X, y: volume_sample(X, random_state=0),
    "lewis_iterates": _second_iterate,
    "local_rate": lambda X, y: local_rate(X, 4),
}
