"""A bounded polytope, with a way to find a point well inside it."""

from dataclasses import dataclass

import numpy as np

from .._rows import precise_product
from .._types import ROUNDOFF, TINY, Indices, Matrix, Vector
from .._warnings import warn
from ._linalg import orthonormalize, solve_program
from ._variables import RoundVariables, round_variables

# The least slack of a start, relative to abs(A) @ abs(x), to be clear of rounding.
_MARGIN = 8 * ROUNDOFF

# A linear program resolves about seven digits. Each one leaves out faces beyond _FAR
# times the worst violation, and the next zooms in on what is still violated.
_FAR = 1e7
_MOST_PROGRAMS = 100

# Centring multiplies a tiny slack by 1.5 a step, and floats span 1e600.
_MOST_CENTRING_STEPS = 4000
_CENTRED = 0.25  # The Newton decrement at which centring ends.

# A row is only rounding if its size, relative to its columns' largest entries, is in
# the range _ROUNDING, and no other row lies between that range and _CLEARLY_MEANT.
_ROUNDING, _CLEARLY_MEANT = (1e-19, 1e-14), 1e-8

_FLAT = (
    "The polytope A @ x <= b is flat: no point is inside it by more than rounding. If "
    "its rows state or imply equalities, use sample_polytope, which finds them. If it "
    "is tiny and far away, move the origin to it."
)
_EMPTY = "The polytope A @ x <= b is empty: {}. Check the signs of A and b."


@dataclass(frozen=True)
class Polytope:
    """The rows of ``A @ x <= b`` that are not zero."""

    A: Matrix
    b: Vector
    positions: Indices  # Of these rows among the caller's.
    n_rows: int  # Zero rows included.
    variables: RoundVariables

    def slack(self, x: Vector) -> Vector:
        """Return ``b - A @ x``, with no cancellation far from the origin."""
        used = np.append(x != 0, True)
        terms = np.column_stack([self.A, self.b])[:, used]
        return precise_product(terms, np.append(-x, 1.0)[used, None])[:, 0]

    def require_inside(self, x: Vector, name: str) -> Vector:
        """Return the point if it is strictly inside."""
        slack = self.slack(x)
        is_inside = (slack > 0) & np.isfinite(np.abs(self.A).max(axis=1) / slack)
        if not is_inside.all():
            self._inner_point()  # If there is no such point, say that instead.
            row = int(np.argmin(is_inside))
            raise ValueError(
                f"{name} must be strictly inside the polytope, but b - A @ {name} is "
                f"{slack[row]:g} in row {self.positions[row]}. "
                "dikin_walk(A, b, 1)[0] is a point inside."
            )
        return x

    def centre(self) -> Vector:
        """Return a point near the minimum of ``-sum(log(slack))``."""
        x = self._inner_point()
        slack = self.slack(x)
        for _ in range(_MOST_CENTRING_STEPS):
            Q, basis, _ = orthonormalize(self.A / slack[:, None])
            gradient = Q.sum(axis=0)
            if np.linalg.norm(gradient) < _CENTRED:
                break
            # Newton's step, damped so that no slack changes by as much as itself.
            moved = x - basis @ gradient / (1 + np.abs(Q @ gradient).max())
            slack = self.slack(moved)
            if not slack.min() > 0 or np.array_equal(moved, x):
                break  # Rounding has taken over.
            x = moved
        return x

    def _inner_point(self) -> Vector:
        """Maximise the distance to the nearest face, up to the scale of violations."""
        x = np.zeros(self.A.shape[1])
        proof = None
        for _ in range(_MOST_PROGRAMS):
            distance = self.slack(x) / self.variables.lengths
            rounding = _MARGIN * (np.abs(self.A) @ np.abs(x)) / self.variables.lengths
            is_short = distance <= rounding
            if not is_short.any():
                return x
            # The multipliers of the last program average the faces to a constant,
            # which no point can exceed in its distance to all of them.
            if proof is not None and proof @ distance <= 2 * proof @ rounding:
                if proof @ distance < -proof @ rounding:
                    raise ValueError(_EMPTY.format(self._conflict(proof)))
                break
            room = distance - 2 * rounding
            room[~is_short & (room < 0)] = 0.0  # Inside by enough: do not zoom out.
            zoom = -room[is_short].min() or np.min(room, where=room > 0, initial=1.0)
            near = np.flatnonzero(room / zoom < _FAR)
            result = solve_program(
                np.append(np.zeros(len(x)), -1.0),
                A_ub=np.column_stack(
                    [self.variables.normals[near], np.ones(len(near))]
                ),
                b_ub=room[near] / zoom,
                bounds=[(None, None)] * len(x) + [(None, 1.0)],
            )
            x = x + self.variables.matrix @ (zoom * result.x[:-1])
            proof = np.zeros(len(room))
            proof[near] = -result.ineqlin.marginals
            proof = proof if proof.sum() > 0.5 else None  # Else the cap of 1 held.
        raise ValueError(_FLAT)

    def _conflict(self, proof: Vector) -> str:
        rows = self.positions[proof > 0].tolist()
        listed = ", ".join(map(str, rows[:10])) + (", ..." if len(rows) > 10 else "")
        return f"no point satisfies all of rows {listed}"


def without_rounding_faces(A: Matrix, b: Vector) -> tuple[Matrix, Vector]:
    """Zero the few rows that are mere rounding beside all others, with a warning.

    Eliminating equalities leaves such rows, and they would cut the polytope at random.
    """
    terms = np.abs(np.column_stack([A, b]))
    shares = (terms / np.maximum(terms.max(axis=0), TINY)).max(axis=1)
    is_rounding = A.any(axis=1) & (shares > _ROUNDING[0]) & (shares < _ROUNDING[1])
    is_between = (shares >= _ROUNDING[1]) & (shares < _CLEARLY_MEANT)
    is_rounding &= np.count_nonzero(A, axis=1) >= min(2, A.shape[1])  # Not a bound.
    if is_between.any() or not 0 < is_rounding.mean() < 0.5:
        return A, b
    warn(
        f"Rows {np.flatnonzero(is_rounding)[:10].tolist()} of A and b are only "
        "rounding beside the others, and were left out. If they are meant, scale them "
        "up. If they come from eliminating equalities, use sample_polytope instead."
    )
    return A * ~is_rounding[:, None], b * ~is_rounding


def make_polytope(A: Matrix, b: Vector, precision: Vector) -> Polytope:
    """Drop the zero rows, and refuse faces that let some direction escape."""
    is_face = A.any(axis=1)
    if (impossible := np.flatnonzero(~is_face & (b < 0))).size:
        row = impossible[0]
        raise ValueError(_EMPTY.format(f"row {row} of A is zero, and b is {b[row]:g}"))
    variables = round_variables(A[is_face], precision)
    return Polytope(A[is_face], b[is_face], np.flatnonzero(is_face), len(b), variables)
