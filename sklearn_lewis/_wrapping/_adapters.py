"""What we know of other estimators: one entry of `ADAPTERS` for each family.

Only the conventions that many share are read elsewhere, such as a parameter ``cv``.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from sklearn import (
    calibration,
    compose,
    ensemble,
    feature_selection,
    kernel_ridge,
    linear_model,
    multiclass,
    neural_network,
    pipeline,
    svm,
)
from sklearn.base import is_classifier

from .._glm_models import (
    GLMClassifier,
    GLMRegressor,
    classifier_penalty,
    regressor_loss,
    regressor_penalty,
)
from .._input import DummyRule, check_real, fitted_dummies
from .._linear_model import LpRegressor, start_next_fit_at
from .._objective import (
    HuberLoss,
    LogLoss,
    Loss,
    LpLoss,
    Penalty,
    SquaredHingeLoss,
    TweedieLoss,
    elastic_net_penalty,
    pinball_penalty,
)
from .._quantile import QuantileRegressor
from .._sampling import LinearFit
from . import _large_weights as rules
from ._glum import (
    glum_dummies,
    glum_family_loss,
    glum_loss,
    glum_penalty,
    glum_scales_columns,
    set_glum_scales,
    start_glum_at,
)


@dataclass(frozen=True)
class Adapter:
    """What is known of some classes of estimator. The defaults claim nothing.

    Each function is given the estimator, and reads or sets its parameters.
    """

    # The classes. One of a library that we do not import is a string, "library.Class".
    kinds: tuple[type | str, ...] = ()

    # What it minimises.
    loss: Callable[[Any], Loss | None] = lambda estimator: None
    penalty: Callable[[Any], Penalty] | None = None
    # For `coef_table`: the loss of a GLM's family if `loss` gives None. It may raise.
    family_loss: Callable[[Any], Loss | None] = lambda estimator: None
    is_one_vs_rest: bool = False  # Whether its log loss is one-vs-rest, or multinomial.
    declarable: tuple[str, ...] | None = None  # What a wrapper's ``loss`` may declare.
    # Whether it tunes by scores, as cross-validation does.
    tunes_itself: Callable[[Any], bool] = lambda estimator: False
    exponents: tuple[float, float] | None = None  # The range of p that suits the loss.
    is_robust: bool = False  # Whether the default p is the least of those, and not 2.

    # How it is fitted.
    large_weights: rules.WeightRule = field(default_factory=rules.WeightRule)
    # The first version of scikit-learn in which class_weight="balanced" adds up the
    # sample weights of each class. Before it, or with None, it counts the rows.
    balances_weights_from: tuple[int, int] | None = None
    exact_peer: str = ""  # An estimator that minimises the same loss more exactly.
    takes_groups: bool = False
    is_ours: bool = False  # If so it takes Dask, and never changes its input.
    # Whether it divides each column by its standard deviation before the penalty, and
    # a way to give a clone the deviations of all rows in place of its sample's.
    scales_columns: Callable[[Any], bool] = lambda estimator: False
    set_scales: Callable[[Any, Any], None] = lambda estimator, deviations: None
    # How it expands the categories of a frame, if it does so itself.
    dummies: Callable[[Any], DummyRule | None] = lambda estimator: None
    # Sets up its next fit of X to start at given coefficients, and says if it could.
    warm_start: Callable[[Any, LinearFit, Any], bool] = lambda own, start, X: False

    # What it does with the estimators inside it.
    passes_all_rows: bool = False  # Whether they are fitted on all of its rows.
    is_committee: bool = False  # Whether it hands them its weights, as a vote does.
    # What they get as y: its labels, their indices 0, 1, ..., or two-class problems.
    passes_classes: Literal["labels", "numbers", "pairs"] = "labels"

    @property
    def is_stochastic(self) -> bool:
        return self.large_weights is rules.STOCHASTIC

    def is_for(self, estimator: Any) -> bool:
        """Say whether it is of one of these classes, and not of a subclass."""
        return any(key in self.kinds for key in _keys(type(estimator)))


def _keys(kind: type) -> tuple[type, str]:
    return kind, f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def _tweedie_loss(estimator: Any) -> Loss:
    power = check_real(estimator.power, "power")
    is_log = estimator.link == "log" or (estimator.link == "auto" and power > 0)
    return TweedieLoss(power, "log" if is_log else "identity")


def _logistic_loss(estimator: Any) -> Loss | None:
    # Up to scikit-learn 1.7, other values of this parameter give other objectives.
    is_plain = getattr(estimator, "multi_class", "auto") in ("auto", "deprecated")
    return LogLoss() if is_plain else None


def _support_vector_loss(estimator: Any) -> Loss | None:
    is_plain = (estimator.loss, estimator.multi_class) == ("squared_hinge", "ovr")
    return SquaredHingeLoss() if is_plain else None


def _sgd_loss(estimator: Any) -> Loss | None:
    smooth: dict[str, Loss] = {
        "squared_error": LpLoss(2.0),
        "log_loss": LogLoss(),
        "squared_hinge": SquaredHingeLoss(),
    }
    is_suited = (estimator.loss == "squared_error") != is_classifier(estimator)
    return smooth.get(estimator.loss) if is_suited else None


def _sgd_penalty(estimator: Any) -> Penalty:
    if estimator.penalty is None:
        return Penalty()
    l1_ratio = {"l1": 1.0, "l2": 0.0}.get(estimator.penalty, estimator.l1_ratio)
    return replace(elastic_net_penalty(estimator.alpha, l1_ratio), mean_over="rows")


def _classifier_penalty(estimator: Any) -> Penalty:
    # From scikit-learn 1.8, ``l1_ratio`` decides unless ``penalty`` names a norm.
    kind = getattr(estimator, "penalty", "elasticnet")
    if kind is None:
        return Penalty()
    l1_ratio = {"l1": 1.0, "l2": 0.0}.get(
        kind, getattr(estimator, "l1_ratio", 0.0) or 0.0
    )
    # liblinear fits the intercept as the slope of a column of ``intercept_scaling``.
    is_liblinear = getattr(estimator, "solver", "liblinear") == "liblinear"
    scale = is_liblinear * estimator.fit_intercept / estimator.intercept_scaling
    return Penalty(
        l1_ratio / estimator.C, (1 - l1_ratio) / estimator.C, intercept_scale=scale
    )


def _start_at_coefficients(estimator: Any, start: LinearFit, X: Any) -> bool:
    if getattr(estimator, "solver", "") == "liblinear":
        return False
    coef = start.coef.T.copy()
    coef = np.atleast_2d(coef) if is_classifier(estimator) else coef
    if (
        getattr(estimator, "solver", "") == "newton-cholesky"
        and coef.size > coef.shape[-1]
    ):
        # In scikit-learn 1.6 it sets the last class's unpenalised coefficients to 0,
        # without moving the other classes along. It centres them at its end.
        free = slice(-1 if start.objective.penalty.l2 else None, None)
        coef[:, free] -= coef[-1, free]
    estimator.warm_start = True
    estimator.coef_, estimator.intercept_ = coef[..., :-1].copy(), coef[..., -1][()]
    if isinstance(start.objective.loss, HuberLoss):
        estimator.scale_ = start.objective.loss.scale
    return True


def _start_lp_fit(estimator: Any, start: LinearFit, X: Any) -> bool:
    start_next_fit_at(estimator, start.coef[: None if start.has_intercept else -1])
    return True


_SQUARES = (2.0, 2.0)  # The range of p for a loss that is quadratic near the fit.

_OURS = Adapter(is_ours=True, dummies=fitted_dummies)
_QUANTILE = Adapter(
    (linear_model.QuantileRegressor,),
    loss=lambda own: LpLoss(1.0, own.quantile),
    penalty=lambda own: pinball_penalty(own.alpha),
    exponents=(1.0, 1.0),
    is_robust=True,
)
_GLM = Adapter(
    penalty=lambda own: elastic_net_penalty(own.alpha, 0.0),
    exponents=_SQUARES,
    warm_start=_start_at_coefficients,
)

ADAPTERS = (
    # Linear regressors.
    replace(
        _OURS,
        kinds=(LpRegressor,),
        loss=lambda own: LpLoss(float(own.p), own.quantile, own.group_loss),
        takes_groups=True,
        warm_start=_start_lp_fit,
    ),
    _QUANTILE,
    replace(
        _QUANTILE, kinds=(QuantileRegressor,), is_ours=True, dummies=fitted_dummies
    ),
    replace(
        _OURS,
        kinds=(GLMRegressor,),
        loss=regressor_loss,
        penalty=regressor_penalty,
        exponents=_SQUARES,
    ),
    Adapter(
        (linear_model.LinearRegression,), lambda _: LpLoss(2.0), exponents=_SQUARES
    ),
    Adapter(
        (linear_model.Ridge,),
        loss=lambda _: LpLoss(2.0),
        penalty=lambda own: Penalty(l2=float(np.ravel(own.alpha)[0])),
        exponents=_SQUARES,
        large_weights=rules.RIDGE,
    ),
    Adapter(
        (linear_model.Lasso, linear_model.ElasticNet),
        loss=lambda _: LpLoss(2.0),
        penalty=lambda own: elastic_net_penalty(own.alpha, own.l1_ratio),
        exponents=_SQUARES,
        warm_start=_start_at_coefficients,
    ),
    Adapter(
        (linear_model.HuberRegressor,),
        loss=lambda own: HuberLoss(own.epsilon),
        penalty=lambda own: Penalty(l2=2 * own.alpha),
        exponents=(1.0, 2.0),
        is_robust=True,
        large_weights=rules.ALPHA_BESIDE_SUM,
        warm_start=_start_at_coefficients,
    ),
    replace(
        _GLM, kinds=(linear_model.PoissonRegressor,), loss=lambda _: TweedieLoss(1.0)
    ),
    replace(
        _GLM, kinds=(linear_model.GammaRegressor,), loss=lambda _: TweedieLoss(2.0)
    ),
    replace(_GLM, kinds=(linear_model.TweedieRegressor,), loss=_tweedie_loss),
    Adapter(
        (linear_model.ARDRegression, linear_model.BayesianRidge),
        declarable=("squared_error",),
        exponents=_SQUARES,
    ),
    Adapter(
        (linear_model.ElasticNetCV, linear_model.LassoCV, linear_model.RidgeCV),
        declarable=("squared_error",),
        tunes_itself=lambda _: True,
        exponents=_SQUARES,
    ),
    Adapter(
        ("glum.GeneralizedLinearRegressor",),
        loss=glum_loss,
        family_loss=glum_family_loss,
        penalty=glum_penalty,
        exponents=_SQUARES,
        dummies=glum_dummies,
        scales_columns=glum_scales_columns,
        set_scales=set_glum_scales,
        warm_start=start_glum_at,
    ),
    Adapter(
        ("glum.GeneralizedLinearRegressorCV",),
        family_loss=glum_family_loss,
        tunes_itself=lambda _: True,
        dummies=glum_dummies,
    ),
    Adapter((svm.LinearSVR,), is_robust=True, large_weights=rules.LIBLINEAR),
    # Linear classifiers.
    replace(
        _OURS,
        kinds=(GLMClassifier,),
        loss=lambda _: LogLoss(),
        penalty=classifier_penalty,
        large_weights=rules.C_TIMES_SUM,
        balances_weights_from=(0, 0),
    ),
    Adapter(
        (linear_model.LogisticRegression,),
        loss=_logistic_loss,
        penalty=_classifier_penalty,
        large_weights=rules.LOGISTIC,
        warm_start=_start_at_coefficients,
        balances_weights_from=(1, 7),
    ),
    Adapter(
        (linear_model.LogisticRegressionCV,),
        declarable=("log_loss",),
        tunes_itself=lambda _: True,
    ),
    Adapter(
        (svm.LinearSVC,),
        loss=_support_vector_loss,
        penalty=_classifier_penalty,
        large_weights=rules.LIBLINEAR,
        balances_weights_from=(1, 7),
    ),
    Adapter((linear_model.RidgeClassifier,), declarable=(), large_weights=rules.RIDGE),
    # Kernel methods.
    Adapter(
        (svm.SVC, svm.SVR, svm.NuSVR), declarable=(), large_weights=rules.C_TIMES_SUM
    ),
    Adapter((kernel_ridge.KernelRidge,), large_weights=rules.ALPHA_BESIDE_SUM),
    # Stochastic gradient methods.
    Adapter(
        (linear_model.SGDRegressor,),
        loss=_sgd_loss,
        penalty=_sgd_penalty,
        large_weights=rules.STOCHASTIC,
        exact_peer="Ridge or ElasticNet",
    ),
    Adapter(
        (linear_model.SGDClassifier,),
        loss=_sgd_loss,
        penalty=_sgd_penalty,
        is_one_vs_rest=True,
        large_weights=rules.STOCHASTIC,
        exact_peer="LogisticRegression or LinearSVC",
    ),
    Adapter(
        (
            linear_model.Perceptron,
            neural_network.MLPClassifier,
            neural_network.MLPRegressor,
        ),
        large_weights=rules.STOCHASTIC,
    ),
    # Trees.
    Adapter(
        (ensemble.RandomForestClassifier, ensemble.ExtraTreesClassifier),
        balances_weights_from=(1, 9),
    ),
    Adapter((ensemble.HistGradientBoostingClassifier,), passes_classes="numbers"),
    # Estimators that hold others.
    Adapter(
        (
            pipeline.Pipeline,
            pipeline.FeatureUnion,
            compose.ColumnTransformer,
            compose.TransformedTargetRegressor,
            feature_selection.SelectFromModel,
            feature_selection.RFE,
        ),
        passes_all_rows=True,
    ),
    Adapter(
        (ensemble.VotingClassifier, ensemble.VotingRegressor),
        passes_all_rows=True,
        is_committee=True,
        passes_classes="numbers",
    ),
    Adapter(
        (ensemble.StackingClassifier, ensemble.StackingRegressor),
        # A regressor's default final estimator is a RidgeCV.
        tunes_itself=lambda own: own.final_estimator is None and not is_classifier(own),
        large_weights=rules.STACKING,
        is_committee=True,
        passes_classes="numbers",
    ),
    Adapter((calibration.CalibratedClassifierCV,), is_committee=True),
    Adapter(
        (ensemble.BaggingClassifier, ensemble.BaggingRegressor),
        large_weights=rules.BAGGING,
        passes_classes="numbers",
    ),
    Adapter((ensemble.AdaBoostClassifier,), large_weights=rules.NORMALISING),
    Adapter((ensemble.AdaBoostRegressor,), large_weights=rules.RESAMPLING),
    Adapter(
        (
            feature_selection.RFECV,
            feature_selection.SequentialFeatureSelector,
            linear_model.RANSACRegressor,
        ),
        tunes_itself=lambda _: True,
    ),
    Adapter(
        (
            multiclass.OneVsOneClassifier,
            multiclass.OneVsRestClassifier,
            multiclass.OutputCodeClassifier,
        ),
        passes_classes="pairs",
    ),
)

_STARTS = {"warm_start", "start_params"}  # The parameters that a warm start may change.

_BY_KIND = {kind: adapter for adapter in ADAPTERS for kind in adapter.kinds}
_UNKNOWN = Adapter(large_weights=rules.UNKNOWN_SOLVER)


def family_of(estimator: Any) -> Adapter:
    """Return the entry of an estimator's class, or of its nearest base class."""
    keys = (key for kind in type(estimator).__mro__ for key in _keys(kind))
    return next((_BY_KIND[key] for key in keys if key in _BY_KIND), _UNKNOWN)


def adapter_of(estimator: Any) -> Adapter:
    """Return `family_of`, but assume neither loss nor warm start of a subclass."""
    family = family_of(estimator)
    if family.is_for(estimator) or family is _UNKNOWN:
        return family
    return replace(
        family,
        loss=_UNKNOWN.loss,
        declarable=None,
        warm_start=_UNKNOWN.warm_start,
        is_ours=False,
    )


@contextmanager
def starting_at(estimator: Any, start: LinearFit, X: Any) -> Iterator[bool]:
    """Warm-start a fit of ``X``, and yield whether that works. Restore parameters."""
    given = {name: vars(estimator)[name] for name in vars(estimator).keys() & _STARTS}
    yield adapter_of(estimator).warm_start(estimator, start, X)
    vars(estimator).update(given)
