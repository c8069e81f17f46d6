"""Turn containers in memory into checked arrays, without copying where possible."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from .._types import FEWEST_SPARSE_COLUMNS, Vector
from ._categories import ONLY_NUMBERS, DummyRule
from ._frames import (
    Entries,
    FrameReader,
    UnpreparedError,
    first_text,
    is_frame,
    is_series,
    not_numeric,
    objects_as_floats,
    series_values,
)

# The fewest cells, and the largest share of nonzeros, of a frame that is read as
# sparse.
_LARGE_FRAME = 500_000
_SPARSE_SHARE = 1 / 8

_LOST_TYPES = (
    " If a step of a Pipeline has turned a frame into this array, keep the categories "
    'with set_output(transform="pandas") on that step.'
)


class SeveralTargetsError(ValueError):
    """``y`` has several columns."""


class Features(NamedTuple):
    """A finite array, or a CSR matrix of floats with no repeated entry."""

    X: Any
    precision: Vector  # The machine epsilon of each column.
    header: list[Any] | None = None  # The names of a frame's own columns.
    dummies: DummyRule = ONLY_NUMBERS  # The dummies made of its categories.

    @property
    def names(self) -> list[Any] | None:
        return self.header and self.dummies.coef_names(self.header)

    def widened(self, whole: DummyRule) -> "Features":
        """Add empty columns, for the levels of other parts of the table."""
        if whole.levels == self.dummies.levels:
            return self
        places = self.dummies.places_in(whole, self.X.shape[1])
        X = sparse.csr_array(self.X)
        width = X.shape[1] + whole.n_added - self.dummies.n_added
        indices = places.astype(X.indices.dtype)[X.indices]
        wide = sparse.csr_array((X.data, indices, X.indptr), (X.shape[0], width))
        precision = np.full(width, _precision(wide.dtype))
        precision[places] = self.precision
        is_dense = _is_quicker_dense(wide.nnz, *wide.shape)
        X = wide.toarray() if is_dense else wide.sorted_indices()
        return Features(X, precision, self.header, whole)


def as_matrix(
    X: Any, name: str = "X", min_rows: int = 1, dummies: DummyRule = ONLY_NUMBERS
) -> Features:
    """Check rows in any container. ``dummies`` expands the categories of a frame."""
    header, precision, fitted = None, None, ONLY_NUMBERS
    if is_frame(X):
        frame = FrameReader(X, name, dummies)
        header, fitted = frame.names, frame.fitted_rule()
        if fitted.levels:
            X, precision = _joined_entries(list(frame.entries()), X.shape[0])
        else:
            X, precision = _frame_values(frame, X.shape)
    elif dummies.levels and not dummies.follows_types:
        raise ValueError(
            f"The fit had category columns, so {name} must be a data frame too, got a "
            f"{type(X).__name__}."
        )
    elif not sparse.issparse(X):
        X = _plain_values(X, name)
    is_plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "biuf"
    if not (is_plain and X.size and len(X) >= min_rows):  # It would slow a small fit.
        X = check_array(
            X,
            accept_sparse="csr",
            dtype="numeric",
            ensure_all_finite=False,
            ensure_min_samples=min_rows,
            input_name=name,
        )
    if sparse.issparse(X) and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()  # In their own type, as `toarray` adds them.
    is_float = X.dtype.kind == "f"
    if (is_float and X.dtype.itemsize > 8) or (sparse.issparse(X) and not is_float):
        X = X.astype(np.float64)
    if precision is None:
        precision = np.full(X.shape[1], _precision(X.dtype))
    found = Features(X, precision, header, fitted)
    _check_finite(X, name, lambda: found.names)
    return found


def _is_quicker_dense(n_entries: int, n_rows: int, width: int) -> bool:
    is_full = n_entries > 2 * _SPARSE_SHARE * n_rows * width
    return is_full or width < FEWEST_SPARSE_COLUMNS


def as_raw_rows(X: Any) -> Any:
    """Return rows for a Pipeline's first step, which may take text or NaN."""
    if is_frame(X) or is_series(X):
        return X
    if sparse.issparse(X):
        return X.tocsr()
    refuse_masked(X, "X")
    if isinstance(X, list | tuple):
        # NumPy would turn numbers beside text into text, and refuse uneven rows.
        rows = np.array(X, dtype=object)
        are_numbers = all(isinstance(entry, Number) for entry in rows.flat)
        return np.array(X) if are_numbers else rows
    if not (rows := np.asarray(X)).ndim:
        raise ValueError(f"X must have one entry per row, got X={X!r}.")
    return rows


def _precision(dtype: np.dtype) -> float:
    is_coarse = dtype.kind == "f" and dtype.itemsize < 8
    return float(np.finfo(dtype if is_coarse else np.float64).eps)


