"""Score a model with the offset of its rows, which a scorer would leave out."""

import copy
from functools import partial, update_wrapper
from typing import Any

from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._wrapping import pipeline_steps, with_last_step


def offset_of(model: Any, fit_params: dict[str, Any]) -> Any:
    """Return the offset that these arguments of ``fit`` give its last step, or None."""
    last = pipeline_steps(model)[1]
    if not (fit_params and has_fit_parameter(last, "offset")):
        return None
    alias = get_routing_for_object(last).fit.requests.get("offset")
    names = (name for name in fit_params if name.split("__")[-1] in ("offset", alias))
    return next(map(fit_params.get, names), None)


def with_offset(model: Any, offset: Any) -> Any:
    """Return a copy of a fitted model that predicts and scores with this offset."""
    if offset is None:
        return model
    last = pipeline_steps(model)[1]
    bound = copy.copy(last)
    for name in "predict", "score":
        method = getattr(last, name)
        setattr(bound, name, update_wrapper(partial(method, offset=offset), method))
    return with_last_step(model, bound)
