"""Decide how each candidate is fitted, and check the input before any long work."""

from sklearn.pipeline import Pipeline

from .._input import SeveralTargetsError
from ._candidates import Candidate, examined, without_varied_methods
from ._evaluate import Shared, grouped, ready_for
from ._job import Arguments, SearchJob
from ._solving import candidate_objective


def plan(job: SearchJob) -> tuple[list[Candidate], Shared]:
    """Return all candidates in order, and the tables that those without steps share."""
    candidates = without_varied_methods(
        [examined(n, job.model(n), point) for n, point in enumerate(job.points)]
    )
    given, shared, errors = Arguments(job.X, job.y, job.routed.fit), [], []
    # A wrapper would refuse on each fold what it refuses here, whatever it wraps.
    known = [own for own in candidates if own.core is not None or own.is_wrapped]
    for group in grouped(known, lambda own: (_has_steps(own), own.reading)):
        if _has_steps(group[0]):
            errors += _errors_of_targets(group, given)
            continue
        _check_arguments(group, given)
        ready, data = ready_for(group, given)
        for before, own in zip(group, ready, strict=True):
            candidates[own.number] = own
            if own.refuses_rows and not (
                isinstance(own.error, SeveralTargetsError) and not before.is_wrapped
            ):
                errors.append(own.error)
        if data is not None and (
            ready := [own for own in ready if own.core is not None]
        ):
            shared.append((ready, data))
    if len(errors) == len(candidates):
        assert errors[0] is not None
        raise errors[0]
    if job.is_lazy:
        _check_suit_dask(candidates, shared)
    return candidates, shared


def _has_steps(candidate: Candidate) -> bool:
    return isinstance(candidate.model, Pipeline) or candidate.has_inner_steps


def _errors_of_targets(
    group: list[Candidate], given: Arguments
) -> list[Exception | None]:
    """Check all but the entries of ``X``, which are for the first step to judge."""
    try:
        group[0].read(given.X, given.y, {}, is_raw=True)
    except SeveralTargetsError:
        return []
    except (TypeError, ValueError) as error:
        return [error] * len(group)
    return []


def _check_arguments(group: list[Candidate], given: Arguments) -> None:
    for own in filter(lambda own: own.is_wrapped, group):
        for name in given.params:
            if not own.takes({name: None}):
                kind = type(own.model).__name__
                raise TypeError(f"{kind}.fit takes no argument {name!r}.")


def _check_suit_dask(candidates: list[Candidate], shared: Shared) -> None:
    smooth = {
        own.number
        for group, data in shared
        for own in group
        if candidate_objective(own, data) is not None
    }
    for own in candidates:
        if own.number not in smooth and own.error is None:
            reason = own.reason or (
                "it has a Pipeline's steps" if _has_steps(own) else "it has an lp loss"
            )
            raise ValueError(
                "LewisSearchCV takes a Dask collection only for smooth objectives that "
                f"it solves itself, and not for candidate {own.number + 1}, since "
                f"{reason}. Pass X.compute(), or a memory map."
            )
