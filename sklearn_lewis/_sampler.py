"""The estimator that weighs rows, samples them, and maps them to the Lewis basis."""

import inspect
import traceback
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._callbacks import CallbackMixin, fit_progress, with_callbacks
from ._input import (
    Data,
    SeveralTargetsError,
    check_data,
    check_features,
    check_flag,
    check_n_samples,
    check_p,
    check_weights_options,
    describe_features,
    make_generator,
    take_rows,
    with_lazy_frames,
)
from ._linalg import DenseBasis, Probes, SparseBasis, has_few_rows
from ._objective import LpLoss
from ._rows import Rows, SplitMatrix, borrowed_threads
from ._sampling import (
    SampleOptions,
    positions_and_weights,
    rows_to_weigh,
    warn_if_raised,
    weigh,
)
from ._state import LazyStateMixin, store_fit, weights_attributes
from ._types import Matrix
from ._warnings import warn
from ._weights import (
    CompactBasis,
    Weighing,
    canonical_basis,
    probe_basis,
    score_rows,
    solve_and_warn,
    sum_of_squares,
)

_BASIS_ATTRIBUTES = "components_", "_null_test", "_output_scale"

# What stands between a Pipeline and the ``fit`` of one of its steps.
_PIPELINE_LIBRARIES = "sklearn", "imblearn", "joblib", "sklearn_lewis"


