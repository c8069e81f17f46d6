"""Read the parameters of glum's models, without importing glum."""

from typing import Any

import numpy as np

from .._input import DummyRule
from .._objective import BinomialLoss, Loss, Penalty, TweedieLoss, elastic_net_penalty

_POWERS = {
    "NormalDistribution": 0.0,
    "PoissonDistribution": 1.0,
    "GammaDistribution": 2.0,
    "InverseGaussianDistribution": 3.0,
}
_TWEEDIE_LINKS = {"LogLink": "log", "IdentityLink": "identity"}

# Any of these changes the penalty from a plain elastic net, or holds coefficients back.
_OTHER_PENALTIES = "lower_bounds", "upper_bounds", "A_ineq", "monotonic_constraints"


def glum_loss(model: Any) -> Loss | None:
    """Return half the deviance of its family and link, if that is one of ours."""
    if model.formula is not None:  # Its coefficients are then of other columns.
        return None
    family, link = (
        type(part).__name__ for part in (model.family_instance, model.link_instance)
    )
    if (family, link) == ("BinomialDistribution", "LogitLink"):
        return BinomialLoss()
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
    if is_bounded or model.alpha_search or np.ndim(model.alpha):
        return Penalty(is_known=False)
    if not model.alpha:
        return Penalty()
    are_plain = all(isinstance(own, str) for own in (model.P1, model.P2))
    if model.scale_predictors or not are_plain:
        return Penalty(is_known=False)
    return elastic_net_penalty(model.alpha, model.l1_ratio)


def glum_dummies(model: Any) -> DummyRule:
    levels = getattr(model, "categorical_levels_", None)
    if levels is None:  # It is not fitted on a frame, or is of a version before 3.2.
        dtypes = vars(model).get("feature_dtypes_", {}).items()
        levels = {
            name: dtype.categories
            for name, dtype in dtypes
            if hasattr(dtype, "categories")
        }
    has_missing = getattr(model, "has_missing_category_", None)
    return DummyRule(
        bool(model.drop_first),
        model.cat_missing_method,
        model.categorical_format,
        model.cat_missing_name,
        {name: _in_fitted_order(model, name, own) for name, own in levels.items()},
        has_missing and [name for name, is_so in has_missing.items() if is_so],
    )


def _in_fitted_order(model: Any, name: Any, levels: Any) -> list[Any]:
    """Order levels as the coefficients are. For polars, glum lists them otherwise."""
    places = {label: place for place, label in enumerate(model.feature_names_)}

    def place(level: Any) -> int:
        label = model.categorical_format.format(name=name, category=level)
        return places.get(label, -1)  # A level that was dropped comes first.

    return sorted(levels, key=place)
