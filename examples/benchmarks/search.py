"""``LewisSearchCV`` beside the quickest other searches: time, scores and memory."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from glum import GeneralizedLinearRegressorCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import (
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_lewis import GLMClassifier, LewisRegressor, LewisSearchCV, LpRegressor

from . import peers
from .common import (
    Table,
    beside,
    peak_bytes,
    side_by_side,
    time_cells,
    times,
)
from .real_tables import Rows, births, flights

FOLDS = KFold(5, shuffle=True, random_state=0)
CS, PATH = np.logspace(-4, 3, 8), np.logspace(-4, 3, 100)
LOG_LOSS, SQUARES = "neg_log_loss", "neg_mean_squared_error"
NEWTON = LogisticRegression(solver="newton-cholesky")


@dataclass(frozen=True)
class Tuning:
    estimator: Any
    grid: dict[str, Any]
    X: Any
    y: np.ndarray
    scoring: str = LOG_LOSS
    cv: Any = FOLDS
    groups: np.ndarray | None = None

    def run(self, kind: type = LewisSearchCV) -> Any:
        search = kind(self.estimator, self.grid, scoring=self.scoring, cv=self.cv)
        return search.fit(self.X, self.y, groups=self.groups)

    def by_grid_search(self) -> GridSearchCV:
        return self.run(GridSearchCV)

    def by(self, model: Any) -> Callable[[], Any]:
        """Return a job that fits a model that tunes itself."""

        def job() -> Any:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                return model.fit(self.X, 1.0 * self.y)

        return job


def details() -> list[Table]:
    return [_few_rows(births()), _growth(flights())]


def _logistic(X: Any, y: np.ndarray, l1_ratio: float = 0.0, Cs: Any = CS) -> Tuning:
    return Tuning(GLMClassifier(l1_ratio=l1_ratio), {"C": Cs}, X, y)


def _alphas(rows: Rows, Cs: np.ndarray) -> np.ndarray:
    """Return the same penalties beside the mean loss of a fold's training rows."""
    return 1 / (0.8 * len(rows.two) * Cs)


def _over_p(rows: Rows, model: Any) -> Tuning:
    grid = {"p": [1, 1.5, 2, 4]}
    return Tuning(model, grid, rows.dense, rows.amount, "neg_mean_absolute_error")


def _encoded(rows: Rows) -> Tuning:
    categories = make_column_selector(dtype_include="category")
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), categories), remainder="passthrough"
    )
    grid = {"logisticregression__C": CS}
    return Tuning(make_pipeline(encoder, NEWTON), grid, rows.frame, rows.two)


def _searches(rows: Rows) -> Iterator[tuple[str, str, Callable[[], Any], Tuning]]:
    """Yield the names of a search and of its peer, the peer's job, and our search."""
    path = partial(
        LogisticRegressionCV, cv=FOLDS, scoring=LOG_LOSS, solver=NEWTON.solver
    )
    lasso = partial(
        GeneralizedLinearRegressorCV, family="binomial", l1_ratio=1, cv=FOLDS
    )
    for form, X, Cs in [
        ("", rows.dense, CS),
        (", sparse", rows.wide, CS),
        (", 100 penalties", rows.dense, PATH),
    ]:
        ours = _logistic(X, rows.two, Cs=Cs)
        yield "Logistic" + form, "`LogisticRegressionCV`", ours.by(path(Cs=Cs)), ours
        ours, glum = _logistic(X, rows.two, 1, Cs), lasso(alphas=_alphas(rows, Cs))
        yield "Logistic, L1" + form, "glum's `...CV`", ours.by(glum), ours
    ours = _encoded(rows)
    yield "Encoder and logistic", "`GridSearchCV`", ours.by_grid_search, ours
    exact = _over_p(rows, LpRegressor()).by_grid_search
    yield "4 values of `p`", "`GridSearchCV`", exact, _over_p(rows, LewisRegressor())
    for model, kind, alphas in (
        (Lasso(), LassoCV, np.logspace(-3, 0.5, 8)),
        (Ridge(), RidgeCV, 1e3 * CS),
    ):
        ours = Tuning(model, {"alpha": alphas}, rows.dense, rows.amount, SQUARES)
        # With no folds, RidgeCV leaves out one row at a time, which is far quicker.
        peer = kind(alphas=alphas, cv=FOLDS if kind is LassoCV else None)
        yield type(model).__name__, f"`{kind.__name__}`", ours.by(peer), ours


