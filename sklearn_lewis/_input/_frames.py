"""Read the data frames of any library, through narwhals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import (
    is_dask_dataframe,
    is_into_dataframe,
    is_into_series,
    is_pandas_like_dataframe,
)
from scipy import sparse

from .._rows import is_dask
from .._types import Indices
from ._categories import Coded, DummyRule


class UnpreparedError(ValueError):
    """A value of ``X`` that an earlier step of a Pipeline could have mended."""


def _is_plain(data: Any) -> bool:
    """Say that this is no frame, far sooner than narwhals would."""
    return data is None or type(data) is np.ndarray or sparse.issparse(data)


def unwrap(data: Any, name: str) -> Any:
    """Return the container to read, and refuse one that cannot be read in parts."""
    if _is_plain(data):
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "pandas" and hasattr(data, "iloc"):
        return _in_native_byte_order(data)
    if library == "xarray" and hasattr(data, "dtype") and is_dask(data):
        return data.data
    if library == "pyarrow" and hasattr(data, "column_names"):
        import pyarrow

        return pyarrow.table(data)  # A record batch becomes a table, with no copy.
    if is_dask(data):
        if not hasattr(data, "ndim") or library == "xarray":
            raise TypeError(
                f"{name} must be a Dask array or data frame, got a "
                f"{type(data).__name__}. Convert it to one, or compute it."
            )
    elif not (is_frame(data) or is_series(data)) and isinstance(
        nw.from_native(data, pass_through=True), nw.LazyFrame
    ):
        raise TypeError(
            f"{name} is a lazy {library} frame. Run its query and pass the result, "
            f"as with {name}.collect() in polars."
        )
    return data


def _in_native_byte_order(data: Any) -> Any:
    """Convert big-endian pandas columns, as from FITS files, which it cannot index."""
    if data.ndim == 1:
        is_swapped = _is_swapped(data.dtype)
        return data.astype(data.dtype.newbyteorder("=")) if is_swapped else data
    dtypes = data.dtypes.tolist()
    if swapped := [j for j, dtype in enumerate(dtypes) if _is_swapped(dtype)]:
        data = data.copy(deep=False)
    for position in swapped:
        data.isetitem(position, _in_native_byte_order(data.iloc[:, position]))
    return data


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def is_frame(data: Any) -> bool:
    """Say whether this is a data frame, in memory or of Dask."""
    return not _is_plain(data) and (is_into_dataframe(data) or is_dask_dataframe(data))


def is_series(data: Any) -> bool:
    """Say whether this is a column of a data frame in memory."""
    return not _is_plain(data) and is_into_series(data)


def _with_distinct_names(frame: Any) -> tuple[nw.DataFrame[Any], list[Any]]:
    """Return the frame in narwhals, which refuses repeated names, and its own names."""
    if is_pandas_like_dataframe(frame):
        names, frame = list(frame.columns), frame.copy(deep=False)
        frame.columns = list(map(str, range(len(names))))
        return nw.from_native(frame), names
    table = nw.from_native(frame, eager_only=True)
    return table, table.columns


def not_numeric(
    name: str, column: Any, dtype: Any, is_time: bool, remark: str = ""
) -> UnpreparedError:
    """Return the error for a column that holds no numbers. Text gets the remark."""
    if is_time:
        return UnpreparedError(
            f"Column {column!r} of {name} holds dates or times ({dtype}). Convert it "
            "to numbers first, such as days since a start date, or drop it."
        )
    return UnpreparedError(
        f"Column {column!r} of {name} holds text ({dtype}), where numbers are needed. "
        'If these are categories, fit on a frame after .astype("category"), or put a '
        "OneHotEncoder in a Pipeline. If they are misread numbers, convert them."
        + remark
    )


def is_missing(value: Any) -> bool:
    """Say whether this is None, NaN, or another library's missing value."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value.
        return True


def first_text(values: Any) -> str | bytes | None:
    """Return the first of these objects that is text, if any is."""
    return next((value for value in values if isinstance(value, str | bytes)), None)


def objects_as_floats(values: np.ndarray) -> np.ndarray:
    """Convert a vector of Python numbers. Missing ones become NaN."""
    filled = [np.nan if is_missing(value) else value for value in values]
    return np.array(filled, dtype=np.float64)


def series_values(series: Any) -> np.ndarray:
    """Return a column as an array, in its own precision."""
    column = nw.from_native(series, series_only=True)
    if column.dtype in (nw.Decimal, nw.Int128):  # NumPy has neither.
        column = column.cast(nw.Float64)
    return column.to_numpy()


class Entries(NamedTuple):
    """The nonzero numbers that a frame's column gives to one column, or to several."""

    rows: Indices
    values: np.ndarray
    columns: Indices | int = 0  # Counted from its first.
    width: int = 1


