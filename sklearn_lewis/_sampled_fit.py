"""The ``fit`` that `LewisRegressor` and `LewisClassifier` share."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier

from ._callbacks import CallbackMixin, fit_progress, with_callbacks
from ._input import (
    Data,
    DummyRule,
    check_count_or_auto,
    check_data,
    check_flag,
    check_max_excess,
    check_n_samples,
    check_solver_options,
    describe_features,
    make_generator,
)
from ._meta_estimator import SampleMetaEstimator
from ._objective import Loss, LpLoss
from ._progress import Progress
from ._sampling import (
    Anchor,
    Excess,
    Importance,
    SampledFit,
    SampleOptions,
    fit_by_residuals,
    fit_with_top_ups,
    is_smooth,
    sampling_p,
    warn_if_raised,
    weigh,
)
from ._state import LazyStateMixin, store_fit, weights_attributes
from ._warnings import release_warnings, warn_unconverged
from ._wrapping import (
    CloneLearner,
    FittedClone,
    adapter_of,
    advice_on_loss,
    dummy_rule,
    final_step,
    loss_of,
    warn_of_parts_that_need_all_rows,
)

# A fit with the default size and top-ups warns if its estimated excess is above this.
_POOR_EXCESS = 1e-3


@dataclass(frozen=True)
class FitPlan:
    """The parameters of a wrapper, all checked."""

    template: Any
    loss: Loss | None  # What that minimises, if it is known or declared.
    loss_name: str
    options: SampleOptions

    def learner(self, data: Data, **options: Any) -> CloneLearner:
        return CloneLearner(self.template, self.loss, self.loss_name, data, **options)


@dataclass(frozen=True)
class WeighedTable:
    """The Lewis weights of some rows, and the attributes of any wrapper of them."""

    importance: Importance
    attributes: dict[str, Any]

    @classmethod
    def of(cls, X: Any, data: Data, options: SampleOptions, progress: Progress) -> Self:
        importance = weigh(data, options, progress)
        warn_if_raised(options.n_samples, importance.size, importance.rank, data)
        classes = {} if data.classes is None else {"classes_": data.classes.labels}
        features = describe_features(X, data)
        return cls(importance, features | classes | weights_attributes(importance))


def fit_on_samples(
    importance: Importance,
    learner: CloneLearner,
    options: SampleOptions,
    progress: Progress,
    start: Anchor[FittedClone] | None = None,
) -> tuple[SampledFit[FittedClone], Anchor[FittedClone] | None]:
    """Return the best fit, and any start that it leaves for a like one."""
    if learner.loss is None:
        return fit_by_residuals(importance, learner, options, progress), None
    return fit_with_top_ups(importance, learner, learner.loss, options, progress, start)


class SampledFitMixin(LazyStateMixin, CallbackMixin, SampleMetaEstimator):
    """An estimator that weighs all rows, and fits another on samples of them."""

    loss: str
    n_samples: int | float | str
    n_top_ups: int | str
    max_excess_loss: float | None
    tol: float
    solver: str
    max_iter: int | None
    random_state: Any

    _named_losses: dict[str, Loss]  # What ``loss`` may declare.
    _weighs_target: bool  # Whether y has a part in the Lewis weights.

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Draw the sample and fit the estimator on it.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample. They must all be numbers, but for the
            ``category`` columns of a frame if the estimator is glum's.
        y : array-like of shape (n_rows,)
            The target, or for a classifier the class of each row.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row. For a count with an
            exposure, give the rate as ``y`` and the exposure here.
        groups : array-like of shape (n_rows,), default=None
            A label per row. Groups are drawn whole, and an `LpRegressor` or a
            splitter inside gets their labels. See :ref:`groups-in-a-search`.

        Returns
        -------
        self
            The fitted estimator.
        """
        plan = self._plan(groups)
        data = self._checked_data(X, y, sample_weight, groups)
        self._suit_to_data(plan, data)
        with fit_progress(self, X, y, sample_weight, groups) as progress:
            table = WeighedTable.of(X, data, plan.options, progress)
            learner = plan.learner(data, surround=progress.wrapped_fit)
            best, _ = fit_on_samples(table.importance, learner, plan.options, progress)
            self._store(best, plan, table, was_stopped=progress.was_stopped)
        return self

    def _plan(self, groups: Any) -> FitPlan:
        """Check the parameters, before any data is read."""
        template, weighed_for = self._template(groups, self.loss)
        loss = loss_of(template, self.loss, self._named_losses)
        options = self._options(template, loss, weighed_for)
        return FitPlan(template, loss, self.loss, options)

    def _checked_data(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Data:
        with self._advice_on_steps():
            return check_data(
                X,
                y,
                sample_weight,
                groups,
                needs_y=True,
                has_classes=is_classifier(self),
                dummies=self._dummies(),
            )

    def _dummies(self) -> DummyRule | None:
        """Return how the estimator will expand the categories of a frame, if at all."""
        rule = dummy_rule(self.estimator)
        return rule and rule.unfitted()

    def _suit_to_data(self, plan: FitPlan, data: Data) -> None:
        """Check that the estimator takes the data, and complete the template by them.

        They decide a classifier's class weights, and its default solver.
        """
        raise NotImplementedError

    def _store(
        self,
        best: SampledFit[FittedClone],
        plan: FitPlan,
        table: WeighedTable,
        *,
        was_stopped: bool = False,
    ) -> None:
        """Give the warnings of the fit that is kept, and set all attributes."""
        release_warnings(best.model.warnings)
        if not was_stopped:
            _warn_if_poor(best.excess, plan.options, plan.template)
        if not best.has_all_rows:
            warn_of_parts_that_need_all_rows(plan.template, type(self).__name__)
        store_fit(
            self,
            table.attributes,
            estimator_=best.model.estimator,
            excess_loss_=best.excess.total,
            sample_indices_=best.positions,
            sample_weight_=best.model.weights,
        )

    def _top_ups_without_loss(self, count: int | None, template: Any, p: float) -> int:
        """Return how many to make if the loss is not known. None asks for "auto"."""
        raise NotImplementedError

    def _options(
        self, template: Any, loss: Loss | None, weighed_for: LpLoss
    ) -> SampleOptions:
        p = weighed_for.p
        n_top_ups = check_count_or_auto(self.n_top_ups, "n_top_ups", minimum=0)
        if loss is None:
            n_top_ups = self._top_ups_without_loss(n_top_ups, template, p)
        options = SampleOptions(
            weighed_for,
            check_flag(self.fit_intercept, "fit_intercept"),
            self._weighs_target,
            check_n_samples(self.n_samples),
            check_solver_options(sampling_p(p), self.tol, self.solver, self.max_iter),
            make_generator(self.random_state),
            n_top_ups,
            check_max_excess(self.max_excess_loss),
            is_lean=n_top_ups != 0 and is_smooth(loss),
        )
        if options.max_excess is not None and loss is None:
            raise ValueError(
                "max_excess_loss needs a known loss, and that of "
                f"{type(template).__name__} is not. Set n_samples instead. "
                f"{advice_on_loss(template)}"
            )
        return options


def _warn_if_poor(excess: Excess, options: SampleOptions, template: Any) -> None:
    """Warn if the user's limit is missed, or a default fit is far from the best."""
    if (limit := options.max_excess) is not None:
        is_poor, above = excess.total > limit, f", above max_excess_loss={limit:g}"
    else:
        is_default = options.n_samples is None and options.n_top_ups is None
        is_worst_case = options.target and options.weighed_for.p == np.inf
        is_poor = is_default and not is_worst_case and excess.total > _POOR_EXCESS
        above = ""
    if is_poor:
        advice = _advice(excess, final_step(template), can_grow=limit is None)
        warn_unconverged(
            f"The estimated excess loss is {excess.total:.1e}{above}. {advice}"
        )


def _advice(excess: Excess, last: Any, can_grow: bool) -> str:
    name, peer = type(last).__name__, adapter_of(last).exact_peer
    grow = "Set max_excess_loss=1e-4, so that the sample grows as far as needed."
    if excess.total == np.inf and hasattr(last, "link"):
        return (
            f"For some rows, {name} predicts what its loss does not allow, such as a "
            f"negative count. {grow} With a log link, that cannot happen."
        )
    if excess.unseen > excess.of_fit:
        return "A scaler saw only the sample, so put that before the wrapper."
    if peer:
        return (
            f"{name} stops short of the best fit, since it takes fewer steps on a "
            f"sample than on all rows. In its place, wrap {peer}."
        )
    if can_grow and excess.from_sampling > excess.of_fit / 2:
        return f"The sample is too small for this table. {grow}"
    separable = " If a plane separates the classes, strengthen the penalty."
    return (
        f"More rows would not lower it, because {name} stops short of the best fit of "
        "its sample. Lower its tol, raise its max_iter, or scale the features."
    ) + separable * is_classifier(last)
