"""Fit several quantiles with one penalty, by whichever method suits the table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._linalg import TooWideError
from ..._losses import LpLoss
from ..._progress import Progress
from ..._rows import Table, borrowed_threads, is_dask
from ..._types import NEGLIGIBLE_GAP
from ..._warnings import warn_unconverged
from .._fit import Fit
from .._solve import fit_losses
from ._linprog import fit_by_linprog
from ._penalty_rows import penalised

_TOL = 1e-8

# Up to this width our own solver takes seconds, and redoes what linprog cannot prove.
_MOST_REFITTED_COLUMNS = 2000


def fit_quantiles(
    table: Table,
    quantiles: Sequence[float],
    alpha: float,
    intercept: bool,
    linprog_options: dict[str, Any],
    progress: Progress,
) -> list[Fit]:
    """Return one fit per quantile, and warn of any that falls short."""
    is_lazy = is_dask(table.X)  # linprog needs all rows in memory.
    if is_lazy or table.n_rows > table.X.shape[1]:
        try:
            fits = _fit_tall(table, quantiles, alpha, intercept, progress)
        except TooWideError:
            if is_lazy:
                raise
        else:
            for quantile, fit in zip(quantiles, fits, strict=True):
                _warn_if_short(fit, quantile, progress)
            return fits
    return [
        _fit_wide(table, quantile, alpha, intercept, linprog_options, progress)
        for quantile in quantiles
    ]


def _fit_tall(
    table: Table,
    quantiles: Sequence[float],
    alpha: float,
    intercept: bool,
    progress: Progress,
) -> list[Fit]:
    capped = np.empty(0, dtype=np.intp)
    with borrowed_threads():
        if alpha:
            table, capped = penalised(table.with_max_weight_one(), alpha, intercept)
            intercept = False
        rows = table.with_max_weight_one().rows(1, intercept=intercept, target=True)
        losses = [LpLoss(1.0, quantile) for quantile in quantiles]
        fits = fit_losses(rows, losses, _TOL, progress=progress)
    for fit in fits:
        fit.coef[capped] = 0
    return fits


def _fit_wide(
    table: Table,
    quantile: float,
    alpha: float,
    intercept: bool,
    linprog_options: dict[str, Any],
    progress: Progress,
) -> Fit:
    with np.errstate(all="ignore"):
        fit, failure = fit_by_linprog(
            table, quantile, alpha, intercept, **linprog_options
        )
    if failure:
        warn_unconverged(f"linprog stopped short of quantile {quantile:g}: {failure}")
        return fit
    if not fit.gap <= _TOL and table.X.shape[1] <= _MOST_REFITTED_COLUMNS:
        (own,) = _fit_tall(table, [quantile], alpha, intercept, progress)
        if not fit.gap <= own.gap:
            _warn_if_short(own, quantile, progress)
            return own
    if np.isnan(fit.gap):
        warn_unconverged(
            f"Quantile {quantile:g} has no proven gap. This table is so wide that "
            "linprog fitted it, and a proof of that fit needs alpha above 0 and one of "
            'the "highs" solvers.'
        )
    else:
        is_negligible = fit.gap <= NEGLIGIBLE_GAP
        _warn_if_short(replace(fit, converged=is_negligible), quantile, progress)
    return fit


def _warn_if_short(fit: Fit, quantile: float, progress: Progress) -> None:
    if not (fit.converged or progress.was_stopped):
        shortfall = fit.shortfall(_TOL, can_raise_tol=False)
        warn_unconverged(f"Quantile {quantile:g} {shortfall}")
