"""The information that one design keeps when sets of its units fail."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._rows import WORKSPACE_FLOATS, Chunk, Gathered, column_scales, gather
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._candidates import Candidates, as_blocks

# A smaller share of a design counts as none: solvers leave such traces.
_LEAST_SHARE = 1e-9

# Where less than this share of the information is left in some direction, subtracting
# the failed units has cancelled too many digits, and the survivors are read instead.
_LEAST_LEFT = 1e-7


@dataclass(frozen=True)
class Survivors:
    """The used units of a design, ready for many sets of failures."""

    slots: Indices  # Each unit's place in `blocks`. Unused ones get the last, of zeros.
    blocks: Matrix  # Weighted, in a basis where their information is the identity.
    plain: Gathered[Matrix]  # Unweighted, in the independent columns of X.
    noise: Vector  # Of each of those columns.
    least_left: float
    log_det: float  # With no failure.

    @classmethod
    def of(cls, candidates: Candidates, allocation: Vector) -> Self | None:
        """Prepare a design, or return None if it lacks the full rank from the start."""
        rank, columns = candidates.rank, candidates.columns
        used = np.flatnonzero(allocation > _LEAST_SHARE * allocation.sum())
        scales = column_scales(candidates.rows)[columns]

        def plain_rows(chunk: Chunk) -> Matrix:
            return chunk.dense()[:, columns] * scales

        plain = gather(candidates.rows, used, plain_rows, rank)
        noise = candidates.noise[columns]
        if len(plain.rows) < rank or _margin(plain.rows, noise) <= 1:
            return None

        units = candidates.gather(used, candidates.basis)
        roots = units.spread(np.sqrt(allocation[used]))[:, None]
        orthonormal, triangle = np.linalg.qr(units.rows * roots)
        blocks = as_blocks(Gathered(orthonormal, units.starts))
        slots = np.full(len(allocation), len(used))
        slots[used] = np.arange(len(used))
        # The noise of the columns alone can leave this much in a lost direction.
        from_noise = _margin(plain.rows * roots, noise) ** -2.0
        log_det = 2 * np.log(np.abs(triangle.diagonal())).sum()
        return cls(
            slots,
            np.concatenate([blocks, np.zeros_like(blocks[:1])]),
            plain,
            noise,
            max(_LEAST_LEFT, float(4 * from_noise)),
            float(log_det) + candidates.log_det_offset,
        )

    def log_shares(self, failed: Indices) -> Vector:
        """Return ``log(det M_left / det M)`` for each set, or -inf for a lost rank."""
        n_sets, rank = len(failed), self.blocks.shape[2]
        slots = self.slots[failed]
        lost = self.blocks[slots].reshape(n_sets, -1, rank)
        if not lost.size:
            return np.zeros(n_sets)
        if lost.shape[1] < rank:  # det(I - F'F) = det(I - FF'), which is smaller.
            lost = lost.transpose(0, 2, 1)
        size = lost.shape[2]
        left = np.eye(size) - lost.transpose(0, 2, 1) @ lost
        sign, log_shares = np.linalg.slogdet(left)

        # The product of all eigenvalues but the least is at most a power of the trace.
        # That clears most sets without their eigenvalues.
        traces = np.maximum(np.trace(left, axis1=1, axis2=2), self.least_left)
        log_least = log_shares - (size - 1) * np.log(traces / max(size - 1, 1))
        unclear = np.flatnonzero((sign <= 0) | ~(log_least > np.log(self.least_left)))
        unclear = unclear[np.linalg.eigvalsh(left[unclear])[:, 0] < self.least_left]
        floats_per_set = 2 * self.blocks.size
        n_parts = min(len(unclear) * floats_per_set // WORKSPACE_FLOATS + 1, n_sets)
        for part in np.array_split(unclear, n_parts):
            if len(part):
                log_shares[part] = self._from_survivors(slots[part])
        return log_shares

    def _from_survivors(self, slots: Indices) -> Vector:
        n_slots, size, rank = self.blocks.shape
        is_alive = np.ones((len(slots), n_slots), dtype=bool)
        np.put_along_axis(is_alive, slots, False, axis=1)
        is_alive[:, -1] = False
        log_shares = np.full(len(slots), -np.inf)

        has_row = np.repeat(is_alive[:, :-1], self.plain.sizes, axis=1)
        sets = np.flatnonzero(has_row.sum(axis=1) >= rank)
        sets = sets[_margin(self.plain.rows * has_row[sets, :, None], self.noise) > 1]
        rows = self.blocks * is_alive[sets, :, None, None]
        rows = rows.reshape(len(sets), n_slots * size, rank)
        singular = np.linalg.svd(rows, compute_uv=False)
        log_shares[sets] = 2 * np.log(np.maximum(singular, ROUNDOFF**2)).sum(axis=1)
        return log_shares


def _margin(rows: Matrix, noise: Vector) -> Vector:
    """Return the least singular value of each matrix, as a multiple of its noise."""
    norms = np.linalg.norm(rows, axis=-2, keepdims=True)
    scaled = rows / (np.where(norms > 0, norms, 1) * noise)
    return np.linalg.svd(scaled, compute_uv=False)[..., -1]
