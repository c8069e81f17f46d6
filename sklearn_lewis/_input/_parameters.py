"""Checks of scalar arguments. Each error names the argument, the value and the fix."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import SolverOptions

_SOLVERS = ("auto", "newton", "fixed_point", "cohen_peng")


def check_real(value: Any, name: str) -> float:
    """Return a real number that is not NaN, as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " Use numpy.inf for infinity." if str(value) == "inf" else ""
        raise TypeError(f"{name} must be a number, got {name}={value!r}.{hint}")
    if np.isnan(float(value)):
        raise ValueError(f"{name} must be a number, got {name}=nan.")
    return float(value)


def check_p(p: Any, *, minimum: float = 0.0, allow_inf: bool = False) -> float:
    """Return a positive ``p`` of at least ``minimum``."""
    value = check_real(p, "p")
    if value <= 0 or value < minimum or (value == np.inf and not allow_inf):
        low = f"of at least {minimum:g}" if minimum else "above 0"
        kind = f"number {low}, or numpy.inf" if allow_inf else f"finite number {low}"
        hint = " Use a large p, such as 64." if value == np.inf else ""
        raise ValueError(f"p must be a {kind}, got p={p}.{hint}")
    return value


def check_fixed_point_p(p: Any) -> float:
    """Return a ``p`` for which the paper's iteration is defined."""
    value = check_p(p)
    if value <= 2:
        raise ValueError(
            f"The fixed-point iteration needs p > 2, got p={p}. For the weights at "
            "any p, use lewis_weights."
        )
    return value


def check_tol(tol: Any, name: str = "tol") -> float:
    """Return a positive, finite tolerance."""
    value = check_real(tol, name)
    if not 0 < value < np.inf:
        raise ValueError(
            f"{name} must be a finite number above 0, such as 1e-8, got {name}={tol}."
        )
    return value


def check_max_excess(value: Any) -> float | None:
    """Return a positive limit on the excess loss, or None."""
    return None if value is None else check_tol(value, "max_excess_loss")


def check_count(value: Any, name: str, *, minimum: int = 1, also: str = "") -> int:
    """Return an integer of at least ``minimum``. ``also`` names other valid values."""
    message = (
        f"{name} must be an integer of at least {minimum}"
        f"{also and f' or {also}'}, got {name}={value!r}."
    )
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)
    return int(value)


def check_count_or_auto(value: Any, name: str, *, minimum: int = 1) -> int | None:
    """Return an integer of at least ``minimum``, or None for ``"auto"``."""
    if isinstance(value, str) and value == "auto":
        return None
    return check_count(value, name, minimum=minimum, also='"auto"')


def check_max_iter(max_iter: Any) -> int | None:
    """Return a positive limit on the iterations, or None."""
    return None if max_iter is None else check_count(max_iter, "max_iter", also="None")