def _frame_values(
    frame: FrameReader, shape: tuple[int, int]
) -> tuple[Any, Vector | None]:
    if (block := frame.block()) is not None:
        return block, None
    if shape[0] * shape[1] >= _LARGE_FRAME and (found := _sparse_values(frame, shape)):
        return found
    values, precision = np.empty(shape, order="F"), np.empty(shape[1])
    for position, column in enumerate(frame.columns()):
        values[:, position], precision[position] = column, _precision(column.dtype)
    return values, precision


def _sparse_values(
    frame: FrameReader, shape: tuple[int, int]
) -> tuple[Any, Vector] | None:
    """Read a frame of dummies with no dense copy. Give up if it has many entries."""
    columns, n_entries = [], 0
    for column in frame.entries():
        columns.append(column)
        n_entries += len(column.rows)
        if n_entries > _SPARSE_SHARE * shape[0] * shape[1]:
            return None
    return _joined_entries(columns, shape[0])


def _joined_entries(columns: list[Entries], n_rows: int) -> tuple[Any, Vector]:
    """Return these columns as an array or as CSR, and the machine epsilon of each."""
    rows, values, within, widths = zip(*columns, strict=True)
    *firsts, width = np.cumsum([0, *widths]).tolist()
    if not width:
        raise ValueError(
            "X has no column but categories of one level, which is dropped."
        )
    n_entries = sum(map(len, rows))
    precision = np.repeat([_precision(column.dtype) for column in values], widths)
    places = [
        np.broadcast_to(first + place, len(own))
        for first, place, own in zip(firsts, within, rows, strict=True)
    ]
    if _is_quicker_dense(n_entries, n_rows, width):
        cells = np.zeros(n_rows * width)
        for own, place, value in zip(rows, places, values, strict=True):
            cells[place.astype(np.intp) * n_rows + own] = value
        return cells.reshape(n_rows, width, order="F"), precision
    index = np.int32 if max(n_entries, n_rows, width) < 2**31 else np.int64
    data = np.concatenate(values, dtype=np.float64, casting="unsafe")
    at = tuple(np.concatenate(own, dtype=index) for own in (rows, places))
    return sparse.csr_array((data, at), shape=(n_rows, width)), precision


def refuse_masked(data: Any, name: str) -> None:
    """Refuse masked entries, in a list too: NumPy would read what lies beneath."""
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
    if isinstance(data, list | tuple):
        nested = np.ma.MaskedArray | list | tuple
        if any(issubclass(kind, nested) for kind in set(map(type, data))):
            for part in data:
                refuse_masked(part, name)


def _plain_values(data: Any, name: str) -> Any:
    refuse_masked(data, name)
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
            if first_text(column) is not None:
                raise not_numeric(name, position, "str", False, _LOST_TYPES)
    return values


def _check_finite(
    X: Any, name: str, column_names: Callable[[], list[Any] | None] = list
) -> None:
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
        message = f"{name} contains {value}, first in row {row}"
        if columns:
            names = column_names()
            message += f", column {names[columns[0]] if names else columns[0]!r}"
        if name != "X":
            raise ValueError(f"{message}. Drop such rows.")
        fix = "fill them in, for example with sklearn.impute.SimpleImputer"
        if value == "infinity":  # Imputers refuse it.
            fix = "replace such values, for example with numpy.clip"
        raise UnpreparedError(f"{message}. Drop such rows or {fix}.")


def as_vector(data: Any, name: str, *, warn_column: bool = False) -> Vector:
    """Return one finite float64 number per row, from a container in memory."""
    if sparse.issparse(data):
        raise TypeError(f"{name} must be dense. Convert it with {name}.toarray().")
    if is_frame(data):
        values = as_matrix(data, name, min_rows=0).X
        values = values.toarray() if sparse.issparse(values) else values
    else:
        values = _plain_values(series_values(data) if is_series(data) else data, name)
    if values.ndim == 2 and values.shape[1] == 1:
        values = column_or_1d(values, warn=True) if warn_column else values[:, 0]
    if values.ndim != 1:
        has_several = name == "y" and values.ndim > 1
        hint = " For several targets use MultiOutputRegressor." * has_several
        raise (SeveralTargetsError if has_several else ValueError)(
            f"{name} should be a 1d array, with one number per row, got an array of "
            f"shape {values.shape}.{hint}"
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if values.dtype.kind in "USTO":
        if (text := first_text(values)) is not None:
            raise ValueError(f"{name} holds text, such as {str(text)!r}. Give numbers.")
        values = objects_as_floats(values)
    values = np.asarray(values, dtype=np.float64)
    _check_finite(values, name)
    return values


def as_weights(data: Any, name: str = "sample_weight") -> Vector:
    """Return one finite, non-negative weight per row."""
    weights = as_vector(data, name)
    if len(weights) and weights.min() < 0:
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"{name} must not be negative, got {weights[row]:g} in row {row}. "
            "Use 0 to leave a row out."
        )
    return weights


def check_length(name: str, length: int, n_rows: int, reference: str = "X") -> None:
    """Refuse an array that does not have one entry per row."""
    if length != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: {name} has {length:,} rows and "
            f"{reference} has {n_rows:,}. Give one entry per row of {reference}."
        )
