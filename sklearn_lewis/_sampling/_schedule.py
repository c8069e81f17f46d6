"""How large each sample is, how it is split among draws, and when the top-ups stop.

A top-up is a refit on a new sample, and a unit is a row or a group. Top-ups stop when a
sample has all rows, or when only the solver's own inexactness is left (unless the user
has fixed their number). They also stop once the planned ones are made, or with "auto"
once the estimated excess loss is small, but only if any `max_excess` is met. Until it
is, each further sample is larger. A default fit that would end above `POOR_EXCESS` goes
on likewise, or takes all rows at once if a larger sample cannot mend it.
"""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from .._draw import PriorityDraw
from .._objective import HuberLoss, Loss, LpLoss
from .._types import Indices
from ._draw import priority_sample, sample_of
from ._excess import Excess
from ._gradient_pass import LossSums, gradient_pass
from ._sample import Population, Sample
from ._sample_at_fit import SampleAtFit
from ._size import count_coefficients, count_eligible, warn_of_no_top_ups
from ._weigh import Importance, SampleOptions

Model = TypeVar("Model")  # Whatever the function that fits a sample returns.

# The fewest units per coefficient with which a sample is split among several draws.
_FEWEST_FOR_TOP_UPS = 6

# The fewest units per coefficient to draw by Lewis weights, to miss no rare category.
_FEWEST_BY_WEIGHT = 12

# The ratio of all units to sampled ones above which a loss with a kink gets a first
# sample of full size. That mostly saves a pass, which costs more than the larger fit.
_VERY_TALL = 100

# The p from which a few units decide a fit, so that the next sample must keep them.
_LARGE_P = 8

# The p below which residuals clumped near 0 can make the estimated excess far too low.
_KINKED_BELOW = 1.2

# The largest relative gain of a refit that confirms a low estimate of the excess.
_SMALL_GAIN = 5e-4

# The largest excess that may be mere rounding, and so says nothing of the solver.
_ROUNDING = 1e-12

_GOOD_ENOUGH = 5e-6  # The excess, outliers aside, at which "auto" top-ups end.
POOR_EXCESS = 1e-4  # The excess above which a default fit takes more rows, if it can.

_MARGIN = 0.5  # The share of `max_excess` that an estimate must not exceed.
_FEWEST_TO_TRUST = 20  # The fewest units per coefficient for a reliable estimate.
_GROWTH = 2  # The factor by which a sample grows while its excess is too large.


@dataclass(frozen=True)
class SampledFit(Generic[Model]):
    """A model that was fitted on a sample, and how good it is on all rows."""

    model: Model
    positions: Indices  # Of the sample's rows.
    excess: Excess
    value: float = np.nan  # Of the objective, if a gradient pass has measured it.
    has_all_rows: bool = False


