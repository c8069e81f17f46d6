"""What repeating one face does to the Lewis walk, and to a log-barrier walk."""

import time

import numpy as np

from sklearn_lewis.polytope import dikin_walk

from .common import Table, seconds

N_DIMENSIONS, N_STEPS, N_COPIES = 5, 100_000, 1000


def details() -> list[Table]:
    table = Table(
        "A repeated face",
        f"{N_STEPS:,} steps from the centre of the cube [-1, 1] in {N_DIMENSIONS} "
        "dimensions. The log-barrier walk is in NumPy, with the same step lengths in "
        "its metric. The statistics are of the coordinate across the repeated face, "
        "whose true mean is 0 and variance 1/3. Steps per independent sample come from "
        "the means of 50 batches, so they are good to about a fifth.",
        [
            "Walk",
            "Copies",
            "Mean",
            "Variance",
            "Steps per sample",
            "Time per step",
            "Time per sample",
        ],
    )
    cube = np.vstack([np.eye(N_DIMENSIONS), -np.eye(N_DIMENSIONS)])
    for name, walk in (
        ("`dikin_walk`", dikin_walk),
        ("Log barrier", _log_barrier_walk),
    ):
        for n_copies in (1, N_COPIES):
            A = np.vstack([cube, cube[:1].repeat(n_copies - 1, axis=0)])
            start = time.perf_counter()
            x = walk(
                A, np.ones(len(A)), N_STEPS, x0=np.zeros(N_DIMENSIONS), random_state=0
            )[:, 0]
            per_step = (time.perf_counter() - start) / N_STEPS
            batches = x.reshape(50, -1)
            steps = batches.shape[1] * np.mean(batches.mean(axis=1) ** 2) * 3
            table.add(
                name,
                f"{n_copies:,}",
                f"{x.mean():.3f}",
                f"{x.var():.3f}",
                f"{steps:.0f}",
                seconds(per_step),
                seconds(per_step * steps),
            )
    return [table]


def _log_barrier_walk(
    A: np.ndarray, b: np.ndarray, n_steps: int, x0: np.ndarray, random_state: int
) -> np.ndarray:
    def metric_root(x: np.ndarray) -> np.ndarray:
        rows = A / (b - A @ x)[:, None]
        return np.linalg.cholesky(rows.T @ rows).T

    def log_density(root: np.ndarray, move: np.ndarray) -> float:
        return np.log(root.diagonal()).sum() - np.sum((root @ move) ** 2) / 2

    rng, n = np.random.default_rng(random_state), len(x0)
    x, root, points = x0, metric_root(x0), np.empty((n_steps, n))
    for point in points:
        move = np.linalg.solve(root, rng.standard_normal(n))
        proposal = x + rng.random() * 4 / n**0.75 * move
        if np.all(A @ proposal < b):
            other = metric_root(proposal)
            gain = log_density(other, move) - log_density(root, move)
            if np.log(rng.random()) < gain:
                x, root = proposal, other
        point[:] = x
    return points
