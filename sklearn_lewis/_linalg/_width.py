"""The limit on the width of a table, which keeps dense square matrices in memory."""

# Solvers hold a few square matrices of this size: 10,000 features, 1 and y.
MOST_DENSE_COLUMNS = 10_002


class TooWideError(ValueError):
    """The rows need a dense square matrix that is too large."""


def check_dense_width(n_columns: int, n_levels: int = 0) -> None:
    """Refuse, before it is allocated, a Gram matrix too large to factor."""
    if n_columns > MOST_DENSE_COLUMNS:
        beside = f", beside {n_levels:,} levels of one category" * (n_levels > 1)
        raise TooWideError(
            f"This takes a dense matrix of {n_columns:,} columns{beside}, and at most "
            "10,000 are supported. Only the levels of the largest category do not "
            "count, in lewis_weights and the estimators. Select or combine columns of "
            "X first, for example with OneHotEncoder's min_frequency."
        )
