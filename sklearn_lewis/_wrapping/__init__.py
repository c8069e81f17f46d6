"""Another estimator: how it gets its sample weights, and what it minimises."""

from ._gradient_methods import suit_gradient_methods
from ._objectives import describe_fit, known_loss
from ._parts import check_takes_weights, final_step, natural_p, parts_of
from ._routing import fit_weighted
