"""Turn the outcome of each candidate on each fold into ``cv_results_``."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning

from .._types import Matrix
from .._warnings import warn
from ._scoring import Scores


@dataclass(frozen=True)
class FoldOutcome:
    """What one candidate gave on one fold. After an error it has ``error_score``."""

    fit_time: float
    score_time: float
    test: Scores
    train: Scores | None
    error: str | None = None  # The traceback of a fit that failed.


def report_failures(outcomes: list[list[FoldOutcome]], error_score: float) -> None:
    """Warn of fits that failed, or raise if all did."""
    errors = [own.error for row in outcomes for own in row]
    counts = Counter(filter(None, errors))
    details = "".join(
        f"\n\n{count} fits failed with this error:\n{error}"
        for error, count in counts.items()
    )
    advice = 'To stop at the first error, write error_score="raise".'
    if counts.total() == len(errors):
        raise ValueError(f"All the {len(errors)} fits failed. {advice}{details}")
    if counts:
        warn(
            f"{counts.total()} fits failed out of a total of {len(errors)}, and have "
            f"the score {error_score}. {advice}{details}",
            FitFailedWarning,
        )


def metric_names(outcomes: list[list[FoldOutcome]]) -> list[str] | None:
    """Return the names of the scores, if there are several."""
    found = (own.test for row in outcomes for own in row)
    return next((list(scores) for scores in found if isinstance(scores, dict)), None)


def cv_results(
    candidates: list[dict[str, Any]],
    outcomes: list[list[FoldOutcome]],
    names: list[str],
) -> dict[str, Any]:
    """Return the columns of ``GridSearchCV``, in its order. Rows are candidates."""

    def table(field: str, name: str = "") -> Matrix:
        values = [[getattr(own, field) for own in row] for row in outcomes]
        return np.array(
            [[v[name] if isinstance(v, dict) else v for v in row] for row in values],
            dtype=np.float64,
        )

    results: dict[str, Any] = {}
    for field in ("fit_time", "score_time"):
        results |= _summary(field, table(field))
    results |= dict(_parameter_columns(candidates), params=candidates)
    parts = ["test"] if outcomes[0][0].train is None else ["test", "train"]
    for name in names:
        for part in parts:
            results |= _score_columns(part, name, table(part, name))
    return results


def _summary(key: str, values: Matrix) -> dict[str, Any]:
    with np.errstate(invalid="ignore"):  # Of an infinite score.
        return {f"mean_{key}": values.mean(axis=1), f"std_{key}": values.std(axis=1)}


def _score_columns(part: str, name: str, scores: Matrix) -> dict[str, Any]:
    key = f"{part}_{name}"
    columns = {f"split{fold}_{key}": own for fold, own in enumerate(scores.T)}
    columns |= _summary(key, scores)
    if not np.isfinite(means := columns[f"mean_{key}"]).all():
        warn(f"One or more of the {part} scores are non-finite: {means}")
    if part == "test":  # A candidate without a score comes last.
        ranks = rankdata(-means, "min", nan_policy="omit")
        last = np.count_nonzero(~np.isnan(means)) + 1
        columns[f"rank_{key}"] = np.where(np.isnan(means), last, ranks).astype(np.int32)
    return columns


def _parameter_columns(candidates: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
    """Yield each parameter's values, masked where a candidate does not set it."""
    for name in dict.fromkeys(name for own in candidates for name in own):
        values = {row: own[name] for row, own in enumerate(candidates) if name in own}
        are_numbers = all(
            np.isscalar(one) and not isinstance(one, str) for one in values.values()
        )
        dtype = np.array(list(values.values())).dtype if are_numbers else object
        column = np.ma.masked_all(len(candidates), dtype)
        for row, value in values.items():
            column[row] = value
        yield f"param_{name}", column
