"""What `GLMRegressor` and `GLMClassifier` share: their solver, and its warnings."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import CoefNamesMixin, stacked_coefficients
from .._callbacks import CallbackMixin, fit_progress
from .._glm import SmoothFit, fit_smooth
from .._input import (
    Data,
    check_count,
    check_features,
    check_flag,
    check_tol,
    describe_features,
)
from .._objective import (
    Extent,
    Penalty,
    SmoothLoss,
)
from .._rows import Chunk, borrowed_threads
from .._state import check_coefficients, store_fit
from .._types import Matrix, Values
from .._warnings import warn_unconverged


class BaseGLM(CoefNamesMixin, CallbackMixin, BaseEstimator):
    """An estimator that minimises a smooth loss plus an elastic net."""

    fit_intercept: bool
    tol: float
    max_iter: int

    def _check_solver(self) -> tuple[bool, float, int]:
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        return intercept, check_tol(self.tol), check_count(self.max_iter, "max_iter")

    def _coefficients(self, coef: Matrix, data: Data) -> dict[str, Any]:
        """Return the attributes that hold a solver's coefficients."""
        raise NotImplementedError

    def _iterations(self, n_iter: int) -> Any:
        """Return `n_iter_`, in the shape that scikit-learn's peer gives it."""
        return n_iter

    def _fit(
        self,
        given: tuple[Any, Any, Any],
        data: Data,
        loss: SmoothLoss,
        penalty: Penalty,
    ) -> Self:
        """Fit ``data``. ``given`` is the caller's ``X``, ``y`` and weights."""
        features = describe_features(given[0], data)

        def attributes(coef: Matrix) -> dict[str, Any]:
            return self._coefficients(coef, data) | features

        penalty = penalty.beside_sum(Extent.of(data))
        with fit_progress(self, *given, None) as progress:
            progress.quantity, progress.attributes = "estimated excess", attributes
            fit = fit_smooth(data, loss, penalty, *self._check_solver(), progress)
            check_coefficients(fit.coef)
            if not progress.was_stopped:
                self._warn_if_short(fit, penalty)
            store_fit(
                self,
                attributes(fit.coef),
                n_iter_=self._iterations(fit.n_iter),
                excess_loss_=fit.excess,
            )
        return self

    def _warn_if_short(self, fit: SmoothFit, penalty: Penalty) -> None:
        name = type(self).__name__
        if fit.is_separated and not (penalty.l1 or penalty.l2):
            cure = "a finite C" if hasattr(self, "C") else "an alpha above 0"
            warn_unconverged(
                f"A plane separates the classes, so {name} has no finite best fit, and "
                f"its coefficients show only a direction. Give {cure}."
            )
        elif not fit.converged:
            advice = (
                "Raise max_iter" if fit.n_iter == self.max_iter else "Centre X and y"
            )
            warn_unconverged(
                f"{name} reached an estimated excess of {fit.excess:.1e} after "
                f"{fit.n_iter} iterations, above tol={self.tol:g}. {advice}, or raise "
                "tol."
            )

    def _linear_prediction(self, X: Any, offset: Any = None) -> tuple[Data, Values]:
        """Return the checked rows, and a number for each or a row for each class."""
        check_is_fitted(self)
        data = check_features(self, X, offset=offset)
        coef = stacked_coefficients(self, data)
        coef = coef.ravel() if coef.size == len(coef) else coef

        def on_chunk(chunk: Chunk, offset: Any = None) -> Matrix:
            product = Chunk(chunk.X).times(coef[:-1]) + coef[-1]
            return product if offset is None else product + offset

        given = [] if data.offset is None else [data.offset]
        with borrowed_threads():
            width = coef.shape[1] if coef.ndim == 2 else None
            return data, data.rows().map(on_chunk, *given, width=width)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
