import re

import numpy as np
import pytest
from sklearn import clone

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((5000, 3)), RNG.standard_normal(5000)

models = pytest.mark.parametrize(
    "model", [LewisWeightSampler(4), LewisRegressor(p=4, tol=1e-6), LpRegressor(4)]
)


def test_verbose_shows_each_pass_and_its_bound(capsys):
    result = lewis_weights(X, 4, verbose=1)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.n_iter
    bound = f"{result.error_bound:.1e}"
    assert lines[-1] == f"[lewis_weights] pass {result.n_iter}: error bound {bound}"


@models
def test_estimators_are_silent_unless_verbose(model, capsys):
    clone(model).fit(X, Y)
    assert capsys.readouterr().out == ""
    model = clone(model).set_params(verbose=True).fit(X, Y)
    passes = re.findall(
        rf"\[{type(model).__name__}\] pass (\d+)", capsys.readouterr().out
    )
    assert list(map(int, passes)) == list(range(1, model.n_iter_ + 1))


@models
def test_the_progress_bar_of_scikit_learn_reaches_its_end(model, capsys):
    callback = pytest.importorskip("sklearn.callback")
    model = clone(model)
    model.set_callbacks(callback.ProgressBar())
    model.fit(X, Y)
    assert re.search(rf"{type(model).__name__}.*100%", capsys.readouterr().out)
