"""Remember the types of a table's columns, and give them back to rows kept as floats.

A stream keeps its sample as float64, but the wrapped estimator may select columns by
their type. The description holds only plain values, since it is pickled.
"""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._rows import as_array
from .._types import Matrix, Vector
from ._categories import DummyRule
from ._frames import frame_library, is_frame, series_values, unwrap


def describe_columns(X: Any) -> dict[str, Any]:
    """Return the frame's library, labels and types, or the one type of an array."""
    X, library = unwrap(X, "X"), frame_library(X)
    if not is_frame(X):
        dtype = getattr(X, "dtype", None)
        is_whole = isinstance(dtype, np.dtype) and dtype.kind in "biu"
        return {"library": None, "types": dtype.name if dtype and is_whole else None}
    if library == "pandas":
        names, types = X.columns.tolist(), list(map(_pandas_type, X.dtypes))
    else:
        empty = nw.from_native(X, eager_only=True).head(0)
        names = empty.columns
        types = [series_values(empty[name].to_native()).dtype.name for name in names]
    is_plain = all(isinstance(name, str | int) for name in names)
    return {"library": library, "types": types, "names": names if is_plain else None}


def _pandas_type(dtype: Any) -> Any:
    if hasattr(dtype, "categories"):
        return dtype.categories.to_numpy(), bool(dtype.ordered)
    return str(dtype)


def with_column_types(
    X: Any, precision: Vector, columns: dict[str, Any], dummies: DummyRule
) -> Any:
    """Return a copy of float64 rows in the form that `describe_columns` saw.

    Later batches may have had other types. A column that its first type cannot hold
    stays in floats. No value is changed.
    """
    floats = [np.float32 if eps > 1e-10 else np.float64 for eps in precision]
    names, types = columns.get("names"), columns.get("types")
    if names is None and dummies.levels:  # Such labels as tuples are not stored.
        names = list(range(X.shape[1] - dummies.n_added))
    if names is None:
        X, common = X.copy(), np.result_type(*set(floats))
        if sparse.issparse(X):
            X.data = _narrowed(X.data, common)
            return X
        return _narrowed(_narrowed(X, common), types)
    types = types or [None] * len(names)
    is_number, spans = np.ones(X.shape[1], dtype=bool), dummies.spans()
    for span in spans:
        is_number[span.start : span.stop] = False
    numbers = as_array(X[:, np.flatnonzero(is_number)]).T.copy()
    parts: list[Any] = list(map(_narrowed, numbers, compress(floats, is_number)))
    for (position, levels), span in zip(
        sorted((dummies.levels or {}).items()), spans, strict=True
    ):
        codes = X[:, span.start : span.stop] @ np.arange(len(span))
        values = [levels[code] for code in codes.astype(np.intp).tolist()]
        parts.insert(position, _Decoded(values, dummies.orders[position]))
    if (library := columns["library"]) != "pandas":
        typed = map(partial(_other_column, library), parts, types)
        by_name = dict(zip(names, typed, strict=True))
        return nw.from_dict(by_name, backend=library).to_native()
    import pandas as pd

    frame = pd.DataFrame(dict(enumerate(map(_pandas_column, parts, types))))
    return frame.set_axis(names, axis=1)


class _Decoded(NamedTuple):
    """The level of each row of a category, and all levels in their order."""

    values: list[Any]
    order: Sequence[Any]


def _other_column(library: Any, part: Any, dtype: Any) -> Any:
    if not isinstance(part, _Decoded):
        return _narrowed(part, dtype)
    is_text = all(isinstance(level, str) for level in part.order)
    column = nw.new_series(
        "", part.values, nw.String if is_text else None, backend=library
    )
    return (column.cast(nw.Categorical) if is_text else column).to_native()


def _narrowed(values: Matrix, dtype: Any) -> np.ndarray:
    """Convert to a NumPy type, if that changes no value."""
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values.astype(dtype or values.dtype)
    return converted if np.array_equal(converted, values) else values


def _pandas_column(values: Any, kind: Any) -> Any:
    import pandas as pd

    if isinstance(values, _Decoded):
        return pd.Categorical(*values, ordered=kind[1])
    if isinstance(kind, tuple):
        categories, is_ordered = kind
        values = _narrowed(values, categories.dtype)
        unseen = np.setdiff1d(values, categories)
        return pd.Categorical(values, np.append(categories, unseen), is_ordered)
    try:
        converted = pd.Series(values).astype(kind or values.dtype)
    except (TypeError, ValueError, OverflowError):
        return values  # Such as 0.5 for a nullable integer.
    return converted if np.array_equal(converted.to_numpy(float), values) else values
