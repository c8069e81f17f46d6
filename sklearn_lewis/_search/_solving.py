"""Solve the candidates whose objectives are known, on a table or on its folds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._glm import SmoothFit, TrainingCounts, fit_folds, fit_path, fit_smooth, kind_of
from .._input import Classes, Data
from .._objective import Extent, LpLoss, Objective, Penalty, PowerLoss, SmoothLoss
from .._quantile import fit_quantiles
from .._regression import EXACT_TOL, Fit, fit_exactly
from .._rows import is_dask
from .._state import check_coefficients
from .._types import Indices
from .._warnings import warn_unconverged
from .._wrapping import adapter_of, smooth_objective
from ._candidates import Candidate
from ._fitted import FoldFit

# The fewest rows at which an lp loss goes to the smooth solver. With fewer, the exact
# lp solver is as quick, and single residuals matter more.
_FEWEST_ROWS_AS_SMOOTH = 4000


def candidate_objective(
    candidate: Candidate, data: Data, extent: Extent | None = None
) -> Objective[SmoothLoss] | None:
    """Return the candidate's objective, if smooth. ``extent`` is a fold's size."""
    assert candidate.loss is not None
    return smooth_objective(candidate.core, candidate.loss, data, extent)


def solve_folds(
    candidates: Sequence[Candidate],
    data: Data,
    trains: Sequence[Indices],
    targets: Data,
) -> Iterator[dict[tuple[int, int], FoldFit]]:
    """Yield, by candidate and fold, the fits that can share reads of one table.

    ``targets`` has its ``y`` and its weights in memory.
    """
    repeats = (np.bincount(train, minlength=data.n_rows) for train in trains)
    counts = np.array([own.astype(np.min_scalar_type(own.max())) for own in repeats]).T
    weights = targets.row_weights()
    totals = [float(weights @ column) for column in counts.T]
    extents = list(map(Extent, map(len, trains), totals))
    classes = [_classes_in(targets, column) for column in counts.T]
    # With a class that it has not seen, a fold's fit has another shape.
    shared = [
        fold
        for fold, (extent, own) in enumerate(zip(extents, classes, strict=True))
        if extent.total_weight and (own is None or own.totals.all())
    ]
    shares = np.divide(totals, weights.sum())
    if is_dask(data.X):
        import dask.array as da

        counts = da.from_array(counts, (data.X.chunks[0], -1), name=False)
    groups = defaultdict(list)
    for candidate in candidates if shared else ():
        if adapter_of(candidate.core).scales_columns(candidate.core):
            continue  # By each fold's own deviations.
        by_fold: dict[int, Any] = {
            fold: candidate_objective(
                candidate, replace(data, classes=classes[fold]), extents[fold]
            )
            or _as_smooth(candidate, targets)
            for fold in shared
        }
        if first := by_fold[shared[0]]:
            key = bool(candidate.core.fit_intercept), *kind_of(first)
            groups[key].append((candidate.number, by_fold))
    for (intercept, *_), group in groups.items():
        numbers, objectives = zip(*group, strict=True)
        folds = TrainingCounts(counts, shares)
        for fits in fit_folds(data, objectives, bool(intercept), folds):
            yield {
                (numbers[own], fold): _of_smooth(fit)
                for (own, fold), fit in fits.items()
            }


def _classes_in(targets: Data, repeats: Indices) -> Classes | None:
    if (classes := targets.classes) is None:
        return None
    assert targets.y is not None
    codes, weights = targets.y.astype(np.intp), targets.sample_weight
    counts = np.bincount(codes, repeats, len(classes))
    totals = (
        counts
        if weights is None
        else np.bincount(codes, repeats * weights, len(classes))
    )
    return replace(classes, counts=counts.astype(np.intp), totals=1.0 * totals)


def _as_smooth(candidate: Candidate, targets: Data) -> Objective[SmoothLoss] | None:
    """Return an lp objective as a smooth one, if it is near enough to one."""
    loss = candidate.loss
    if not (isinstance(loss, LpLoss) and PowerLoss.suits(loss)):
        return None
    if targets.has_groups or targets.n_rows < _FEWEST_ROWS_AS_SMOOTH:
        return None
    assert targets.y is not None
    some = targets.y[:: max(len(targets.y) // 1000, 1)]
    return Objective(PowerLoss(loss, float(np.abs(some - some.mean()).mean()) or 1.0))


def solve_rows(
    candidates: Sequence[Candidate], data: Data
) -> Iterator[dict[int, FoldFit]]:
    """Yield each candidate's fit of all these rows, by its number, a few at a time."""
    paths, quantiles = defaultdict(list), defaultdict(list)
    for candidate in candidates:
        core, loss = candidate.core, candidate.loss
        intercept, adapter = bool(core.fit_intercept), adapter_of(core)
        if objective := candidate_objective(candidate, data):
            penalty = objective.penalty
            if (penalty.l1 or penalty.l2) and not adapter.scales_columns(core):
                paths[intercept, *kind_of(objective)].append((candidate, objective))
                continue
            fit = fit_smooth(data, objective.loss, penalty, intercept)
            yield {candidate.number: _checked(candidate, fit)}
            continue
        assert isinstance(loss, LpLoss)
        penalty = adapter.penalty(core) if adapter.penalty else Penalty()
        if loss.p == 1 and not data.has_groups:
            quantiles[intercept, penalty].append((candidate, Objective(loss, penalty)))
            continue
        (exact,) = fit_exactly(data, [Objective(loss)], intercept, EXACT_TOL)
        if not exact.converged:
            warn_unconverged(
                f"A fit at p={loss.p:g} {exact.shortfall(EXACT_TOL, False)}"
            )
        yield {candidate.number: _of_exact(exact, loss, intercept)}
    for (intercept, _), group in quantiles.items():
        exacts = fit_quantiles(data, [own for _, own in group], intercept)
        yield {
            own.number: _of_exact(exact, objective.loss, intercept)
            for (own, objective), exact in zip(group, exacts, strict=True)
        }
    for path in paths.values():
        owners, objectives = zip(*path, strict=True)
        for fits in fit_path(data, objectives, bool(owners[0].core.fit_intercept)):
            yield {
                owners[own].number: _checked(owners[own], fit)
                for own, fit in fits.items()
            }


def _of_smooth(fit: SmoothFit) -> FoldFit:
    return FoldFit(check_coefficients(fit.coef), fit.loss, fit.n_iter, fit.excess)


def _of_exact(fit: Fit, loss: LpLoss, intercept: bool) -> FoldFit:
    coef = check_coefficients(fit.coef if intercept else np.append(fit.coef, 0))
    return FoldFit(coef[None], loss, fit.n_iter, fit.gap)


def _checked(candidate: Candidate, fit: SmoothFit) -> FoldFit:
    name, penalty = type(candidate.core).__name__, adapter_of(candidate.core).penalty
    own = penalty(candidate.core) if penalty else Penalty()
    if fit.is_separated and not (own.l1 or own.l2):
        warn_unconverged(
            f"A plane separates the classes, so {name} has no finite best fit without "
            "a penalty, and its scores depend on where the solver stops."
        )
    elif not fit.converged:
        warn_unconverged(
            f"A fit of {name} stopped at an estimated excess of {fit.excess:.1e}, so "
            "its scores are not quite those of the best fit."
        )
    return _of_smooth(fit)
