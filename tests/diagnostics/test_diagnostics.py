import subprocess
import sys
import tracemalloc
from itertools import islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_lewis import lewis_weights
from sklearn_lewis.diagnostics import WeightsDisplay, lewis_iterates, local_rate

# The seeds and median round counts in the code published with the paper.
SEEDS = [261, 397, 90, 556, 543, 461, 139, 172, 173, 346, 208, 636, 293, 100, 248, 130]
SEEDS += [412, 608, 488, 204, 748, 314, 671, 592, 493, 576, 389, 440, 552, 596, 209]
SEEDS += [822, 232, 260, 635, 160, 64, 219, 229, 231, 501, 722, 1389, 442, 413, 512]
SEEDS += [559, 563, 882, 697]
MEDIANS = [(3, 18, 19), (4, 27, 30), (7.3, 58, 62)]


def gaussian(seed, shape=(100, 20)):
    return np.random.default_rng(seed).standard_normal(shape)


def structured(seed):
    cloud = gaussian(seed, (80, 20))
    return np.vstack([np.eye(20), cloud / np.linalg.norm(cloud, axis=1)[:, None] / 4])


def steps_until(X, p, stop):
    steps = []
    for before, after in islice(pairwise(lewis_iterates(X, p)), 2000):
        steps.append(np.abs(np.log(after / before)).max())
        if steps[-1] < stop:
            break
    return steps


def first_iterates(X, p=5, **options):
    return np.array([np.asarray(w) for w in islice(lewis_iterates(X, p, **options), 4)])


def jacobian_radius(X, p):
    """Differentiate the update numerically, at its limit."""

    def update(log_w):
        B = X * np.exp((1 / 2 - 1 / p) * log_w)[:, None]
        return np.log(np.diag(B @ np.linalg.solve(B.T @ B, B.T)))

    log_w = np.zeros(len(X))
    for _ in range(int(20 * p)):
        log_w = update(log_w)
    moves = 1e-5 * np.eye(len(X))
    jacobian = [(update(log_w + h) - update(log_w - h)) / 2e-5 for h in moves]
    return np.abs(np.linalg.eigvals(jacobian)).max()


def convert(X, kind):
    if kind == "pandas":
        return pytest.importorskip("pandas").DataFrame(X).astype("Int64")
    if kind == "polars":
        return pytest.importorskip("polars").DataFrame(X, orient="row")
    if kind == "dask":
        return pytest.importorskip("dask.array").from_array(X, chunks=(5, 3))
    return {
        "list": X.tolist(),
        "int": X.astype(int),
        "float32": X.astype(np.float32, order="F"),
        "coo": sparse.coo_array(X),
        "scaled": X * np.logspace(-150, 150, X.shape[1]),
        "deficient": np.c_[X, X[:, 0] + X[:, 1], 0 * X[:, 0]],
        "ill-conditioned": np.c_[X[:, :1], X[:, 1:] + 2.0**30 * X[:, :1]],
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "on_gaussian", "on_structured"), MEDIANS)
def test_median_round_counts_are_the_authors(p, on_gaussian, on_structured):
    for family, seeds, median in [
        (gaussian, SEEDS, on_gaussian),
        (structured, range(3001, 3051), on_structured),
    ]:
        counts = [len(steps_until(family(seed), p, 1e-8)) for seed in seeds]
        assert np.median(counts) == median


@pytest.mark.parametrize("shape", [(8, 6), (100, 20), (60, 3)])
@pytest.mark.parametrize("p", [4, 16])
def test_local_rate_is_the_observed_decay(shape, p):
    X = gaussian(1, shape)
    steps = steps_until(X, p, 1e-11)
    observed = (steps[-1] / steps[-5]) ** (1 / 4)
    assert local_rate(X, p) == pytest.approx(observed, abs=5e-3)


@pytest.mark.parametrize("shape", [(7, 6), (10, 4), (11, 4), (14, 8)])
@pytest.mark.parametrize("p", [2.5, 6])
def test_local_rate_is_the_spectral_radius_of_the_jacobian(shape, p):
    X = gaussian(2, shape)
    assert local_rate(X, p) == pytest.approx(jacobian_radius(X, p), abs=1e-7)


