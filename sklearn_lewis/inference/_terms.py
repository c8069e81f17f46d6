"""Name the coefficients, give each category a reference, and choose those to report."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._input import DummyRule
from .._rows import Chunk, Table, listed
from .._types import Indices, Matrix, Vector

_MOST_REPORTED = 10_002  # Their covariance is a square matrix.


@dataclass(frozen=True)
class Terms:
    """The coefficients of ``[X, 1]`` that are left beside the reference levels."""

    names: list[str]  # Of the coefficients to report, in their order.
    kept: Indices  # The features that are no reference.
    wanted: Indices  # Their positions among `kept`, with the intercept last.
    references: list[tuple[range, int]]  # The dummies of a category, and its reference.
    constant: range  # The coefficients that act as the intercept.

    @classmethod
    def of(
        cls,
        table: Table,
        counts: Vector,
        header: Sequence[Any],
        rule: DummyRule,
        intercept: bool,
        columns: Any,
    ) -> "Terms":
        """``header`` names the frame's columns, of which ``rule`` makes dummies."""
        names, levels = list[str](), rule.levels or {}
        by_name: dict[str, list[int]] = defaultdict(list)
        spans, sums = [], Chunk(table.X).weighted_sum(counts) if levels else counts[:0]
        for position, name in enumerate(header):
            key = rule.key(position, name)
            own = rule.names(name, levels[key]) if key in levels else [str(name)]
            span = range(len(names), len(names) + len(own))
            names += own
            if key in levels:
                by_name[str(name)] += span
                # Without a dummy in every row, a category has a reference already.
                spans += [span] * bool(
                    np.isclose(sums[span].sum(), counts.sum(), 1e-12)
                )
        width = len(names)
        names += ["intercept"] * intercept
        for position, name in enumerate(names):
            by_name[name].append(position)
        # Without an intercept, the first category keeps all its levels and acts as one.
        constant = spans.pop(0) if spans and not intercept else range(width, width + 1)
        references = [(span, span[sums[span].argmax()]) for span in spans]
        dropped = [reference for _, reference in references]
        chosen = _chosen(columns, names, by_name, dropped, intercept)
        kept = np.delete(np.arange(width), dropped)
        wanted = np.searchsorted(kept, chosen)
        return cls(
            [names[index] for index in chosen], kept, wanted, references, constant
        )

    def reduced(self, table: Table) -> Table:
        """Return the table without the dummies of the reference levels."""
        if not self.references:
            return table
        precision = table.precision[self.kept]
        return replace(
            table,
            X=table.X[:, self.kept],
            precision=precision,
            names=None,
            categories=(),
        )

    def reported(self, coef: Vector) -> Vector:
        """Turn coefficients of ``[X, 1]`` into those of the table."""
        coef = coef.copy()
        for span, reference in self.references:
            effect = coef[reference]
            coef[span] -= effect
            coef[self.constant] += effect
        return self.without_references(coef)[self.wanted]

    def without_references(self, by_coef: Matrix) -> Matrix:
        return by_coef[..., np.append(self.kept, -1)]

    def named(self, is_chosen: np.ndarray) -> str:
        return listed([repr(self.names[index]) for index in np.flatnonzero(is_chosen)])


def _chosen(
    columns: Any,
    names: list[str],
    by_name: dict[str, list[int]],
    references: list[int],
    intercept: bool,
) -> Indices:
    """Return the positions of the coefficients to report."""
    chosen = np.roll(np.arange(len(names)), int(intercept))
    if columns is not None:
        asked = [
            *map(
                str,
                columns if np.ndim(columns) or isinstance(columns, set) else [columns],
            )
        ]
        for name in asked:
            if name not in by_name:
                raise ValueError(
                    f"columns has {name!r}, which is no coefficient or category of the "
                    f"model. It has {listed([repr(own) for own in by_name])}."
                )
            if by_name[name][0] in references and name in names:
                raise ValueError(
                    f"columns has {name!r}, which is the most common level of its "
                    "category. It is the reference of the others, and has no row."
                )
        places = dict.fromkeys(place for name in asked for place in by_name[name])
        chosen = np.array(list(places), dtype=np.intp)
    chosen = chosen[~np.isin(chosen, references)]
    if not len(chosen):
        raise ValueError("columns leaves no coefficient to report. None reports all.")
    if len(chosen) > _MOST_REPORTED:
        raise ValueError(
            f"The covariance of {len(chosen):,} coefficients is too large. At most "
            '10,000 are supported. Name those that you need, as in columns=["price"]. '
            "There may be any number of levels beside them."
        )
    return chosen