@with_lazy_frames
class LewisWeightSampler(
    LazyStateMixin,
    CallbackMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    BaseEstimator,
):
    """Find the rows that matter to an lp loss, and draw a weighted sample of them.

    By default ``y`` is ignored, which is right for choosing rows to label. **To sample
    for a regression, set** ``use_target=True`` **and** ``fit_intercept=True``: a sample
    that has not seen ``y`` can be no better than a uniform one. To rank rows, see
    :ref:`influential-rows`.

    `transform` **keeps every row**, as a Pipeline needs; `resample` returns the
    sample. To sample inside a Pipeline, make `LewisRegressor` or `LewisClassifier` its
    last step.

    Parameters
    ----------
    p : float, default=2.0
        The exponent of the loss, finite and above 0.
    n_samples : int, float or "auto", default="auto"
        The size of the sample: a count, a fraction, or 500 rows per unit of rank. Below
        the rank it is raised to that, with a warning. With groups it counts groups,
        which are drawn whole, and ``"auto"`` takes at least 50 per unit of rank. With
        ``alpha``, the sum of the weights takes the place of the rank.
    fit_intercept : bool, default=False
        Whether to append a column of ones to ``X``.
    use_target : bool, default=False
        Whether the weights and the sample also come from ``y``, as a last column.
    unit_scale : bool, default=True
        True multiplies the output of `transform` by one number, so that its entries
        have a mean square of 1 on the rows of `fit`, weighted by their sample weights.
        A penalised step after it then works as it does after ``StandardScaler``. False
        or None gives the Lewis basis itself, whose entries are tiny on tall data.
    tol : float, default=1e-8
        The relative error of each weight that is to be certified.
    solver : {"auto", "newton", "fixed_point", "cohen_peng", "sketch"}, default="auto"
        See `lewis_weights`. ``"sketch"`` estimates the weights of
        :ref:`wide matrices <wide-matrices>`.
    max_iter : int, default=None
        The most passes over the rows; see `lewis_weights`.
    random_state : int, RandomState or Generator, default=None
        Seeds the sample, and a sketch. No other weights depend on it.
    verbose : int, default=0
        Above 0, print the error bound after each pass.
    alpha : float, default=0.0
        Above 0, gives ridge Lewis weights; see `lewis_weights`. The intercept and the
        target are not penalised.
    n_probes : int or "auto", default="auto"
        The number of random directions of a sketch; see `lewis_weights`.

    Attributes
    ----------
    weights_ : ndarray of shape (n_rows,) or (n_groups,)
        The Lewis weights. They sum to `rank_`, or with ``alpha`` to less.
    sensitivity_bounds_ : ndarray of shape (n_rows, 2) or (n_groups, 2)
        A lower and an upper bound on each lp sensitivity.
    error_bound_ : float
        A proven bound on the relative error of every weight. ``inf`` for a sketch.
    n_iter_ : int
        The passes that the weights took.
    rank_ : int
        The numerical rank of the matrix that was weighed. For a sketch, the sum of the
        weights, rounded up.
    groups_ : ndarray or None
        The sorted distinct labels, in the order of `weights_`.
    sample_indices_ : ndarray of shape (n_sampled,)
        The sorted, distinct positions of the sampled rows.
    sample_weight_ : ndarray of shape (n_sampled,)
        Each one's sample weight over its inclusion probability. A loss that is summed
        with these weights is unbiased for the loss of all rows.
    components_ : ndarray of shape (n_components, n_features + fit_intercept)
        The Lewis basis, with ``n_features_in_ + fit_intercept`` components:
        `transform` is ``[X, 1] @ components_.T``. It includes the number of
        ``unit_scale``, and never involves ``y``. For rows that are mostly zeros, or
        far fewer than the columns, it is formed when first used, up to 10,000
        components. A sketch has one component for each probe.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    lewis_weights : The weights alone.
    LewisRegressor : Samples and fits in one step.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LewisWeightSampler
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(3, size=(5000, 4))
    >>> y = X.sum(axis=1) + rng.standard_normal(5000)
    >>> sampler = LewisWeightSampler(
    ...     p=4, n_samples=200, fit_intercept=True, use_target=True, random_state=0
    ... ).fit(X, y)
    >>> X_sample, y_sample, weight = sampler.resample(X, y)
    >>> X_sample.shape
    (200, 4)
    """

    _compact: dict[str, Any] | None = None  # The basis, for sparse or few rows.
    _output_scale = 1.0  # What `unit_scale` has multiplied the basis by.

    def __init__(
        self,
        p: float = 2.0,
        *,
        n_samples: int | float | str = "auto",
        fit_intercept: bool = False,
        use_target: bool = False,
        unit_scale: bool = True,
        tol: float = 1e-8,
        solver: str = "auto",
        max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        alpha: float = 0.0,
        n_probes: int | str = "auto",
    ) -> None:
        self.p = p
        self.n_samples = n_samples
        self.fit_intercept = fit_intercept
        self.use_target = use_target
        self.unit_scale = unit_scale
        self.tol = tol
        self.solver = solver
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.alpha = alpha
        self.n_probes = n_probes

    @with_callbacks
    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Compute the weights and the basis, and draw the sample.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample.
        y : array-like of shape (n_rows,), default=None
            The target. Ignored unless ``use_target=True``.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.
        groups : array-like of shape (n_rows,), default=None
            A label per row. Groups get one weight each and are drawn whole. See
            :ref:`groups-in-a-search`.

        Returns
        -------
        self
            The fitted estimator.
        """
        p, n_samples = check_p(self.p), check_n_samples(self.n_samples)
        rng = make_generator(self.random_state)
        solver = check_weights_options(
            p, self.tol, self.solver, self.max_iter, self.alpha, self.n_probes, rng
        )
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        target = check_flag(self.use_target, "use_target")
        options = SampleOptions(LpLoss(p), intercept, target, n_samples, solver, rng)
        is_scaled = check_flag(self.unit_scale, "unit_scale")
        data = _check_data(X, y if target else None, sample_weight, groups, target)

        with (
            fit_progress(self, X, y, sample_weight, groups) as progress,
            borrowed_threads(),
        ):
            weighed, guess = rows_to_weigh(data, options), None
            # The basis never involves y, and cannot be derived from one that does.
            if target:
                rows = weighed.without_target()
                solution = solve_and_warn(rows, p, solver)
                guess = solution.iterate.log_q
            importance = weigh(data, options, progress, weighed, guess)
            if not target:
                rows, solution = weighed, importance.solution
            warn_if_raised(
                n_samples, importance.size, importance.rank, data, solver.alpha
            )
            positions, weights = positions_and_weights(
                importance.draw(importance.size, rng), data
            )
            basis = _basis_attributes(rows, solution.iterate, solver.alpha)
            if is_scaled:
                basis = _with_unit_scale(basis, solution.iterate, data, intercept)
            found = (
                describe_features(X, data),
                weights_attributes(importance),
                {"sample_indices_": positions, "sample_weight_": weights},
            )
            seen = {"_p": p, "_n_rows": data.n_rows, "_checksums": data.checksums}
            store_fit(self, *found, seen, basis, outdated=_BASIS_ATTRIBUTES)
        if n_samples is not None and _is_feeding_a_step(self):
            warn(
                f"n_samples={self.n_samples} has no effect on the next step, because "
                "transform keeps every row. To fit on a sample, end the Pipeline with "
                "LewisRegressor(estimator, n_samples=...) or LewisClassifier instead."
            )
        return self

    def resample(self, *arrays: Any) -> tuple[Any, ...]:
        """Return the sampled rows of each array, and then their weights.

        Fit with those weights: without them the sample is biased toward extreme rows.

        Parameters
        ----------
        *arrays : array-likes
            Each with one entry per row of the ``X`` that was fitted.

        Returns
        -------
        tuple
            The sample of each array, in the container it came in and with its labels,
            and then a copy of `sample_weight_`. Samples of Dask collections are
            computed, and come as pandas or NumPy objects.
        """
        check_is_fitted(self)
        checksums = getattr(self, "_checksums", {})  # Version 0.1.0 stored none.
        samples = take_rows(arrays, self.sample_indices_, self._n_rows, checksums)
        return (*samples, self.sample_weight_.copy())

    def transform(self, X: Any) -> Any:
        """Express every row in the Lewis basis.

        With ``unit_scale=False`` and no groups, sample weights or target, the rows that
        were fitted have ``norm(transform(X), axis=1) ** p == weights_``. The result is
        dense, and is refused above 10,000 columns. A sampler with a sketch has no such
        limit, since it projects the rows on its probes.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_components)
            The rows in the basis. For Dask input a lazy Dask array, or a lazy Dask
            frame if the output is set to pandas.
        """
        data, rows = self._read(X)
        # The output often spans a constant, or has dependent columns. The errors of a
        # plain product follow the features, and a later fit would take them for one.
        basis = SplitMatrix.of(np.ascontiguousarray(self._components().T))
        with borrowed_threads():
            Y = rows.map(
                lambda chunk: basis.after(chunk.matrix()), width=basis.whole.shape[1]
            )
        return data.partitioned(Y)

    def score_samples(self, X: Any) -> Any:
        """Return the weight that each row, seen or new, has under the fitted basis.

        **Higher means more influential**, which is the opposite of scikit-learn's
        outlier detectors.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Scores from 0 to 1. With no ``alpha``, a row outside the fitted row space
            scores 1; a sketch has :ref:`one exception <wide-limits>`. A lazy Dask
            array for Dask input.
        """
        data, rows = self._read(X)
        with borrowed_threads():
            if self._compact is None:
                basis = np.divide(self.components_.T, self._output_scale, order="C")
                scores = score_rows(rows, basis, self._null_test, self._p)
            else:
                scores = CompactBasis.restored(self._compact).score(rows, self._p)
        return data.partitioned(scores)

    def _read(self, X: Any) -> tuple[Data, Rows]:
        check_is_fitted(self)
        scales = self._null_test if self._compact is None else self._compact["scales"]
        data = check_features(self, X)
        return data, data.rows(intercept=len(scales) > data.X.shape[1])

    @property
    def _n_features_out(self) -> int:
        return len(
            self.components_ if self._compact is None else self._compact["scales"]
        )

    def _components(self) -> Matrix:
        """Return `components_`, which a compact basis gives when first needed."""
        if "components_" not in vars(self) and self._compact is not None:
            square = CompactBasis.restored(self._compact).square()
            self.components_ = self._output_scale * square.T
        return self.components_

    def __getattr__(self, name: str) -> Any:
        if name != "components_" or self._compact is None:
            return super().__getattribute__(name)
        try:
            return self._components()
        except ValueError as error:
            raise AttributeError(str(error)) from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of earlier versions may lack these, or have None for False.
        if state.get("unit_scale") is None:
            state = state | {"unit_scale": False}
        super().__setstate__({"alpha": 0.0, "n_probes": "auto"} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = self.use_target is True
        return tags


def _basis_attributes(rows: Rows, found: Weighing, alpha: float) -> dict[str, Any]:
    basis, log_scale = found.basis, found.log_scale
    if isinstance(basis, SparseBasis):
        return {"_compact": CompactBasis.of(rows, basis, log_scale, alpha).stored()}
    if isinstance(basis, Probes):
        matrix, null_test = probe_basis(rows, basis, log_scale)
        return {"components_": matrix.T, "_null_test": null_test, "_compact": None}
    assert isinstance(basis, DenseBasis)
    if basis.rank and not alpha and has_few_rows(rows, rows.layout.n_columns):
        return {"_compact": CompactBasis.of_few_rows(rows, basis, log_scale).stored()}
    matrix, null_test = canonical_basis(rows, basis, log_scale)
    return {"components_": matrix.T, "_null_test": null_test, "_compact": None}


def _with_unit_scale(
    basis: dict[str, Any], found: Weighing, data: Data, intercept: bool
) -> dict[str, Any]:
    """Return the attributes of the basis, scaled to an output of mean square 1."""
    data, compact = data.with_max_weight_one(), basis["_compact"]
    rows = replace(data, codes=None, group_labels=None).rows(2, intercept=intercept)
    if data.sample_weight is None and found.error_bound < np.inf:  # Spares a pass.
        total = found.sum_of_squares()
    elif compact is None:
        total = sum_of_squares(rows, np.ascontiguousarray(basis["components_"].T))
    else:
        total = CompactBasis.restored(compact).sum_of_squares(rows)
    width = len(basis["components_"] if compact is None else compact["scales"])
    n_entries = data.total_weight("sum") * width
    scale = float(np.sqrt(n_entries / total)) if total else 1.0
    scaled = basis | {"_output_scale": scale}
    if "components_" in basis:  # A compact basis is scaled when it is expanded.
        scaled["components_"] = scale * basis["components_"]
    return scaled


def _check_data(X: Any, y: Any, weights: Any, groups: Any, needs_y: bool) -> Data:
    try:
        return check_data(X, y, weights, groups, needs_y=needs_y)
    except SeveralTargetsError as error:
        raise ValueError(
            "y should be a 1d array, since use_target=True takes one target. For a "
            "sample that suits several, append them to X as columns and leave "
            "use_target=False."
        ) from error


def _is_feeding_a_step(sampler: Any) -> bool:
    """Say from the call stack whether a Pipeline is fitting the sampler as a step.

    With the user's own code in between, the sampler is a tool of that code and no step.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "")
        if module.endswith("learn.pipeline") and frame.f_code.co_name == "_fit":
            return True
        is_library = module.split(".")[0] in _PIPELINE_LIBRARIES
        # Reading a frame's variables keeps them alive, so only a subclass's are read.
        is_fit = frame.f_code.co_name in ("fit", "fit_transform")
        if not (is_library or (is_fit and frame.f_locals.get("self") is sampler)):
            return False
    return False
