"""Read the parameters of glum's models, without importing glum."""

from typing import Any

import numpy as np

from .._input import DummyRule
from .._objective import (
    LogLoss,
    Loss,
    NegativeBinomialLoss,
    Penalty,
    TweedieLoss,
    elastic_net_penalty,
)
from .._sampling import LinearFit
from .._types import Vector

_POWERS = {
    "NormalDistribution": 0.0,
    "PoissonDistribution": 1.0,
    "GammaDistribution": 2.0,
    "InverseGaussianDistribution": 3.0,
}
_TWEEDIE_LINKS = {"LogLink": "log", "IdentityLink": "identity"}

# glum's parameters that constrain the coefficients, which `Penalty` cannot express.
_OTHER_PENALTIES = "lower_bounds", "upper_bounds", "A_ineq", "monotonic_constraints"


def glum_loss(model: Any) -> Loss | None:
    """Return half the deviance of its family and link, if that is one of ours."""
    # A formula makes other columns. A path of penalties, or a custom P1 or P2 on
    # standardised columns, depends on all rows in a way that a sample cannot repeat.
    if model.formula is not None or model.alpha_search:
        return None
    if glum_scales_columns(model) and not _has_plain_norms(model):
        return None
    return _deviance(model)


def glum_family_loss(model: Any) -> Loss:
    """Return half the deviance whatever the penalty, for `coef_table`, or raise."""
    if model.formula is not None:
        raise ValueError(
            "A formula makes columns that coef_table cannot make again. Fit the model "
            'on the columns themselves, with the type "category" for any category.'
        )
    if (loss := _deviance(model)) is None:
        raise ValueError(
            f"There are no errors for a {type(model.family_instance).__name__} with a "
            f"{type(model.link_instance).__name__}. Use the log link, or for the "
            "binomial family the logit."
        )
    return loss


def _deviance(model: Any) -> Loss | None:
    family, link = (
        type(part).__name__ for part in (model.family_instance, model.link_instance)
    )
    if (family, link) == ("BinomialDistribution", "LogitLink"):
        return LogLoss()
    if (family, link) == ("NegativeBinomialDistribution", "LogLink"):
        return NegativeBinomialLoss(float(model.family_instance.theta))
    power = _POWERS.get(family)
    if family == "TweedieDistribution":
        power = float(model.family_instance.power)
    if power is None or link not in _TWEEDIE_LINKS:
        return None
    return TweedieLoss(power, _TWEEDIE_LINKS[link])


def glum_penalty(model: Any) -> Penalty:
    is_bounded = any(
        getattr(model, name, None) is not None for name in _OTHER_PENALTIES
    )
    if is_bounded or np.ndim(model.alpha):
        return Penalty(is_known=False)
    if not model.alpha:
        return Penalty()
    if not _has_plain_norms(model):
        return Penalty(is_known=False)
    return elastic_net_penalty(model.alpha, model.l1_ratio)


def _has_plain_norms(model: Any) -> bool:
    return all(isinstance(own, str | None) for own in (model.P1, model.P2))


def glum_scales_columns(model: Any) -> bool:
    # glum refuses to scale without an intercept, and must get the chance to say so.
    return bool(model.scale_predictors and model.fit_intercept and np.any(model.alpha))


def set_glum_scales(model: Any, deviations: Vector) -> None:
    model.set_params(scale_predictors=False, P1=deviations, P2=deviations**2)


def start_glum_at(model: Any, start: LinearFit, X: Any) -> bool:
    if not start.objective.penalty.is_known:  # The start might break a bound.
        return False
    is_float32 = getattr(X, "dtype", None) == np.float32  # glum does not cast a start.
    coef = np.roll(start.coef, 1).astype(np.float32 if is_float32 else np.float64)
    model.start_params = coef if model.fit_intercept else coef[1:]
    return True


def glum_dummies(model: Any) -> DummyRule:
    levels = getattr(model, "categorical_levels_", None)
    if levels is None:  # It is not fitted on a frame, or is of a version before 3.2.
        dtypes = vars(model).get("feature_dtypes_", {}).items()
        levels = {
            name: dtype.categories
            for name, dtype in dtypes
            if hasattr(dtype, "categories")
        }
    has_missing = getattr(model, "has_missing_category_", {})
    is_level = model.cat_missing_method == "convert"
    return DummyRule(
        {
            name: _in_fitted_order(model, name, own)
            + [None] * (is_level and bool(has_missing.get(name)))
            for name, own in levels.items()
        },
        drops_first=bool(model.drop_first),
        missing=model.cat_missing_method,
        name_format=model.categorical_format,
        missing_name=model.cat_missing_name,
        follows_types=True,
    )


def _in_fitted_order(model: Any, name: Any, levels: Any) -> list[Any]:
    """Order levels as the coefficients are. For polars, glum lists them otherwise."""
    # Two columns may give their levels the same labels.
    terms = enumerate(zip(model.term_names_, model.feature_names_, strict=True))
    places = {label: place for place, (term, label) in terms if str(term) == str(name)}

    def place(level: Any) -> int:
        label = model.categorical_format.format(name=name, category=level)
        return places.get(label, -1)  # A level that was dropped comes first.

    return sorted(levels, key=place)
