"""Decide which dummies a frame's category columns get, and find each row's.

The *levels* of a category are plain values, in the order of their dummies. A last level
of None stands for the missing values.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._types import Indices

Levels = Mapping[Any, Sequence[Any]]  # By the position of their column in the frame.


class Coded(NamedTuple):
    """A category column: its levels, and each row's place among them or else -1."""

    levels: Sequence[Any]
    codes: Indices
    order: Sequence[Any] = ()  # The levels that its type lists, even unused ones.


@dataclass(frozen=True)
class DummyRule:
    """Which dummies an estimator makes of each category, in that column's place.

    The defaults are ours, and give the columns of scikit-learn's ``OneHotEncoder``.
    """

    # Once it is fitted. No other column is then a category.
    levels: Levels | None = None
    orders: Levels = field(default_factory=dict)  # See `Coded`.
    takes_new_levels: bool = False  # If so, `levels` only names the category columns.
    drops_first: bool = False
    # A missing value is refused ("fail"), has no dummy ("zero"), or is a last level.
    missing: str = "convert"
    name_format: str = "{name}_{category}"
    missing_name: str = "nan"
    # As glum has it: each level that a type lists gets a dummy, even among ordered
    # numbers, and any other is refused. Its `levels` go by the names of the columns.
    follows_types: bool = False

    def unfitted(self) -> "DummyRule":
        return replace(self, levels=None, orders={})

    def key(self, position: int, name: Any) -> Any:
        return name if self.follows_types else position

    def applies_to(self, key: Any, dtype: Any, column: Callable[[], Any]) -> bool:
        """Say whether a column is a category. Only a doubtful one is fetched."""
        if self.levels is not None:
            return key in self.levels
        if dtype not in (nw.Categorical, nw.Enum):
            return False
        if self.follows_types or not nw.is_ordered_categorical(column()):
            return True
        return not all(isinstance(level, Number) for level in _listed(column()))

    def coded(self, key: Any, name: Any, column: nw.Series[Any]) -> Coded:
        """Number the rows by the levels of the fit, or else by the column's own."""
        listed, codes = _listed_and_codes(column)
        occurs = np.zeros(len(listed) + 1, dtype=bool)  # The last is for the missing.
        occurs[codes] = True
        if occurs[-1] and self.missing == "fail":
            raise ValueError(
                f"Column {name!r} of X has missing values. Fill them in, or set "
                'cat_missing_method="convert" in the estimator.'
            )
        present = [listed[code] for code in np.flatnonzero(occurs[:-1]).tolist()]
        if self.levels is not None:
            self._check_levels(name, present, self.levels[key])
        if self.levels is None or self.takes_new_levels:
            has_missing = bool(occurs[-1]) and self.missing == "convert"
            levels = (listed if self.follows_types else present) + [None] * has_missing
            order = listed
        else:
            levels = list(self.levels[key])
            order = [level for level in levels if level is not None]
        return Coded(levels, _places([*listed, None], levels).take(codes), order)

    def _check_levels(
        self, name: Any, present: list[Any], fitted: Sequence[Any]
    ) -> None:
        if self.follows_types and (new := set(present) - set(fitted)):
            unseen = next(filter(new.__contains__, present))
            raise ValueError(
                f"Column {name!r} of X has the level {unseen!r}, and the fit had not. "
                "Drop such rows, or list the level among its categories and fit again."
            )
        known = [level for level in fitted if level is not None]
        if present and known and not _kinds(present) & _kinds(known):
            raise ValueError(
                f"Column {name!r} of X holds values such as {present[0]!r}, but in the "
                f"fit it had levels such as {known[0]!r}. Convert it to the type "
                "that it had there."
            )

    def names(self, name: Any, levels: Sequence[Any]) -> list[str]:
        """Return the names of a category's dummies."""
        shown = (self.missing_name if level is None else level for level in levels)
        names = [self.name_format.format(name=name, category=own) for own in shown]
        return names[self.drops_first :]

    def coef_names(self, columns: Sequence[Any]) -> list[Any]:
        """Return the names of all columns of the matrix, given those of the frame."""
        levels, names = self.levels or {}, list[Any]()
        for position, name in enumerate(columns):
            key = self.key(position, name)
            names += self.names(name, levels[key]) if key in levels else [name]
        return names

    def spans(self) -> tuple[range, ...]:
        """Return the columns of the matrix that hold all dummies of each category."""
        if self.follows_types:
            return ()
        spans, n_added = [], 0
        for position, levels in sorted((self.levels or {}).items()):
            spans.append(range(position + n_added, position + n_added + len(levels)))
            n_added += len(levels) - 1
        return tuple(spans)

    def joined(self, later: "DummyRule") -> "DummyRule":
        """Return the rule of two parts of a table, with the levels of both."""
        ours, theirs = self.levels or {}, later.levels or {}
        if ours.keys() != theirs.keys() or (self.follows_types and ours != theirs):
            raise ValueError(
                "The partitions of X have different levels in a category, or only some "
                "have missing values there. Fill those in, and pass X.categorize()."
            )
        orders = {key: _merged(self.orders[key], later.orders[key]) for key in ours}
        present = {key: {*ours[key], *theirs[key]} for key in ours}
        levels = {
            key: [level for level in [*order, None] if level in present[key]]
            for key, order in orders.items()
        }
        return replace(self, levels=levels, orders=orders)

    @property
    def n_added(self) -> int:
        """How many more columns the matrix has than the frame."""
        return sum(len(span) - 1 for span in self.spans())

    def places_in(self, whole: "DummyRule", width: int) -> Indices:
        """Return each column's position under ``whole``, a rule `joined` from this."""
        ours, theirs, places = self.levels or {}, whole.levels or {}, np.arange(width)
        for key, own, wide in zip(
            sorted(ours), self.spans(), whole.spans(), strict=True
        ):
            places[own.start : own.stop] = wide.start + _places(ours[key], theirs[key])
            places[own.stop :] = np.arange(width - own.stop) + wide.stop
        return places