class Schedule:
    """The state of the top-ups of one fit."""

    def __init__(
        self,
        importance: Importance,
        population: Population,
        loss: Loss,
        options: SampleOptions,
    ) -> None:
        self.population = population
        self.size = importance.size  # Of the next sample.
        self.n_passes = 0  # The gradient passes so far, one after each fit.
        self._importance, self._options = importance, options
        self._plan = _plan_for(loss)
        self._n_parameters = count_coefficients(importance.rank, importance.data)
        self._n_eligible = count_eligible(importance.data)
        planned = options.n_top_ups or self._plan.most_top_ups
        self._n_planned = 0 if self.is_plain else planned
        may_grow = self.samples_all_rows or options.max_excess is not None
        if options.n_top_ups and self.is_plain and not may_grow:
            fewest = _FEWEST_FOR_TOP_UPS * self._n_parameters
            warn_of_no_top_ups(options.n_top_ups, fewest)
        self._is_trusted = False  # Whether the last sample gave a reliable estimate.
        self._n_met = 0  # The fits in a row after which `max_excess` was met.
        self._is_growing = False  # Whether samples grow to get below `POOR_EXCESS`.

    @property
    def samples_all_rows(self) -> bool:
        return self.size >= self._n_eligible

    @property
    def gives_up_sampling(self) -> bool:
        """Whether to fit the estimator on all rows instead."""
        options = self._options
        return options.may_fit_all and options.is_too_large(self.size, self._n_eligible)

    @property
    def is_plain(self) -> bool:
        """Whether a sample is one draw by Lewis weights, with no calibration."""
        fewest = _FEWEST_FOR_TOP_UPS * self._n_parameters
        has_room = fewest <= self.size < self._n_eligible
        return self._options.n_top_ups == 0 or not has_room

    def first_sample(self) -> Sample:
        if self.is_plain:
            units = self._importance.draw(self.size, self._options.rng)
            return sample_of(units, self.population)
        size = self._plan.first_size(self.size, self._n_parameters, self._n_eligible)
        return priority_sample(self.population, self.new_draw([size]))

    def read(self, fitted: SampleAtFit) -> tuple[LossSums, SampleAtFit]:
        """Make a gradient pass, which draws the next sample in case it is needed."""
        full, drawn = gradient_pass(self.population, fitted, self._next_draw(fitted))
        return full, fitted.with_sample(drawn)

    def _next_draw(self, fitted: SampleAtFit) -> PriorityDraw:
        self._is_trusted = self.size >= _FEWEST_TO_TRUST * self._n_parameters
        is_unmet = self._options.max_excess is not None and not self._n_met
        if self._is_growing or (is_unmet and self.n_passes >= self._n_planned):
            self.size *= _GROWTH
        self.n_passes += 1
        draw = self.new_draw(self._plan.draw_sizes(self.size, self._n_parameters))
        n_kept = self._plan.n_kept(draw.sizes[0], len(fitted.fit.coef))
        return replace(draw, certain=fitted.worst_units(n_kept)) if n_kept else draw

    def should_stop(
        self,
        latest: Excess,
        best: SampledFit[Any],
        before: SampledFit[Any] | None,
        bulk: float,
    ) -> bool:
        """Judge the best fit after a pass. ``before`` was the best until then.

        ``bulk`` is the share of the loss that is not due to outliers.
        """
        is_done, options = self._is_done(latest, best, before, bulk), self._options
        is_poor = not best.excess.total <= POOR_EXCESS
        if not (is_poor and options.is_default and options.max_excess is None):
            return is_done
        return is_done and not self._take_more_rows(latest)

    def tries_again(self, latest: Excess, n_fits: int) -> bool:
        """Say whether `fit_at_best` needs another sample, and set the size of that."""
        options = self._options
        if options.max_excess is not None and latest.total > options.max_excess:
            self.size *= _GROWTH
            return not latest.is_due_to_solver
        if options.is_default and not latest.total <= (
            options.max_excess or POOR_EXCESS
        ):
            return self._take_more_rows(latest)
        has_missed = latest.from_sampling > max(_GOOD_ENOUGH, latest.total / 2)
        return has_missed and n_fits <= self._n_planned

    def _take_more_rows(self, latest: Excess) -> bool:
        """Plan a larger sample if that can help, or else all rows. Say if possible."""
        self._is_growing = latest.is_safe and not latest.is_due_to_solver
        if self._options.may_fit_all:
            self.size = self.size if self._is_growing else self._n_eligible
            return True
        larger = _GROWTH * self.size
        return self._is_growing and not self._options.is_too_large(
            larger, self._n_eligible
        )

    def _is_done(
        self,
        latest: Excess,
        best: SampledFit[Any],
        before: SampledFit[Any] | None,
        bulk: float,
    ) -> bool:
        if self._has_only_inexactness(latest):
            return True
        has_made_planned = self.n_passes > self._n_planned
        has_made_planned |= self._meets_auto_goal(best, before, bulk)
        if (limit := self._options.max_excess) is None:
            return has_made_planned
        is_met = self._is_trusted and best.excess.total <= _MARGIN * limit
        self._n_met = self._n_met + 1 if is_met else 0
        if np.isnan(best.excess.total) and has_made_planned:
            # Without an estimate, only all rows can show that the limit is met.
            self.size = self._n_eligible
        must_confirm = self._plan.needs_confirming and self._options.n_top_ups != 0
        return has_made_planned and self._n_met >= (2 if must_confirm else 1)

    def _meets_auto_goal(
        self, best: SampledFit[Any], before: SampledFit[Any] | None, bulk: float
    ) -> bool:
        excess, goal = best.excess.of_fit, _GOOD_ENOUGH
        if self._options.n_top_ups is not None or not excess <= goal * bulk:
            return False
        if not (self._plan.needs_confirming and excess):
            return True
        nearly_best = best.value * (1 + _SMALL_GAIN * bulk)
        return before is not None and before.value <= nearly_best

    def _has_only_inexactness(self, excess: Excess) -> bool:
        """Say whether the solver's own error is nearly all that is left."""
        if self._options.max_excess is None and self._options.n_top_ups is not None:
            return False
        # The solver may fail on the first sample alone, where classes are separable.
        is_telling = self._is_trusted and self.n_passes > 1
        if not (is_telling and excess.of_fit > _ROUNDING):
            return False
        return excess.is_due_to_solver

    def new_draw(self, sizes: list[int]) -> PriorityDraw:
        return PriorityDraw(sizes, int(self._options.rng.integers(2**62)))


