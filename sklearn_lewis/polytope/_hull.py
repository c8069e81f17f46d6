"""Find the equalities of a polytope, stated or implied, and eliminate them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._input import Constraints
from .._types import Matrix, Vector
from ._linalg import try_program
from ._variables import balance_columns

# In variables scaled by `_balanced`: the slack below which a face is an equality, the
# singular value below which equalities repeat, and the entry that is only rounding.
_FLAT, _REPEATED, _TRACE = 1e-9, 1e-11, 1e-13

_CONTRADICTION = 1e-7  # The relative residual at which equalities are inconsistent.
# The distance from which a face is *far*, in multiples of the largest violation at the
# origin or, with none, of the distance to the nearest face.
_FAR = 1e6

# The most that `_open_faces` magnifies the polytope. Its first run then finds any face
# that can have a slack of 1 / _MOST_STRETCH.
_MOST_STRETCH = 1e6
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}

_EMPTY = "The polytope is empty: {}. Check the signs of A and b, and the bounds."


@dataclass(frozen=True)
class Hull:
    """The points ``origin + axes @ z`` for ``A @ z <= b``, which has an inside."""

    origin: Vector
    axes: Matrix
    A: Matrix
    b: Vector


def affine_hull(given: Constraints) -> Hull:
    """Return the polytope in as many variables as it has dimensions."""
    origin, scales, faces, far, equalities = _balanced(given)
    x, is_flat = _relative_interior(faces, equalities)
    equalities = np.vstack([equalities, faces[is_flat]])
    faces = np.vstack([faces[~is_flat], far])
    axes = np.eye(len(x))
    if len(equalities):
        E, target = equalities[:, :-1], equalities[:, -1]
        axes = linalg.null_space(E, _REPEATED)
        axes[np.abs(axes) < _TRACE] = 0
        for _ in range(2):
            x += np.linalg.lstsq(E, target - E @ x, rcond=_REPEATED)[0]
    A, b = faces[:, :-1] @ axes, faces[:, -1] - faces[:, :-1] @ x
    A[np.abs(A) < _TRACE] = 0
    cuts = np.linalg.norm(A, axis=1) > _REPEATED
    return Hull(origin + scales * x, scales[:, None] * axes, A[cuts], b[cuts])


def _balanced(given: Constraints) -> tuple[Matrix, ...]:
    """Return an origin, scales, and the near faces, far faces and equalities."""
    lower, upper = given.lower, given.upper
    is_empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if (crossed := np.flatnonzero(is_empty)).size:
        raise ValueError(_EMPTY.format(f"variable {crossed[0]} has no value in bounds"))
    origin, identity = np.clip(0, lower, upper), np.eye(len(lower))
    is_fixed = lower == upper
    is_lower, is_upper = np.isfinite(lower) & ~is_fixed, np.isfinite(upper) & ~is_fixed
    A = np.vstack([given.A, -identity[is_lower], identity[is_upper]])
    b = np.concatenate([given.b, -lower[is_lower], upper[is_upper]])
    n_faces = len(A)
    A = np.vstack([A, given.A_eq, identity[is_fixed]])
    b = np.concatenate([b, given.b_eq, lower[is_fixed]])
    shifted = b - A @ origin
    shifted[np.abs(shifted) <= _TRACE * (np.abs(A) @ np.abs(origin)) / 100] = 0
    is_face, is_used = np.arange(len(A)) < n_faces, A.any(axis=1)
    if np.any(~is_used & np.where(is_face, b < 0, b != 0)):
        raise ValueError(
            _EMPTY.format("a row of zeros has a right-hand side it cannot meet")
        )
    rows, is_face = np.column_stack([A, shifted])[is_used], is_face[is_used]
    is_far = _are_far(rows, is_face)
    # The right-hand sides count too, since the rows of bounds say nothing of units.
    scales = _scales(rows[~is_far])
    scales = scales[:-1] / scales[-1]
    rows[:, :-1] *= scales
    rows /= np.abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=0)
    kinds = is_face & ~is_far, is_far, ~is_face
    return origin, scales, *(np.unique(rows[kind], axis=0) for kind in kinds)


def _scales(rows: Matrix) -> Vector:
    sizes = np.abs(rows) / np.abs(rows).max(axis=1, keepdims=True, initial=0)
    return balance_columns(np.unique(sizes, axis=0))


def _are_far(rows: Matrix, is_face: np.ndarray) -> np.ndarray:
    """Find faces such as ``x <= 1e20``, beside which all else would seem flat."""
    A, b = rows[:, :-1], rows[:, -1]
    distances = b / np.abs(A * _scales(A)).max(axis=1, initial=0)
    is_slack = is_face & (distances > 0)
    needed = np.abs(distances[~is_slack]).max(initial=0)
    return is_slack & (
        distances > _FAR * (needed or distances[is_slack].min(initial=np.inf))
    )


def _relative_interior(faces: Matrix, equalities: Matrix) -> tuple[Vector, np.ndarray]:
    """Return a point of the polytope, and which faces are implied equalities."""
    if len(equalities):  # Some versions of HiGHS fail on these, rather than say so.
        E, target = equalities[:, :-1], equalities[:, -1]
        missed = target - E @ np.linalg.lstsq(E, target, rcond=_REPEATED)[0]
        if np.abs(missed).max() > _CONTRADICTION * max(np.abs(target).max(), 1):
            raise ValueError(_EMPTY.format("its equalities contradict each other"))
    least = _FLAT * _MOST_STRETCH
    x, slacks = _open_faces(faces, equalities, np.ones(len(faces)))
    is_flat = slacks < least
    while is_flat.any():  # One of two close faces may have taken all the slack.
        is_open = _open_faces(faces, equalities, 2 * least * is_flat)[1] >= least
        if not is_open.any():
            break
        is_flat &= ~is_open
    return x, is_flat


def _open_faces(
    faces: Matrix, equalities: Matrix, caps: Vector
) -> tuple[Vector, Vector]:
    """Return a point, and its slacks in a stretched polytope, each up to its cap.

    Stretched enough, the polytope has a point with a slack of 1 in all faces at once
    that can have any. So maximise their sum (Freund, Roundy and Todd, 1985).
    """
    n_faces, n_columns = len(faces), faces.shape[1] - 1
    signs = np.append(np.ones(n_columns), -1)
    A_ub = sparse.hstack([sparse.csr_array(faces * signs), sparse.eye(n_faces)])
    A_eq = np.pad(equalities * signs, [(0, 0), (0, n_faces)])
    cost = np.concatenate([np.zeros(n_columns + 1), -np.ones(n_faces)])
    free, stretched = [(None, None)] * n_columns, [(1, _MOST_STRETCH)]
    result = try_program(
        cost,
        A_ub=A_ub,
        b_ub=np.zeros(n_faces),
        A_eq=A_eq,
        b_eq=np.zeros(len(A_eq)),
        bounds=free + stretched + [(0, cap) for cap in caps],
        options=_TOLERANCES,
    )
    if result.success:
        x, (stretch,), slacks = np.split(result.x, [n_columns, n_columns + 1])
        return x / stretch, slacks
    if result.status == 2:
        raise ValueError(_EMPTY.format("no point satisfies all of the constraints"))
    raise ValueError(f"The polytope is too badly scaled to analyse: {result.message}")