def speed() -> Table:
    table = Table(
        "How fast is a search?",
        "Each search tries 8 penalties on 5 shuffled folds, and refits the best. The "
        "peers keep their default `tol`, and scikit-learn's logistic solver is "
        "`newton-cholesky`. `RidgeCV` leaves out single rows instead. Over `p`, "
        "`GridSearchCV` fits our `LpRegressor`. glmnet is timed inside R, and does not "
        "standardise. Times are medians of 3 runs.",
        ["Model", "Peer", "Flights: peer", "Ours", "Births: peer", "Ours"],
    )
    tables = flights(), births()
    for both in zip(*map(_searches, tables), strict=True):
        first, second = (beside(peer, ours.run, 3) for _, _, peer, ours in both)
        table.add(*both[0][:2], *first, *second)
    for name, Cs in ("Logistic, L1", CS), ("Logistic, L1, 100 penalties", PATH):
        if peers.r_version("glmnet"):
            first, second = (_beside_glmnet(rows, Cs) for rows in tables)
            table.add(name, "R's `cv.glmnet`", *first, *second)
    return table


def scores() -> Table:
    table = Table(
        "Does the search give the same scores?",
        "Each search runs once beside `GridSearchCV` of `newton-cholesky` at "
        "`tol=1e-8`, for three values of `C`. The error is the largest relative one of "
        "any mean log loss. The groups are destinations and states.",
        ["Folds", "Columns", "Flights: error", "Speed-up", "Births: error", "Speed-up"],
    )
    tables, tight = (
        (flights(), births()),
        LogisticRegression(solver=NEWTON.solver, tol=1e-8),
    )
    for name, cv, form in [
        ("Shuffled", FOLDS, "wide"),
        ("Sorted by time", KFold(5), "dense"),
        ("`TimeSeriesSplit`", TimeSeriesSplit(5), "dense"),
        ("`GroupKFold`", GroupKFold(5), "wide"),
    ]:
        cells = []
        for rows in tables:
            groups = rows.levels if isinstance(cv, GroupKFold) else None
            X, grid = getattr(rows, form), {"C": [1e-3, 0.1, 10]}
            tuning = Tuning(tight, grid, X, rows.two, cv=cv, groups=groups)
            spent, found = side_by_side(
                {"ours": tuning.run, "peer": tuning.by_grid_search}, 1
            )
            ours, true = (own.cv_results_["mean_test_score"] for own in found.values())
            cells += (
                f"{np.abs(ours / true - 1).max():.0e}",
                times(spent["peer"] / spent["ours"]),
            )
        table.add(name, "Sparse" if form == "wide" else "Dense", *cells)
    return table


def _beside_glmnet(rows: Rows, Cs: np.ndarray) -> list[str]:
    lambdas = ",".join(f"{own:.17g}" for own in _alphas(rows, Cs))
    code = (
        "glmnet::cv.glmnet(x[,-ncol(x)],y,family='binomial',nfolds=5,"
        f"lambda=c({lambdas}),standardize=FALSE)$lambda.min"
    )
    theirs = float(peers.in_r(rows.dense, 1.0 * rows.two, code)[0])
    job = _logistic(rows.dense, rows.two, 1, Cs).run
    return time_cells(theirs, side_by_side({"ours": job}, 3)[0]["ours"])


def _few_rows(rows: Rows) -> Table:
    table = Table(
        "500 rows",
        "The rows are drawn from the births. Times are medians of 7 runs.",
        ["Model", "`GridSearchCV`", "Ours"],
    )
    some = np.random.default_rng(0).choice(len(rows.two), 500, replace=False)
    X, amount = rows.dense[some], rows.amount[some]
    for tuning in [
        Tuning(NEWTON, {"C": CS}, X, rows.two[some]),
        Tuning(Lasso(), {"alpha": CS}, X, amount, SQUARES),
        Tuning(Ridge(), {"alpha": CS}, X, amount, SQUARES),
        replace(_over_p(rows, LpRegressor()), X=X, y=amount),
        replace(_encoded(rows), X=rows.frame.iloc[some], y=rows.two[some]),
    ]:
        cells = beside(tuning.by_grid_search, tuning.run, 7)
        table.add(type(tuning.estimator).__name__, *cells)
    return table


def _growth(rows: Rows) -> Table:
    table = Table(
        "Ten times the rows, folds or candidates",
        "This is the logistic search on the dense flights. The figures are ratios of "
        "the median time of 3 runs, and of the peak memory.",
        ["More", "Time", "Memory"],
    )
    small = _logistic(rows.dense, rows.two)
    for name, large in {
        "Rows": replace(small, X=np.tile(small.X, (10, 1)), y=np.tile(small.y, 10)),
        "Folds": replace(small, cv=KFold(50, shuffle=True, random_state=0)),
        "Candidates": replace(small, grid={"C": np.logspace(-4, 3, 80)}),
    }.items():
        once, many = side_by_side({"small": small.run, "large": large.run}, 3)[
            0
        ].values()
        table.add(
            name,
            times(many / once),
            times(peak_bytes(large.run) / peak_bytes(small.run)),
        )
    return table