@dataclass(frozen=True)
class _Plan:
    """How top-ups suit a loss: how many there are, and how each sample is split."""

    most_top_ups: int = 3  # The most that n_top_ups="auto" plans.
    first_share: float = 0.4  # The size of the first sample, a pilot, over the others'.
    lewis_share: float = 0.2  # The share of a sample that is drawn by Lewis weights.
    gradient_share: float = 0.0  # The share of the rest by gradient, not by curvature.
    # Caps on the last sample's worst-fitted units that the Lewis draw keeps: a number
    # per column, and a share of that draw. The rest of it is needed for rare levels.
    kept_per_column: int = 0
    most_kept: float = 1 / 2
    needs_confirming: bool = False  # Whether a refit must bear out a low estimate.

    def first_size(self, size: int, n_parameters: int, n_units: int) -> int:
        if self.needs_confirming and n_units > _VERY_TALL * size:
            return size
        fewest = _FEWEST_BY_WEIGHT * n_parameters
        return min(max(int(self.first_share * size), fewest), size)

    def draw_sizes(self, size: int, n_parameters: int) -> list[int]:
        """Split the size of a sample among the draws of a gradient pass."""
        size = max(size, _FEWEST_FOR_TOP_UPS * n_parameters)
        fewest = min(_FEWEST_BY_WEIGHT * n_parameters, size // 2)
        by_weight = max(int(self.lewis_share * size), fewest)
        if not self.gradient_share:
            return [by_weight, size - by_weight]
        by_gradient = int(self.gradient_share * (size - by_weight))
        return [by_weight, size - by_weight - by_gradient, by_gradient]

    def n_kept(self, by_weight: int, n_columns: int) -> int:
        return min(self.kept_per_column * n_columns, int(self.most_kept * by_weight))


def _plan_for(loss: Loss) -> _Plan:
    if isinstance(loss, HuberLoss):
        return _Plan()
    if not isinstance(loss, LpLoss):  # The rows that are fitted worst say the most.
        return _Plan(gradient_share=0.5)
    if loss.p == np.inf:
        return _Plan(10, lewis_share=0.8, kept_per_column=20, most_kept=1 / 3)
    return _Plan(
        # A tail or a large p starts from a poorer fit.
        3 if loss.p <= 4 and 0.1 <= loss.quantile <= 0.9 else 4,
        # The few rows beyond a quantile have the largest gradients.
        gradient_share=0.0 if loss.quantile == 0.5 else 0.2,
        kept_per_column=2 if loss.p >= _LARGE_P else 0,
        needs_confirming=loss.p < _KINKED_BELOW,
    )


def is_smooth(loss: Loss | None) -> bool:
    """Say whether a loss is nearly quadratic near any fit: neither kinked nor steep."""
    if isinstance(loss, LpLoss):
        return loss.p == 2
    return not isinstance(loss, HuberLoss | None)
