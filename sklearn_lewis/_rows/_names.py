"""What messages call the columns of ``[X, 1, y]``."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_MOST_NAMED = 8


def listed(labels: Sequence[str]) -> str:
    """Join the first few labels, and count the others."""
    n_more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + f" and {n_more:,} more" * (n_more > 0)


@dataclass(frozen=True)
class ColumnNames:
    features: Sequence[object] = ()  # The names of a frame's columns, or positions.
    added: tuple[str, ...] = ()  # Of the columns that follow those.

    def describe(self, positions: Iterable[int]) -> str:
        """List the columns at these positions."""
        names = [*map(repr, self.features), *self.added]
        return listed(
            [names[position] if names else str(position) for position in positions]
        )
