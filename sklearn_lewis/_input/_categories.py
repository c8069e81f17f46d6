"""Read a frame's category columns as dummies, for an estimator that does so itself."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._types import Indices


@dataclass(frozen=True)
class DummyRule:
    """Which dummies an estimator makes of each category, in that column's place."""

    drops_first: bool = False
    # A missing value is refused ("fail"), has no dummy ("zero"), or is a last level.
    missing: str = "fail"
    name_format: str = "{name}[{category}]"
    missing_name: str = "(MISSING)"
    # Once it is fitted: each column's levels, and the columns with a missing level.
    levels: Mapping[Any, Sequence[Any]] = field(default_factory=dict)
    with_missing: Collection[Any] | None = None

    def unfitted(self) -> "DummyRule":
        """Return the rule that takes the levels from each frame."""
        return replace(self, levels={}, with_missing=None)

    def applies_to(self, name: Any, dtype: Any) -> bool:
        return name in self.levels or dtype in (nw.Categorical, nw.Enum)

    def dummies(
        self, name: Any, column: nw.Series[Any]
    ) -> Iterator[tuple[str, Indices]]:
        """Yield the name of each dummy, and the rows in which it is 1."""
        levels, codes = self._levels_and_codes(name, column)
        if (has_missing := bool((codes < 0).any())) and self.missing == "fail":
            raise ValueError(
                f"Column {name!r} of X has missing values. Fill them in, or set "
                'cat_missing_method="convert" in the estimator.'
            )
        if self.with_missing is not None:
            has_missing = name in self.with_missing
        if has_missing and self.missing == "convert":
            codes = np.where(codes < 0, len(levels), codes)
            levels.append(self.missing_name)
        order = np.argsort(codes, kind="stable")
        ends = np.searchsorted(codes[order], np.arange(len(levels) + 1))
        for code in range(self.drops_first, len(levels)):
            label = self.name_format.format(name=name, category=levels[code])
            yield label, order[ends[code] : ends[code + 1]]

    def _levels_and_codes(
        self, name: Any, column: nw.Series[Any]
    ) -> tuple[list[Any], Indices]:
        """Return the levels, and each row's place among them or -1 if it is missing."""
        own, codes = _own_levels_and_codes(column)
        if name not in self.levels:
            return own, codes
        levels = list(self.levels[name])
        places = {level: place for place, level in enumerate(levels)}
        # The last entry serves the code -1.
        renumbered = np.array([places.get(level, -2) for level in own] + [-1])[codes]
        if renumbered.min(initial=0) == -2:
            unseen = own[codes[renumbered.argmin()]]
            raise ValueError(
                f"Column {name!r} of X has the level {unseen!r}, and the fit had not. "
                "Drop such rows, or list the level among its categories and fit again."
            )
        return levels, renumbered


def _own_levels_and_codes(column: nw.Series[Any]) -> tuple[list[Any], Indices]:
    if hasattr(native := column.to_native(), "iloc"):  # pandas has the codes already.
        values = native.astype("category").cat
        return values.categories.tolist(), values.codes.to_numpy()
    values = column.to_list()
    if isinstance(column.dtype, nw.Enum):
        levels = list(column.dtype.categories)
    else:
        levels = sorted(set(values) - {None})
    places = {level: place for place, level in enumerate(levels)}
    return levels, np.array([places.get(one, -1) for one in values], np.intp)