def test_a_repeated_row_gives_the_global_rate():
    X = gaussian(2, (7, 6))
    repeated = np.vstack([X, -2 * X[0]])
    assert local_rate(X, 4) < 0.49
    assert local_rate(repeated, 4) == pytest.approx(jacobian_radius(repeated, 4))
    assert local_rate(repeated, 4) == pytest.approx(0.5)


def test_zero_rows_do_not_count():
    X = gaussian(2, (7, 6))
    padded = np.vstack([np.zeros((50, 6)), X])
    assert local_rate(padded, 6) == pytest.approx(jacobian_radius(X, 6), abs=1e-7)
    assert_allclose(first_iterates(padded), np.c_[np.zeros((4, 50)), first_iterates(X)])


@pytest.mark.parametrize("smallest_row", [1, 1e-4])
def test_lanczos_agrees_with_the_jacobian(monkeypatch, smallest_row):
    monkeypatch.setattr("sklearn_lewis.diagnostics._iterates._DENSE_ROWS", 0)
    X = gaussian(3, (90, 20))
    X[0] *= smallest_row
    assert local_rate(X, 3) == pytest.approx(jacobian_radius(X, 3), abs=1e-6)


@pytest.mark.parametrize("shape", [(200_000, 5), (4000, 90)])
def test_local_rate_forms_no_square_matrix_for_tall_input(shape):
    X = gaussian(0, shape)
    X[0] /= 100  # A negligible weight makes K singular in all but name.
    tracemalloc.start()
    try:
        rate = local_rate(X, 4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert rate == pytest.approx(0.5, abs=1e-6)
    assert peak < 8 * 4000**2 / 2


@pytest.mark.parametrize(
    ("X", "weights"),
    [([[0, 0], [0, 0]], [0, 0]), ([[3, 4]], [1]), ([[1, 2, 3], [0, 1, 1]], [1, 1])],
)
def test_independent_rows_are_exact_from_the_start(X, weights):
    assert_allclose(first_iterates(X), [weights] * 4)
    assert local_rate(X, 4) == 0


def test_groups_come_in_the_order_of_their_labels():
    X, groups = [[1, 0], [0, 0], [0, 1]], ["z", "a", "z"]
    assert_allclose(first_iterates(X, groups=groups), [[0, 2]] * 4)
    assert_array_equal(first_iterates(np.zeros((3, 2)), groups=groups), [[0, 0]] * 4)


@pytest.mark.parametrize(
    "kind",
    [
        "list",
        "int",
        "float32",
        "coo",
        "pandas",
        "polars",
        "dask",
        "scaled",
        "deficient",
        "ill-conditioned",
    ],
)
def test_every_form_gives_the_same_answer(kind):
    X = np.round(10 * gaussian(4, (8, 6)))
    given = convert(X, kind)
    assert_allclose(first_iterates(given), first_iterates(X), rtol=1e-10)
    assert local_rate(given, 5) == pytest.approx(jacobian_radius(X, 5), abs=1e-7)


def test_dask_iterates_stay_lazy():
    X = convert(gaussian(0, (8, 3)), "dask")
    assert isinstance(next(lewis_iterates(X, 4)), type(X))


def test_a_large_p_underflows_to_zero_quietly():
    iterates = lewis_iterates([[1], [1e-30]], 1000)
    assert_allclose(next(islice(iterates, 20, None)), [1, 0])


@pytest.mark.parametrize("function", [lewis_iterates, local_rate])
@pytest.mark.parametrize(
    ("X", "p", "error", "message"),
    [
        ([[1.0]], 2, ValueError, "p > 2, got p=2"),
        ([[1.0]], np.inf, ValueError, "finite"),
        ([[1.0]], "4", TypeError, "p must be a number"),
        ([[np.nan]], 4, ValueError, "NaN"),
        ([["a"]], 4, ValueError, "text"),
    ],
)
def test_bad_input_is_refused_at_the_call(function, X, p, error, message):
    with pytest.raises(error, match=message):
        function(X, p)


def test_the_caller_keeps_its_state_between_iterates():
    X = gaussian(0, (9, 3))
    expected = first_iterates(X)
    with threadpool_limits(2, "blas"):
        before = threadpool_info(), np.geterr()
        for weights, wanted in zip(lewis_iterates(X, 5), expected, strict=False):
            assert (threadpool_info(), np.geterr()) == before
            assert_array_equal(weights, wanted)
            weights[:] = 0


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


class Fitted(BaseEstimator):
    def fit(self, weights, sample_indices, labels=None):
        self.weights_, self.sample_indices_ = np.array(weights), sample_indices
        self.groups_ = labels
        return self


def test_display_of_a_result(pyplot):
    result = lewis_weights([[0, 1], [0, 0], [1, 0], [0, 1]], 4)
    figure, ax = pyplot.subplots()
    display = WeightsDisplay.from_result(result, ax=ax, color="red")
    assert (display.ax_, display.figure_, display.sample_line_) == (ax, figure, None)
    assert_allclose(display.line_.get_xydata(), [[1, 1], [2, 0.5], [3, 0.5]])
    assert display.line_.get_color() == "red"
    assert display.plot().ax_ is not ax


def test_display_of_an_estimator(pyplot):
    display = WeightsDisplay.from_estimator(Fitted().fit([0.1, 0.6, 0.3], [0, 1]))
    assert_allclose(display.sample_line_.get_ydata(), [0.6, 0.1])


def test_display_of_groups_does_not_take_rows_for_groups(pyplot):
    estimator = Fitted().fit([0.3, 0.7], [0, 2], np.array(["a", "b"]))
    assert WeightsDisplay.from_estimator(estimator).sample_line_ is None
    display = WeightsDisplay.from_estimator(estimator, groups=["b", "a", "b"])
    assert_allclose(display.sample_line_.get_ydata(), [0.7])
    with pytest.raises(ValueError, match="groups differs"):
        WeightsDisplay.from_estimator(estimator, groups=["b", "c", "b"])


def test_display_thins_many_weights_and_keeps_the_largest(pyplot):
    weights = np.random.default_rng(0).permutation(np.arange(1.0, 300_001) ** -9)
    display = WeightsDisplay(weights).plot()
    places, shown = display.line_.get_data()
    assert len(places) <= 2000
    assert_array_equal(places[:100], np.arange(1, 101))
    assert places[-1] == 300_000
    assert_allclose(shown, places**-9.0)
    assert 1e-13 < display.ax_.get_ylim()[0] < 1e-11


@pytest.mark.parametrize("X", [np.zeros((3, 2)), np.eye(3), np.ones((1, 1))])
def test_display_of_degenerate_weights_draws_without_warning(pyplot, X):
    display = WeightsDisplay.from_result(lewis_weights(X, 4))
    display.figure_.canvas.draw()
    assert len(display.line_.get_xdata()) == np.linalg.matrix_rank(X)


def test_display_of_dask_weights(pyplot):
    result = lewis_weights(convert(np.ones((8, 1)), "dask"), 4)
    assert_allclose(WeightsDisplay.from_result(result).line_.get_ydata(), [1 / 8] * 8)


def test_display_refuses_other_things():
    with pytest.raises(NotFittedError):
        WeightsDisplay.from_estimator(Fitted())
    with pytest.raises(TypeError, match="got LinearRegression"):
        WeightsDisplay.from_estimator(LinearRegression().fit([[0], [1]], [0, 1]))
    with pytest.raises(TypeError, match=r"WeightsDisplay\(weights\)"):
        WeightsDisplay.from_result(np.ones(3))
    with pytest.raises(ValueError, match="negative"):
        WeightsDisplay([-1, 2]).plot()


def test_only_plotting_needs_matplotlib():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from sklearn_lewis.diagnostics import WeightsDisplay\n"
        "WeightsDisplay([1]).plot()"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in run.stderr.splitlines()[-1]
