"""Turn containers in memory into checked arrays, without copying where possible."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from .._rows import is_dask
from .._types import Indices, Vector

_MAX_COLUMNS = 10_000

_ENCODE = (
    "Encode it first, for example with sklearn.preprocessing.OneHotEncoder in a "
    "ColumnTransformer, or drop it."
)


def is_frame(data: Any) -> bool:
    """Say whether this is a pandas, polars or Dask data frame."""
    return hasattr(data, "columns") and hasattr(data, "dtypes")


def check_width(n_columns: int, name: str) -> None:
    """Refuse a matrix whose Gram matrix would be too large to work with."""
    if n_columns > _MAX_COLUMNS:
        raise ValueError(
            f"{name} has {n_columns:,} columns, and at most {_MAX_COLUMNS:,} are "
            "supported, because the solvers hold square matrices of that size. Select "
            "or combine columns first, for example with OneHotEncoder's min_frequency."
        )


def as_matrix(X: Any, name: str = "X", min_rows: int = 1) -> tuple[Any, Vector]:
    """Return a finite array or CSR matrix, and the precision of each column."""
    if len(getattr(X, "shape", ())) == 2:
        check_width(X.shape[1], name)
    names, precision = None, None
    if is_frame(X):
        names = list(X.columns)
        precision = np.array([_precision(dtype) for dtype in X.dtypes])
        X = _pandas_values(X, name) if hasattr(X, "iloc") else _polars_values(X, name)
    elif not sparse.issparse(X):
        X = _plain_values(X, name)
    X = check_array(
        X,
        accept_sparse="csr",
        dtype="numeric",
        ensure_all_finite=False,
        ensure_min_samples=min_rows,
        input_name=name,
    )
    check_width(X.shape[1], name)
    if X.dtype.kind == "f" and X.dtype.itemsize > 8:
        X = X.astype(np.float64)
    if sparse.issparse(X) and X.dtype.kind != "f":
        X = X.astype(np.float64)  # Repeated entries would overflow small integers.
    _check_finite(X, name, names)
    if precision is None:
        precision = np.full(X.shape[1], _precision(X.dtype))
    return X, precision


def _precision(dtype: Any) -> float:
    label = str(getattr(dtype, "numpy_dtype", dtype)).lower()
    coarse = [name for name in ("float16", "float32") if name in label]
    return float(np.finfo(coarse[0] if coarse else "float64").eps)


def _not_numeric(name: str, column: Any, dtype: Any, is_time: bool) -> ValueError:
    if is_time:
        return ValueError(
            f"Column {column!r} of {name} holds dates or times ({dtype}). Convert it "
            "to numbers first, such as days since a start date, or drop it."
        )
    return ValueError(
        f"Column {column!r} of {name} holds text or categories ({dtype}), not "
        f"numbers. {_ENCODE}"
    )


def _has_text(values: Any) -> bool:
    return any(isinstance(value, str | bytes) for value in values)


def _pandas_values(frame: Any, name: str) -> Any:
    dtypes = list(frame.dtypes)
    for position, (column, dtype) in enumerate(zip(frame.columns, dtypes, strict=True)):
        if dtype.kind in "biufc":
            continue
        is_time = dtype.kind in "mM" or str(dtype).startswith("period")
        if is_time or _has_text(frame.iloc[:, position]):
            raise _not_numeric(name, column, dtype, is_time)
    if dtypes and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        return frame.sparse.to_coo()
    is_plain = len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype)
    if (is_plain and dtypes[0].kind != "O") or any(d.kind == "c" for d in dtypes):
        return frame.to_numpy()
    values = np.empty(frame.shape, order="F")
    for position in range(len(dtypes)):
        values[:, position] = _series_values(frame.iloc[:, position])
    return values


def _series_values(series: Any) -> Vector:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    missing = series.isna().to_numpy(dtype=bool)
    values = np.full(len(series), np.nan)
    values[~missing] = series[~missing].to_numpy(dtype=np.float64)
    return values


def _polars_values(frame: Any, name: str) -> Any:
    for column, dtype in frame.schema.items():
        if not (dtype.is_numeric() or str(dtype) == "Boolean"):
            raise _not_numeric(name, column, dtype, dtype.is_temporal())
    if len(set(frame.dtypes)) == 1 and frame.dtypes[0].is_float():
        return frame.to_numpy()
    return frame.cast(dict.fromkeys(frame.columns, float)).to_numpy()


def _plain_values(data: Any, name: str) -> Any:
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
    if data is None:
        raise ValueError(f"{name} must be an array or a data frame, got {name}=None.")
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} must all have the same length."
        ) from error
    if values.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or times. Convert them to numbers first.")
    if values.dtype.kind in "USTO" and values.ndim == 2:
        for position, column in enumerate(np.asarray(data, dtype=object).T):
            if _has_text(column):
                raise _not_numeric(name, position, "str", is_time=False)
    return values


def _check_finite(X: Any, name: str, names: list[Any] | None = None) -> None:
    values = X.data if sparse.issparse(X) else X
    with np.errstate(all="ignore"):
        if values.dtype.kind != "f" or np.isfinite(values.sum()):
            return
    # The sum may also have overflowed. Blocks keep the search small in memory.
    block_rows = 65_536
    for start in range(0, len(values), block_rows):
        found = np.argwhere(~np.isfinite(values[start : start + block_rows]))
        if not len(found):
            continue
        row, *columns = found[0].tolist()
        row += start
        value = "NaN" if np.isnan(values[(row, *columns)]) else "infinity"
        if sparse.issparse(X):
            columns = [int(X.indices[row])]
            row = int(np.searchsorted(X.indptr, row, side="right")) - 1
        place, fix = f"row {row}", "Drop such rows"
        if columns:
            place += f", column {names[columns[0]] if names else columns[0]!r}"
            fix += " or fill them in, for example with sklearn.impute.SimpleImputer"
        raise ValueError(f"{name} contains {value}, first in {place}. {fix}.")


def as_vector(data: Any, name: str, *, warn_column: bool = False) -> Vector:
    """Return one finite float64 number per row, in memory."""
    data = data.compute() if is_dask(data) else data
    if sparse.issparse(data):
        raise TypeError(f"{name} must be dense. Convert it with {name}.toarray().")
    if is_frame(data):
        values = as_matrix(data, name, min_rows=0)[0]
    elif hasattr(data, "iloc") and data.dtype.kind in "biuf":
        values = _series_values(data)
    else:
        values = _plain_values(data, name)
    if values.ndim == 2 and values.shape[1] == 1:
        values = column_or_1d(values, warn=True) if warn_column else values[:, 0]
    if values.ndim != 1:
        hint = " For several targets use MultiOutputRegressor." if name == "y" else ""
        raise ValueError(
            f"{name} should be a 1d array, with one number per row, got an array of "
            f"shape {values.shape}.{hint if values.ndim else ''}"
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if values.dtype.kind in "USTO" and _has_text(values):
        text = next(value for value in values if isinstance(value, str | bytes))
        raise ValueError(f"{name} holds text, such as {str(text)!r}. Give numbers.")
    if values.dtype.kind == "O":
        values = np.array([np.nan if _is_missing(value) else value for value in values])
    values = np.asarray(values, dtype=np.float64)
    _check_finite(values, name)
    return values


def as_weights(data: Any) -> Vector:
    """Return one finite, non-negative weight per row."""
    weights = as_vector(data, "sample_weight")
    if len(weights) and weights.min() < 0:
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"sample_weight must not be negative, got {weights[row]:g} in row {row}. "
            "Use 0 to leave a row out."
        )
    return weights


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def as_labels(groups: Any) -> np.ndarray:
    """Return one label per row, of whatever type they have."""
    if isinstance(groups, list | tuple):
        # NumPy would turn 1 into "1" beside a string, and tuples into columns.
        return np.fromiter(groups, dtype=object, count=len(groups))
    labels = np.asarray(groups)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(
            f"groups must hold one label per row, got shape {labels.shape}. Pass the "
            "labels themselves, and combine several columns of labels into one."
        )
    return labels


def encode_labels(labels: np.ndarray) -> tuple[np.ndarray, Indices]:
    """Return the sorted distinct labels, and each row's position among them."""
    if labels.dtype.kind != "O":
        _refuse_missing(labels, labels != labels)
        return np.unique(labels, return_inverse=True)
    try:
        distinct = set(labels)
    except TypeError as error:
        raise TypeError(
            f"groups must hold labels such as numbers or strings ({error})."
        ) from error
    if any(map(_is_missing, distinct)):
        _refuse_missing(labels, np.fromiter(map(_is_missing, labels), dtype=bool))
    try:
        ordered = sorted(distinct)
    except TypeError as error:
        kinds = " and ".join(sorted({type(label).__name__ for label in distinct}))
        raise TypeError(
            f"groups mixes labels of type {kinds}, which cannot be sorted. "
            "Convert them to one type, such as str."
        ) from error
    position = {label: index for index, label in enumerate(ordered)}
    codes = np.fromiter(map(position.__getitem__, labels), np.intp, len(labels))
    if len(set(map(type, ordered))) == 1 and isinstance(ordered[0], int | float):
        return np.array(ordered), codes
    return as_labels(ordered), codes


def _refuse_missing(labels: np.ndarray, missing: np.ndarray) -> None:
    if missing.any():
        row = int(np.argmax(missing))
        raise ValueError(
            f"groups has a missing label ({labels[row]}), first in row {row}. "
            "Give such rows a label or drop them."
        )


def check_length(name: str, length: int, n_rows: int, reference: str = "X") -> None:
    """Refuse an array that does not have one entry per row."""
    if length != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: {name} has {length:,} rows and "
            f"{reference} has {n_rows:,}. Give one entry per row of {reference}."
        )


def check_positions(rows: Any, n_rows: int) -> Indices:
    """Return row positions, from positions, a mask, or None for all."""
    if rows is None:
        return np.arange(n_rows)
    chosen = np.atleast_1d(rows)
    if chosen.dtype.kind == "b" and chosen.ndim == 1:
        check_length("rows", len(chosen), n_rows)
        return np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"rows must be integer positions or a mask, got rows={rows!r}.")
    if (outside := chosen[(chosen < -n_rows) | (chosen >= n_rows)]).size:
        raise ValueError(
            f"rows holds {outside[0]}, but X has {n_rows:,} rows. Give positions from "
            f"0 to {n_rows - 1}."
        )
    return chosen.astype(np.intp) % n_rows
