"""The ``fit`` that `LewisRegressor` and `LewisClassifier` share."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier

from ._callbacks import CallbackMixin, fit_progress, with_callbacks
from ._input import (
    ONE_HOT,
    Data,
    DummyRule,
    check_count_or_auto,
    check_data,
    check_flag,
    check_max_excess,
    check_n_samples,
    check_solver_options,
    check_target_range,
    describe_features,
    make_generator,
    unwrap,
)
from ._linalg import TooWideError
from ._meta_estimator import SampleMetaEstimator
from ._objective import Loss, LpLoss
from ._progress import Progress
from ._rows import is_dask
from ._sampling import (
    POOR_EXCESS,
    ROWS_PER_RANK,
    Excess,
    Importance,
    SampledFit,
    SampleOptions,
    count_eligible,
    fit_all_rows,
    fit_at_best,
    fit_by_residuals,
    fit_with_top_ups,
    is_smooth,
    sampling_p,
    warn_if_raised,
    weigh,
)
from ._state import LazyStateMixin, store_fit, weights_attributes
from ._warnings import release_warnings, warn, warn_unconverged
from ._wrapping import (
    CloneLearner,
    FittedClone,
    adapter_of,
    advice_on_loss,
    check_takes_categories,
    check_takes_columns,
    dummy_rule,
    fit_steps,
    has_steps,
    loss_of,
    pipeline_steps,
    refuse_tuning,
    tuning_parts,
    warn_of_target_transformers,
    with_last_step,
)


class Doubt(NamedTuple):
    cause: str
    advice: str


@dataclass(frozen=True)
class FitPlan:
    """The parameters of a wrapper, all checked."""

    whole: Any  # A clone of the estimator, whose earlier steps are fitted in place.
    template: Any  # Its last step, which each fit clones again.
    loss: Loss | None  # What `template` minimises, if it is known or declared.
    loss_name: str
    options: SampleOptions

    def learner(self, data: Data, **options: Any) -> CloneLearner:
        return CloneLearner(self.template, self.loss, self.loss_name, data, **options)

    def doubt(self) -> Doubt | None:
        """Say why a sampled fit could not be checked, unless the user asks for one."""
        name, adapter = type(self.template).__name__, adapter_of(self.template)
        if parts := tuning_parts(self.template):
            return Doubt(
                f"{type(parts[0]).__name__} tunes itself, or splits its rows",
                "To save time, wrap an estimator with fixed parameters, and put "
                "LewisSearchCV around the wrapper.",
            )
        if not self.options.is_default:
            return None
        anyway = "To fit a sample all the same, set n_samples."
        if self.loss is None:
            advice = f"{anyway} {advice_on_loss(self.template)}"
            return Doubt(f"The loss of {name} is not known", advice)
        if adapter.is_stochastic:
            peer = f" Or wrap {adapter.exact_peer}." * bool(adapter.exact_peer)
            return Doubt(
                f"{name} stops short of the best fit of a sample", anyway + peer
            )
        return None


@dataclass(frozen=True)
class WeighedTable:
    """The Lewis weights of some rows, and the attributes that describe them."""

    importance: Importance | None  # None if the table is too wide to have any.
    attributes: dict[str, Any]

    @classmethod
    def of(cls, data: Data, options: SampleOptions, progress: Progress) -> Self:
        try:
            importance = weigh(data, options, progress)
        except TooWideError:
            if not (options.is_default and options.may_fit_all):
                raise
            unknown = dict.fromkeys(["weights_", "sensitivity_bounds_", "rank_"])
            rest = {"error_bound_": np.inf, "n_iter_": 0, "groups_": data.group_labels}
            return cls(None, unknown | rest)
        warn_if_raised(options.n_samples, importance.size, importance.rank, data)
        return cls(importance, weights_attributes(importance))


def fit_best(
    table: WeighedTable,
    plan: FitPlan,
    learner: CloneLearner,
    progress: Progress,
) -> SampledFit[FittedClone]:
    importance, options = table.importance, plan.options
    if (doubt := plan.doubt()) and options.may_fit_all:
        if learner.data.n_rows > ROWS_PER_RANK or tuning_parts(plan.template):
            # No default sample is under ROWS_PER_RANK rows, so fewer need no warning.
            warn(f"{doubt.cause}, so it was fitted on all rows. {doubt.advice}")
        return fit_all_rows(learner, progress)
    n_eligible = count_eligible(learner.data)
    if importance is None or (
        options.may_fit_all and options.is_too_large(importance.size, n_eligible)
    ):
        return fit_all_rows(learner, progress)
    if doubt:
        options = replace(options, n_top_ups=0)
        warn(
            f"{doubt.cause}, and a Dask collection is not brought into memory. So it "
            "gets a single draw, and may be far from the fit of all rows. "
            + doubt.advice
        )
    if learner.loss is None:
        return fit_by_residuals(importance, learner, options, progress)
    if (blank := learner.blank_fit()) and (
        found := fit_at_best(importance, learner, blank, options, progress)
    ):
        return found
    return fit_with_top_ups(importance, learner, learner.loss, options, progress)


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
            The features, one row per sample. Our estimators and glum's take
            :ref:`category columns <categories>`, and a Pipeline takes anything.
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
        plan = self._plan(groups, is_lazy=is_dask(unwrap(X, "X")))
        data = given = self._checked_data(X, y, sample_weight, groups)
        if has_steps(plan.whole):
            data = fit_steps(plan.whole, given, self._dummies(), plan.options.rng)
        self._check_takes(plan, data)
        with fit_progress(self, X, y, sample_weight, groups) as progress:
            table = WeighedTable.of(data, plan.options, progress)
            learner = plan.learner(data, surround=progress.wrapped_fit)
            best = fit_best(table, plan, learner, progress)
            attributes = describe_features(X, given) | table.attributes
            self._store(best, plan, learner, attributes, progress.was_stopped)
        return self

    def _plan(self, groups: Any, *, is_lazy: bool = False) -> FitPlan:
        """Check the parameters, before any data is read."""
        whole, weighed_for = self._template(groups, self.loss)
        template = pipeline_steps(whole)[1]
        if is_lazy:
            refuse_tuning(template, "a Dask collection")
        loss = loss_of(template, self.loss, self._named_losses)
        options = self._options(template, loss, weighed_for)
        may_fit_all = not is_lazy or adapter_of(template).is_ours
        options = replace(options, may_fit_all=may_fit_all)
        return FitPlan(whole, template, loss, self.loss, options)

    def _checked_data(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Data:
        return check_data(
            X,
            y,
            sample_weight,
            groups,
            needs_y=True,
            has_classes=is_classifier(self),
            dummies=self._dummies(),
            is_raw=has_steps(self.estimator),
        )

    def _dummies(self) -> DummyRule:
        """Return how the estimator will expand the categories of a frame."""
        return (dummy_rule(self.estimator) or ONE_HOT).unfitted()

    def _check_takes(self, plan: FitPlan, data: Data) -> None:
        """Check that the estimator takes the data."""
        check_takes_categories(plan.template, data.dummies, data.header)
        check_target_range(plan.loss, data)
        check_takes_columns(plan.template, data.X.shape[1])

    def _store(
        self,
        best: SampledFit[FittedClone],
        plan: FitPlan,
        learner: CloneLearner,
        attributes: dict[str, Any],
        was_stopped: bool = False,
    ) -> None:
        """Give the warnings of the fit that is kept, and set all attributes."""
        release_warnings(best.model.warnings)
        if not (was_stopped or plan.doubt()):
            _warn_if_poor(best.excess, plan.options, plan.template)
        if not best.has_all_rows:
            warn_of_target_transformers(plan.template, type(self).__name__)
        classes = learner.data.classes
        store_fit(
            self,
            attributes,
            {} if classes is None else {"classes_": classes.labels},
            outdated=["n_features_in_"],
            estimator_=with_last_step(plan.whole, learner.finished(best.model)),
            excess_loss_=best.excess.total,
            sample_indices_=best.positions,
            sample_weight_=best.model.weights,
        )

    def _top_ups_without_loss(self, count: int | None, template: Any, p: float) -> int:
        """Return the number of top-ups for an unknown loss. None asks for "auto"."""
        raise NotImplementedError

    def _options(
        self, template: Any, loss: Loss | None, weighed_for: LpLoss
    ) -> SampleOptions:
        p = weighed_for.p
        n_top_ups = check_count_or_auto(self.n_top_ups, "n_top_ups", minimum=0)
        n_samples = check_n_samples(self.n_samples)
        if loss is None and (n_samples, n_top_ups) != (None, None):
            n_top_ups = self._top_ups_without_loss(n_top_ups, template, p)
        options = SampleOptions(
            weighed_for,
            check_flag(self.fit_intercept, "fit_intercept"),
            self._weighs_target,
            n_samples,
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
    """Warn if the user's limit is missed, or a default fit had too few rows."""
    limit = options.max_excess
    if limit is not None and excess.total > limit:
        above = f", above max_excess_loss={limit:g}"
    elif limit is None and options.is_default and not excess.total <= POOR_EXCESS:
        above = ", and a Dask collection is not brought into memory to lower it"
    else:
        return
    advice = _advice(excess, template, can_grow=limit is None)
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
    if not excess.is_safe:
        return "Many rows are tied on the fit. LpRegressor can fit all rows exactly."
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
