import pickle
import re

import dask.array as da
import numpy as np
import pytest
from sklearn import clone
from sklearn.linear_model import Ridge

from sklearn_lewis import (
    GLMClassifier,
    GLMRegressor,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    lewis_weights,
)

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((5000, 3)), RNG.standard_normal(5000)
GROUPS = np.arange(5000) % 20

models = pytest.mark.parametrize(
    "model", [LewisWeightSampler(4), LewisRegressor(p=4, tol=1e-6), LpRegressor(4)]
)


def test_verbose_shows_each_pass_and_its_bound(capsys):
    result = lewis_weights(X, 4, verbose=1)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.n_iter
    bound = f"{result.error_bound:.1e}"
    assert lines[-1] == f"[lewis_weights] pass {result.n_iter}: error bound {bound}"


@pytest.mark.parametrize(
    ("call", "solver"),
    [
        (lambda: lewis_weights(X, 4, verbose=1), "Newton's method on samples"),
        (lambda: lewis_weights(X, 1, solver="cohen_peng", verbose=1), "Cohen and Peng"),
        (lambda: lewis_weights(X, 4, groups=GROUPS, verbose=1), "condensed groups"),
        (lambda: LpRegressor(1, verbose=1).fit(X, Y), "the simplex method"),
        (lambda: LpRegressor(np.inf, verbose=1).fit(X, Y), "a working set"),
        (
            lambda: LpRegressor(4, verbose=1).fit(X, Y, groups=GROUPS),
            "condensed groups",
        ),
    ],
)
def test_verbose_names_the_solver_at_its_first_pass(call, solver, capsys):
    call()
    first, *later = capsys.readouterr().out.splitlines()
    assert first.endswith(solver)
    assert not any(solver in line for line in later)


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


class Recorder:
    """Logs each hook, and may stop a fit."""

    max_propagation_depth = None

    def __init__(self, stops=False):
        self.events, self.stops = [], stops

    def setup(self, estimator, context):
        pass

    def teardown(self, estimator, context):
        pass

    def on_fit_task_begin(self, estimator, context, *, metadata=None):
        self.events.append(("begin", context.estimator_name, context.task_name))
        self.metadata = self.__dict__.get("metadata", metadata)

    def on_fit_task_end(self, estimator, context):
        self.events.append(("end", context.estimator_name, context.task_name))
        return self.stops


needs_callbacks = pytest.mark.skipif(
    not hasattr(LpRegressor, "set_callbacks"), reason="scikit-learn has no callbacks"
)


@needs_callbacks
@models
def test_each_pass_is_one_task_and_the_metadata_is_passed_on(model):
    recorder, name = Recorder(), type(model).__name__
    given = {"sample_weight": 1 + Y**2, "groups": np.arange(5000) // 2}
    model = clone(model).set_callbacks(recorder).fit(X, Y, **given)
    one_pass = [("begin", name, "pass"), ("end", name, "pass")]
    own = [event for event in recorder.events if event[1] == name]
    assert own == [
        ("begin", name, "fit"),
        *one_pass * model.n_iter_,
        ("end", name, "fit"),
    ]
    assert all(recorder.metadata[key] is given[key] for key in given)


@needs_callbacks
@models
def test_begin_and_end_surround_the_reading_of_the_rows(model):
    recorder = Recorder()

    def load(block):
        recorder.events.append(("read",))
        return block

    lazy = da.from_array(X).map_blocks(load, meta=X[:0])
    clone(model).set_callbacks(recorder).fit(lazy, Y)
    name, events = type(model).__name__, recorder.events
    starts = [i for i, event in enumerate(events) if event == ("begin", name, "pass")]
    assert starts
    assert all(events[start + 1] == ("read",) for start in starts)


@needs_callbacks
def test_callbacks_reach_a_wrapped_estimator_that_takes_them():
    recorder = Recorder()
    LewisRegressor(Ridge()).set_callbacks(recorder).fit(X, Y)
    model = LewisRegressor(LpRegressor(4)).set_callbacks(recorder).fit(X, Y)
    assert recorder.events.count(("end", "LpRegressor", "fit")) >= 1
    assert b"Recorder" not in pickle.dumps(model.estimator_)


@needs_callbacks
@models
def test_a_stop_by_a_callback_brings_no_warning(model):
    model = clone(model).set_callbacks(Recorder(stops=True)).fit(X, Y)
    assert model.n_iter_ == 1
    assert getattr(model, "dual_gap_", None) or model.error_bound_ > model.tol


@needs_callbacks
def test_a_scoring_monitor_sees_each_pass_with_its_weights():
    from sklearn.callback import ScoringMonitor

    monitor, weights = ScoringMonitor(scoring="r2"), 1 + Y**2
    model = LpRegressor(4).set_callbacks(monitor)
    model.fit(X, Y, weights, groups=np.arange(5000) // 2)
    scores = [entry["r2"] for entry in monitor.get_logs().data]
    assert len(scores) == model.n_iter_ + 1
    assert scores.count(pytest.approx(model.score(X, Y, weights))) >= 2


def test_a_glm_shows_the_estimated_excess_after_each_pass(capsys):
    model = GLMRegressor("gamma", verbose=1).fit(X, Y**2)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == model.n_iter_ and "Newton's method" in lines[0]
    assert lines[-1].endswith(f"estimated excess {model.excess_loss_:.1e}")


@needs_callbacks
def test_a_glm_has_a_task_for_each_pass_and_can_be_watched_and_stopped():
    from sklearn.callback import ScoringMonitor

    recorder, monitor = Recorder(), ScoringMonitor(scoring="neg_log_loss")
    model = GLMClassifier().set_callbacks(recorder, monitor).fit(X, X[:, 0] > Y)
    assert recorder.events.count(("end", "GLMClassifier", "pass")) == model.n_iter_
    scores = [entry["neg_log_loss"] for entry in monitor.get_logs().data]
    assert min(scores) == pytest.approx(-np.log(2), rel=1e-2) and max(scores) > -0.55
    model = GLMRegressor("gamma").set_callbacks(Recorder(stops=True)).fit(X, Y**2)
    assert model.n_iter_ == 1 and model.excess_loss_ > model.tol