ONE_HOT = DummyRule()
ONLY_NUMBERS = DummyRule(levels={})


def _places(values: Sequence[Any], levels: Sequence[Any]) -> Indices:
    places = dict(zip(levels, range(len(levels)), strict=True))
    return np.array([places.get(value, -1) for value in values], dtype=np.int32)


def _kinds(levels: Sequence[Any]) -> set[Any]:
    """Tell text and numbers from each other, and from all else."""
    types = set(map(type, levels))
    return {(issubclass(own, str), issubclass(own, Number | np.bool_)) for own in types}


def _merged(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    """Merge lists of levels, in a complete one's order, or sorted if both are."""
    both = list(dict.fromkeys([*first, *second]))
    if len(both) == len(first) or len(both) == len(second):
        return both if len(both) == len(first) else list(second)
    are_sorted = all(list(own) == _sorted(own) for own in (first, second))
    return _sorted(both) if are_sorted else both


def _sorted(levels: Sequence[Any]) -> list[Any]:
    with suppress(TypeError):  # Text beside numbers has no order.
        return sorted(levels)
    return list(levels)


def _listed(column: nw.Series[Any]) -> list[Any]:
    """Return the levels in the column's own order, or sorted if it has none."""
    is_listed = column.dtype == nw.Enum or (
        # That of polars lists the levels of other columns too, in no lasting order.
        column.dtype == nw.Categorical and not column.implementation.is_polars()
    )
    values = column.cat.get_categories() if is_listed else column.unique()
    listed = [value for value in values.drop_nulls().to_list() if value == value]
    return listed if is_listed else _sorted(listed)


def _listed_and_codes(column: nw.Series[Any]) -> tuple[list[Any], Indices]:
    if hasattr(native := column.to_native(), "iloc"):  # pandas has the codes already.
        values = (native if hasattr(native, "cat") else native.astype("category")).array
        return values.categories.tolist(), values.codes.astype(np.intp)
    listed = _listed(column)
    if column.implementation.is_polars() and column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)
    if not listed:
        return listed, np.full(len(column), -1)
    if column.dtype.is_float():  # It may have NaN beside its own missing values.
        values = column.to_numpy()
        return listed, np.where(np.isnan(values), -1, np.searchsorted(listed, values))
    codes = column.replace_strict(listed, range(len(listed)), return_dtype=nw.Int64)
    return listed, codes.fill_null(-1).to_numpy()
