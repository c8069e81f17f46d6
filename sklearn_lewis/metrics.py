"""The lp loss, as a metric."""

from typing import Any

from ._input import check_loss, check_residuals
from ._objective import LpLoss, lp_norm, residual_norms
from ._rows import borrowed_threads

__all__ = ["lp_loss"]


def lp_loss(
    y_true: Any,
    y_pred: Any,
    *,
    p: float,
    quantile: float = 0.5,
    groups: Any = None,
    group_loss: str = "sum",
    sample_weight: Any = None,
) -> float:
    """Return the p-th root of the mean loss that `LpRegressor` minimises.

    It is the mean absolute error at ``p=1``, the root mean squared error at ``p=2``
    and the largest error at ``p=inf``.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        The true targets.
    y_pred : array-like of shape (n_rows,)
        The predictions.
    p : float
        The exponent, from 1 to ``numpy.inf``.
    quantile : float, default=0.5
        A row's loss is ``2 * abs(quantile - (r < 0)) * abs(r) ** p``, where
        ``r = y_true - y_pred``. At ``p=1`` that is twice the pinball loss.
    groups : array-like of shape (n_rows,), default=None
        A label per row. A group's loss is ``norm(s_g ** (1/p) * r_g) ** p``, for
        sample weights ``s``.
    group_loss : {"sum", "mean"}, default="sum"
        With ``"sum"`` the mean is over rows. ``"mean"`` divides each group's squared
        norm by its size, and takes the mean over groups, each of which weighs as much
        as its rows do on average.
    sample_weight : array-like of shape (n_rows,), default=None
        The weight of each row. At ``p=inf`` only a weight of 0 has an effect.

    Returns
    -------
    float
        The loss, in the units of ``y_true``. Lower is better. With groups and
        ``"sum"`` it also depends on their sizes, so it is not comparable with a loss
        without groups.

    Examples
    --------
    >>> from sklearn_lewis.metrics import lp_loss
    >>> lp_loss([1, 2, 3, 4], [1, 2, 3, 8], p=1)
    1.0
    >>> lp_loss([1, 2, 3, 4], [1, 2, 3, 8], p=float("inf"))
    4.0
    """
    loss = LpLoss(*check_loss(p, quantile, group_loss, groups))
    data = check_residuals(y_true, y_pred, sample_weight, groups).with_max_weight_one()
    with borrowed_threads():
        norm = lp_norm(residual_norms(data, loss), loss.p)
        return float(norm / data.total_weight(loss.group_loss) ** (1 / loss.p))
