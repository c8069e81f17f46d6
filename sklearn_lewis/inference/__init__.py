"""Standard errors of linear models, and a picture of coefficients across quantiles."""

from ._display import QuantileProcessDisplay
from ._table import CoefTable, coef_table

__all__ = ["CoefTable", "QuantileProcessDisplay", "coef_table"]