def check_flag(value: Any, name: str) -> bool:
    """Return a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {name}={value!r}.")
    return bool(value)


def check_verbose(verbose: Any) -> bool:
    """Say whether to print progress."""
    level = int(verbose) if isinstance(verbose, bool) else verbose
    return check_count(level, "verbose", minimum=0) > 0


def check_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return one of the given strings."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, got {name}={value!r}.")
    return value


def check_solver_options(
    p: float, tol: Any, solver: Any, max_iter: Any
) -> SolverOptions:
    """Check the options of a solver that proves its Lewis weights against ``p``."""
    if isinstance(solver, str) and solver == "sketch":
        raise ValueError(
            'solver="sketch" is for lewis_weights and LewisWeightSampler alone. A '
            'sampled fit needs the rank of its table, so use solver="auto".'
        )
    return _check_solver(p, tol, solver, max_iter, _SOLVERS)


def check_weights_options(
    p: float,
    tol: Any,
    solver: Any,
    max_iter: Any,
    alpha: Any,
    n_probes: Any,
    rng: np.random.Generator,
) -> SolverOptions:
    """Check the options of a solver, a ridge and a sketch, which uses ``rng``."""
    options = _check_solver(p, tol, solver, max_iter, (*_SOLVERS, "sketch"))
    alpha, n_probes = check_alpha(alpha), check_count_or_auto(n_probes, "n_probes")
    if alpha and solver == "fixed_point":
        raise ValueError(
            f'solver="fixed_point" does not take alpha, got alpha={alpha:g}. Use '
            'solver="auto".'
        )
    seed = int(rng.integers(2**62)) if solver == "sketch" else 0
    return options._replace(alpha=alpha, n_probes=n_probes, seed=seed)


def _check_solver(
    p: float, tol: Any, solver: Any, max_iter: Any, choices: Sequence[str]
) -> SolverOptions:
    check_choice(solver, "solver", choices)
    if solver == "cohen_peng" and p >= 4:
        raise ValueError(
            f'solver="cohen_peng" converges only for p < 4, got p={p:g}. '
            'Use solver="auto".'
        )
    if solver in ("newton", "fixed_point") and p <= 2:
        raise ValueError(
            f'solver="{solver}" needs p > 2, got p={p:g}. Use solver="auto".'
        )
    return SolverOptions(check_tol(tol), solver, check_max_iter(max_iter))


def check_share(value: Any, name: str, example: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not 0 < (share := check_real(value, name)) < 1:
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, such as {example}, got "
            f"{name}={value}."
        )
    return share


def _check_quantile(quantile: Any) -> float:
    return check_share(quantile, "quantile", "0.9 for the 90th percentile")


def check_quantiles(quantile: Any) -> list[float]:
    """Return one quantile, or a sequence of them, as a list."""
    given = list(quantile) if np.ndim(quantile) else [quantile]
    if not given:
        raise ValueError(
            "quantile is empty. Give one or more, such as [0.1, 0.5, 0.9]."
        )
    return list(map(_check_quantile, given))


def check_alpha(alpha: Any) -> float:
    """Return the finite strength of a penalty."""
    if not 0 <= (value := check_real(alpha, "alpha")) < np.inf:
        raise ValueError(f"alpha must be finite and at least 0, got alpha={alpha}.")
    return value


def check_l1_ratio(l1_ratio: Any) -> float:
    """Return the share of a penalty that is L1."""
    if not 0 <= (value := check_real(l1_ratio, "l1_ratio")) <= 1:
        raise ValueError(f"l1_ratio must be from 0 to 1, got l1_ratio={l1_ratio}.")
    return value


def check_linprog_options(solver: Any, options: Any) -> dict[str, Any]:
    """Return the arguments for SciPy's ``linprog``."""
    if not (options is None or isinstance(options, dict)):
        raise TypeError(f"solver_options must be a dict or None, got {options!r}.")
    methods = ("highs", "highs-ds", "highs-ipm", "revised simplex")
    return {"method": check_choice(solver, "solver", methods), "options": options}


def check_loss(
    p: Any, quantile: Any, group_loss: Any, groups: Any
) -> tuple[float, float, str]:
    """Check the arguments that define an lp loss."""
    p = check_p(p, minimum=1, allow_inf=True)
    level = _check_quantile(quantile)
    has_groups = groups is not None
    if level != 0.5 and (has_groups or p == np.inf):
        clash = "groups" if has_groups else "p=inf"
        fix = "leave out groups" if has_groups else "a finite p"
        raise ValueError(
            f"quantile={quantile} has no meaning with {clash}. "
            f"Use quantile=0.5, or {fix}."
        )
    return p, level, check_choice(group_loss, "group_loss", ("sum", "mean"))


def check_n_samples(n_samples: Any) -> int | float | None:
    """Return a count, a fraction, or None for ``"auto"``."""
    if isinstance(n_samples, str) and n_samples == "auto":
        return None
    message = (
        'n_samples must be "auto", a count (an int of at least 1) or a fraction '
        f"(a float above 0 and at most 1), got n_samples={n_samples!r}."
    )
    if isinstance(n_samples, bool) or not isinstance(n_samples, Real | str):
        raise TypeError(message)
    if isinstance(n_samples, Integral):
        if int(n_samples) >= 1:
            return int(n_samples)
    elif isinstance(n_samples, Real) and 0 < float(n_samples) <= 1:
        return float(n_samples)
    raise ValueError(message)


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator. None takes fresh entropy and leaves the global state be."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        also = "None, a RandomState or a Generator"
        random_state = check_count(random_state, "random_state", minimum=0, also=also)
    return np.random.default_rng(random_state)