class FrameReader:
    """The numbers in a data frame. ``name`` is the argument that it came as."""

    def __init__(self, frame: Any, name: str, rule: DummyRule) -> None:
        self._table, self.names = _with_distinct_names(frame)
        self._name, self._schema, self._rule = name, self._table.schema, rule
        self._column = cache(self._table.get_column)  # Fetching one is slow.
        self._categories: dict[Any, Coded] = {}
        for position, (own, dtype) in enumerate(self._schema.items()):
            key = rule.key(position, self.names[position])
            if rule.applies_to(key, dtype, partial(self._column, own)):
                column = self._column(own)
                self._categories[key] = rule.coded(key, self.names[position], column)

    def fitted_rule(self) -> DummyRule:
        levels = {key: own.levels for key, own in self._categories.items()}
        orders = {key: own.order for key, own in self._categories.items()}
        return replace(self._rule, levels=levels, orders=orders, takes_new_levels=False)

    def block(self) -> Any:
        """Return columns of one type as the matrix that they are, or else None."""
        dtypes = set(getattr(self._table.to_native(), "dtypes", [None]))
        dtype = dtypes.pop() if len(dtypes) == 1 else None
        is_plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        return self._table.to_numpy() if is_plain else None

    def columns(self) -> Iterator[np.ndarray]:
        """Yield each column as real numbers. Missing ones are NaN."""
        for name, key in zip(self.names, self._schema, strict=True):
            yield self._numbers(name, self._column(key))

    def entries(self) -> Iterator[Entries]:
        """Yield those of each column, which for a category are those of its dummies."""
        for position, (name, own) in enumerate(
            zip(self.names, self._schema, strict=True)
        ):
            column = self._column(own)
            array = getattr(column.to_native(), "array", None)
            if coded := self._categories.get(self._rule.key(position, name)):
                first = int(self._rule.drops_first)
                rows = np.flatnonzero(coded.codes >= first)
                columns, width = coded.codes[rows] - first, len(coded.levels[first:])
                yield Entries(rows, np.ones(len(rows), dtype=bool), columns, width)
            elif _is_sparse_numbers(array):  # Narwhals would make it dense.
                yield Entries(array.sp_index.to_int_index().indices, array.sp_values)
            else:
                values = self._numbers(name, column)
                rows = np.flatnonzero(values if values.dtype == bool else values != 0)
                yield Entries(rows, values[rows])

    def _numbers(self, name: Any, column: nw.Series[Any]) -> np.ndarray:
        dtype = self._schema[column.name]
        shown = getattr(column.to_native(), "dtype", dtype)
        is_time = dtype.is_temporal() or str(shown).startswith("period")
        if is_time or dtype == nw.String or dtype.is_nested():
            types = zip(self.names, self._schema.dtypes(), strict=True)
            texts = [other for other, kind in types if kind == nw.String]
            remark = f" The columns of text are {texts[:20]}." * (len(texts) > 1)
            raise not_numeric(self._name, name, shown, is_time, remark)
        values = series_values(column)
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: {name!r} must be real.")
        if values.dtype.kind in "biuf":
            return values
        is_time = values.dtype.kind in "mM"
        if is_time or first_text(values) is not None:
            raise not_numeric(self._name, name, shown, is_time)
        try:
            return objects_as_floats(values)
        except (TypeError, ValueError):
            raise not_numeric(self._name, name, shown, False) from None


def _is_sparse_numbers(array: Any) -> TypeGuard[Any]:
    """Say whether this is a sparse pandas array that leaves out zeros."""
    if not hasattr(array, "sp_values") or array.sp_values.dtype.kind not in "biuf":
        return False
    return not is_missing(array.fill_value) and array.fill_value == 0


def frame_rows(frame: Any, rows: Any) -> Any:
    """Return a copy of some rows of a frame or a series, with their labels."""
    if hasattr(frame, "iloc"):  # Narwhals would refuse repeated names.
        return _in_native_byte_order(frame).iloc[rows].copy()
    return nw.from_native(frame, eager_only=True, allow_series=True)[rows].to_native()


def without_decimals(frame: Any) -> Any:
    """Turn Decimal columns, which scikit-learn cannot multiply, into floats."""
    if nw.Decimal not in _with_distinct_names(frame)[0].schema.dtypes():
        return frame
    table = nw.from_native(frame, eager_only=True)
    keys = [key for key, dtype in table.schema.items() if dtype == nw.Decimal]
    return table.with_columns(table[key].cast(nw.Float64) for key in keys).to_native()


def frame_library(data: Any) -> str | None:
    """Name the library whose frames in memory are like this one, if it is a frame."""
    if not is_frame(data := unwrap(data, "X")):
        return None
    if is_dask(data):
        return "pandas"
    return str(_with_distinct_names(data)[0].implementation.value)
