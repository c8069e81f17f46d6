"""Estimate each row's form ``x' G^-1 x`` from a few random directions, the *probes*.

``G`` is ``B' B``, where ``B`` has the rows times their factors, and below them a row
of ``sqrt(alpha)`` for each feature. Neither ``G`` nor a basis of all columns is needed.
"""

from ._conjugate_gradients import ConjugateGradients
from ._probes import Probes, ProbeSolver
from ._sketched_factor import SketchedFactor
