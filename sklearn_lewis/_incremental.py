"""The estimator that fits another on a sample of rows that are read once."""

from typing import Any, Self

from scipy import sparse

from ._input import (
    NO_WEIGHT,
    DummyRule,
    UnpreparedError,
    check_columns,
    check_count,
    check_count_or_auto,
    check_flag,
    copy_for_estimator,
    describe_columns,
    describe_features,
    give_levels,
    make_generator,
    summarise_once,
    with_column_types,
)
from ._linear_model import LpRegressor
from ._meta_estimator import SampleMetaRegressor
from ._sampling import Reducer, Reservoir, warn_of_raised_size
from ._state import store_fit
from ._types import Vector
from ._wrapping import (
    FitArguments,
    adapter_of,
    check_takes_categories,
    check_takes_columns,
    fit_clone,
    fit_steps_on_sample,
    pipeline_steps,
    refuse_resampling,
    refuse_tuning,
    warn_of_target_transformers,
    with_last_step,
)


class IncrementalLewisRegressor(SampleMetaRegressor):
    """Fit a regressor on a Lewis sample of rows that are read only once.

    Each batch is joined to the sample so far, and that is sampled again by the Lewis
    weights of ``[X, 1, y]``. Only one batch and the sample are ever held. Batches may
    come in any order, and be of any size.

    With no second read there are no top-ups. The loss is above the best by about
    ``rank / n_samples``, and by more at a large ``p`` or for a tail quantile. For data
    that can be read again, `LewisRegressor` comes far nearer.

    Parameters
    ----------
    estimator : regressor, default=None
        What to fit; None is an `LpRegressor`. See `LewisRegressor`. It must not tune
        itself. A step of a Pipeline that takes no weights gets kept rows that are drawn
        in proportion to theirs.
    p : float, default=None
        The exponent to sample for. None takes that of the estimator, as in
        `LewisRegressor`.
    n_samples : int or "auto", default="auto"
        The most rows to keep: a count, or 500 per unit of rank. Below the rank it is
        raised to that, with a warning.
    fit_intercept : bool, default=True
        Whether the weights, and the default estimator, allow for a constant term.
    batch_size : int, default=None
        The most rows to take in at once. None is 50,000 to 500,000, by their width.
    random_state : int, RandomState or Generator, default=None
        Seeds the sample, at the first batch.

    Attributes
    ----------
    estimator_ : regressor
        The clone that was fitted on the sample.
    coef_ : ndarray of shape (n_features,)
        The coefficients of `estimator_`, if it has any.
    intercept_ : float
        The intercept of `estimator_`, if it has one.
    n_samples_seen_ : int
        The rows of all batches, those of weight 0 included.
    sample_X_ : ndarray or sparse array of shape (n_sampled, n_features)
        The features of the sample, with a column for each level of a category. They are
        CSR if any batch was sparse.
    sample_y_ : ndarray of shape (n_sampled,)
        Its targets.
    sample_weight_ : ndarray of shape (n_sampled,)
        The weights that `estimator_` was fitted with. A loss that is summed with them
        is unbiased for that of all rows, unless they were scaled down for a stochastic
        gradient method.
    sample_indices_ : ndarray of shape (n_sampled,)
        The sorted positions of its rows, in the order that they were seen.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LewisRegressor : Reads the rows several times, and nearly matches the full fit.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import IncrementalLewisRegressor
    >>> rng = np.random.default_rng(0)
    >>> model = IncrementalLewisRegressor(p=1, n_samples=3000, random_state=0)
    >>> for _ in range(10):
    ...     X = rng.standard_t(3, size=(5000, 2))
    ...     model = model.partial_fit(X, X @ [1, 2] + rng.standard_normal(5000))
    >>> model.n_samples_seen_, model.sample_X_.shape, model.coef_.round(1)
    (50000, (3000, 2), array([1., 2.]))
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        p: float | None = None,
        n_samples: int | str = "auto",
        fit_intercept: bool = True,
        batch_size: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.p = p
        self.n_samples = n_samples
        self.fit_intercept = fit_intercept
        self.batch_size = batch_size
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forget earlier rows, read these in batches, and fit on their sample.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features. Each Dask partition is computed once, and the samples are
            merged on the workers. If ``y`` cannot be cut like ``X`` without knowing the
            sizes of its partitions, those come to the client one by one.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._absorb(X, y, sample_weight, None)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take in more rows, and fit again. A batch that is refused changes nothing.

        Each call fits the estimator, so very small batches are slow.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns of the first batch.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        if not hasattr(self, "_stream"):
            return self._absorb(X, y, sample_weight, None)
        check_columns(self, X)
        return self._absorb(X, y, sample_weight, self._stream)

    def _absorb(self, X: Any, y: Any, weights: Any, stream: Any) -> Self:
        """Continue a stream, which is what the last call stored, or else start one."""
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        template, loss = self._template()
        refuse_tuning(template, "a stream")
        refuse_resampling(template, "a stream")
        n_samples = check_count_or_auto(self.n_samples, "n_samples")
        size = self.batch_size
        size = size if size is None else check_count(size, "batch_size", also="None")
        rng = make_generator(self.random_state)
        seed = stream["seed"] if stream else int(rng.integers(2**62))
        merge = Reducer(loss, intercept, n_samples, seed).merged
        earlier = stream and Reservoir(**stream["sample"])
        dummies = DummyRule(earlier.levels if earlier else None, takes_new_levels=True)
        try:
            sample = summarise_once(
                X, y, weights, size, Reservoir.of, merge, earlier, dummies
            )
        except UnpreparedError as error:
            if self.estimator is not None:
                error.args = (
                    f"{error} Such a step must come before {type(self).__name__}, not "
                    "inside its estimator, since a stream's rows are weighed first.",
                )
            raise
        if not len(sample.y):
            raise ValueError(NO_WEIGHT)

        features = stream["features"] if stream else describe_features(X, sample)
        features.pop("_levels", None)  # They grow, and the estimator has them.
        columns = _stored_columns(stream) if stream else describe_columns(X)
        if n_samples is not None and len(sample.y) > n_samples:
            warn_of_raised_size(n_samples, len(sample.y))
        estimator, used = _fit_sample(template, sample, columns)
        if len(sample.y) < sample.n_seen:
            warn_of_target_transformers(template, type(self).__name__)
        state = {"seed": seed, "features": features, "columns": columns}
        store_fit(
            self,
            features,
            estimator_=estimator,
            n_samples_seen_=sample.n_seen,
            sample_X_=sample.X,
            sample_y_=sample.y,
            sample_weight_=used,
            sample_indices_=sample.positions,
            _stream=state | {"sample": dict(vars(sample))},
        )
        return self


def _fit_sample(
    template: Any, sample: Reservoir, columns: dict[str, Any]
) -> tuple[Any, Vector]:
    """Fit any steps and then the last. Return the whole, and the last one's weights."""
    X, y, last = (
        _rows_for(template, sample, columns),
        sample.y,
        pipeline_steps(template)[1],
    )
    X = fit_steps_on_sample(template, X, y, sample.weights, sample.n_seen)
    check_takes_columns(last, X.shape[1])
    if last is template:
        check_takes_categories(last, sample.dummies, columns.get("names"))
        if adapter_of(last).is_ours:  # The sample may lack some levels.
            give_levels(last, sample.dummies)

    def copies() -> tuple[Any, Vector]:
        return copy_for_estimator(X), y.copy()

    rows = FitArguments(copies, sample.weights, sample.n_seen, sample.precision)
    last, weights = fit_clone(last, rows)
    return with_last_step(template, last), weights


def _rows_for(template: Any, sample: Reservoir, columns: dict[str, Any]) -> Any:
    """Return a copy of the sample, in the form and the types of the first batch."""
    if (
        sparse.issparse(sample.X)
        and type(template) is LpRegressor
        and not sample.levels
    ):
        columns = {}  # It needs no names, and a frame would make the rows dense.
    return with_column_types(sample.X, sample.precision, columns, sample.dummies)


def _stored_columns(stream: dict[str, Any]) -> dict[str, Any]:
    if "columns" in stream:
        return stream["columns"]
    # Version 0.2.0 stored only the names.
    names = stream["features"].get("feature_names_in_")
    return {
        "library": stream["library"],
        "names": None if names is None else list(names),
    }
