"""Fit the best candidate on all rows."""

from typing import Any

from sklearn.base import clone

from .._objective import Objective
from .._sampling import LinearFit
from .._wrapping import adapter_of, starting_at
from ._candidates import Candidate
from ._evaluate import Shared, fit_as_it_is, ready_for
from ._fitted import Steps, fitted_core, has_only_known_attributes
from ._job import Arguments, SearchJob
from ._solving import solve_rows


def refit(job: SearchJob, candidate: Candidate, shared: Shared) -> Any:
    """Fit on all rows. Another library's model is solved by us, as in the folds."""
    given = Arguments(job.X, job.y, job.routed.fit)
    if (
        candidate.core is None
        or candidate.is_wrapped
        or adapter_of(candidate.core).is_ours
    ):
        return fit_as_it_is(job.model(candidate.number), given)
    steps = Steps.fitted(candidate, given)
    data = next((data for group, data in shared if candidate in group), None)
    if data is None:
        (candidate,), data = ready_for([candidate], steps.arguments)
    if candidate.core is None or data is None:
        return fit_as_it_is(job.model(candidate.number), given)
    (solutions,) = solve_rows([candidate], data)
    solution = solutions[candidate.number]
    if has_only_known_attributes(candidate) or job.is_lazy:
        core = fitted_core(candidate, data, solution)
    else:  # Only its own fit sets its other attributes. A warm start makes it quick.
        core, (X, y, params) = clone(candidate.core), steps.arguments
        objective = Objective(solution.loss)
        start = LinearFit(
            solution.coef.T.squeeze(), bool(core.fit_intercept), objective, lambda X: X
        )
        with starting_at(core, start, X):
            core.fit(X, y, **params)
    return steps.around(candidate, core, data, solution.excess)
