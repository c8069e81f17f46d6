"""Make ``set_output`` work partition by partition on Dask input."""

import functools
from typing import Any, TypeVar

import numpy as np
import sklearn

from .._rows import is_dask
from ._frames import is_frame
from ._partitions import partitions

Transformer = TypeVar("Transformer")


def with_lazy_frames(cls: Transformer) -> Transformer:
    """Decorate a transformer, whose result scikit-learn would compute and relabel."""
    eager, fit_transform = cls.transform, cls.fit_transform  # type: ignore[attr-defined]

    @functools.wraps(eager)
    def transform(self: Any, X: Any) -> Any:
        own = getattr(self, "_sklearn_output_config", {})
        library = own.get("transform", sklearn.get_config()["transform_output"])
        if library == "default" or not is_dask(X):
            return eager(self, X)
        values, names = eager.__wrapped__(self, X), list(self.get_feature_names_out())
        if library == "pandas":
            return _lazy_frame(values, names, X)
        import polars  # Dask has no frames of this kind.

        return polars.DataFrame(values.compute(), names, orient="row")

    # `fit_transform` ends in `transform`, so it needs no wrapping of its own.
    cls.transform, cls.fit_transform = transform, fit_transform.__wrapped__  # type: ignore[attr-defined]
    return cls


def _lazy_frame(values: Any, names: list[str], X: Any) -> Any:
    import dask
    import dask.dataframe as dd
    import pandas as pd

    if not is_frame(X):
        return dd.from_dask_array(values, names)

    def labelled(block: Any, partition: Any) -> Any:
        return pd.DataFrame(block, partition.index, names)

    meta = labelled(np.empty((0, len(names))), dd.utils.make_meta(X))
    parts = map(dask.delayed(labelled), partitions(values), partitions(X))
    return dd.from_delayed(
        list(parts), meta, X.divisions if X.known_divisions else None
    )
