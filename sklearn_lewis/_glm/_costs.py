"""Choose by their costs how a table is read, and which Hessian it gets."""

from dataclasses import replace

from .._linalg import Columns, is_mostly_zeros, sparse_chunk_rows, split_columns
from .._objective import SmoothLoss
from .._rows import Rows, Table, block_size
from ._passes import prediction_pairs

# The most floats in a dense chunk, the floats that a row needs for the loss of each
# prediction, and the fewest rows in a chunk.
_CHUNK_FLOATS, _FLOATS_PER_PREDICTION, _FEWEST_CHUNK_ROWS = 1_200_000, 6, 1024

# The BLAS operations that take as long as one entry of a product with the table.
_BLAS_SPEED = 20

# The time allowed to form and factor Gram matrices: the larger of a number of entries
# of a product with the table, and a number of whole products.
_CHEAP_WORK, _PRODUCTS_PER_FACTOR = 1.5e7, 60
_MOST_GRAM_FLOATS = 5e7

_SMALL_WORK = 2e6  # The BLAS operations that take as long as a step's Python calls.

# The most fits that share a read, without Gram matrices and with them, and the most
# floats in those matrices.
_FEW_FITS, _MANY_FITS, _HELD_FLOATS = 5, 40, 4e6

_SHORT_ROW = 6  # The most entries in a sparse row whose pairs are cheap to form.

# The sample that gives a dense table its Hessian: its share of the rows, its fewest and
# most rows per unknown, and the largest share at which it is worth drawing.
_SAMPLE_SHARE, _ROWS_PER_UNKNOWN, _LARGEST_SHARE = 1 / 12, (50, 1000), 1 / 6


def rows_and_columns(
    table: Table, n_predictions: int, *, has_folds: bool
) -> tuple[Rows, Columns | None]:
    """Return the rows of ``X`` alone, and which columns are sparse if most are."""
    rows = replace(table, sample_weight=None, codes=None, group_labels=None).rows()
    if is_mostly_zeros(rows):
        chunked = rows.in_sparse_chunks(sparse_chunk_rows(rows))
        if columns := split_columns(
            chunked, table.X.shape[1], by_unit=False, is_quick=True
        ):
            return chunked, columns
    n_fits = _FEW_FITS if has_folds else 1  # More of them only pass through the cache.
    return rows.in_chunks_of(chunk_rows(table, n_fits * n_predictions)), None


def chunk_rows(table: Table, n_predictions: int) -> int:
    n_floats = table.X.shape[1] + _FLOATS_PER_PREDICTION * n_predictions
    most = max(_CHUNK_FLOATS // n_floats, _FEWEST_CHUNK_ROWS)
    return min(block_size(table.n_rows, 8), most)


def suits_factoring(table: Table, columns: Columns | None, loss: SmoothLoss) -> bool:
    """Say whether Gram matrices cost less than the products of conjugate gradients."""
    n_rows, width = table.X.shape
    n_entries, n_crossed = n_rows * width, 0
    forming = n_entries * width / _BLAS_SPEED
    if columns is not None:
        n_entries, width = int(columns.counts.sum()), columns.corner_size
        forming = columns.counts[columns.sparse].sum() / n_rows * n_entries
        forming += n_rows * len(columns.dense) ** 2 / _BLAS_SPEED
        n_crossed = columns.n_levels * width
        n_crossed = n_crossed if columns.is_cross_dense else min(n_crossed, n_entries)
    factoring = (width**3 / 3 + n_crossed * width) / _BLAS_SPEED
    n_grams, count = len(prediction_pairs(loss)), loss.n_predictions
    allowed = max(_CHEAP_WORK, _PRODUCTS_PER_FACTOR * n_entries * count)
    is_quick = n_grams * forming + count * factoring <= allowed
    return is_quick and n_grams * (width**2 + n_crossed) <= _MOST_GRAM_FLOATS


def fits_at_once(table: Table, columns: Columns | None, loss: SmoothLoss) -> int:
    """Return how many fits may share a read, since each holds its Hessian."""
    width, n_grams = table.X.shape[1], len(prediction_pairs(loss))
    if not suits_factoring(table, columns, loss):  # Each holds numbers for each row.
        return max(_FEW_FITS // loss.n_predictions, 1)
    n_floats = n_grams * width * (columns.corner_size + 1 if columns else width)
    return int(max(min(_MANY_FITS // loss.n_predictions, _HELD_FLOATS // n_floats), 1))


def is_small(table: Table, loss: SmoothLoss) -> bool:
    n_rows, width = table.X.shape
    return (n_rows + width) * (width * loss.n_predictions) ** 2 <= _SMALL_WORK


def are_crossed_categories(table: Table, columns: Columns, loss: SmoothLoss) -> bool:
    """Say whether most rows have a level, and sparse Gram matrices hold few numbers."""
    shares = columns.counts[columns.sparse] / table.n_rows
    n_beside_dense = len(columns.dense) * len(columns.sparse) / table.n_rows
    n_floats = len(prediction_pairs(loss)) * (shares.sum() ** 2 + n_beside_dense)
    return shares[: columns.n_levels].sum() >= 1 / 2 and n_floats <= _SHORT_ROW**2


def gives_curvature(n_sampled: int, n_rows: int, n_unknowns: int) -> bool:
    """Say whether a sample has enough rows for a Hessian, and few enough to pay."""
    return _ROWS_PER_UNKNOWN[0] * n_unknowns <= n_sampled <= _LARGEST_SHARE * n_rows


def curvature_sample_size(n_rows: int, n_unknowns: int) -> int:
    fewest, most = (n_unknowns * count for count in _ROWS_PER_UNKNOWN)
    return min(max(int(_SAMPLE_SHARE * n_rows), fewest), most)
