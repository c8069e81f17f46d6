"""The loop of the paper in NumPy, and its time beside that of `lewis_weights`."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

import numpy as np

from sklearn_lewis import lewis_weights
from sklearn_lewis.diagnostics import lewis_iterates

from .common import seconds, side_by_side, times

PS = [1, 3, 4, 8, 16, 64, 128]
HEADER = ["p", "Passes", "Time", "Loop's rounds", "One round", "Speed-up"]


def one_round(X: np.ndarray, p: float, w: np.ndarray, size: int = 1) -> np.ndarray:
    """Make one round, for groups of ``size`` neighbouring rows."""
    R = np.linalg.qr(X * (w ** (1 / 2 - 1 / p)).repeat(size)[:, None], mode="r")
    Y = (X @ np.linalg.inv(R)).reshape(len(w), -1)
    q = np.einsum("ij,ij->i", Y, Y)
    return w ** (1 - 2 / p) * q if p > 2 else q ** (p / 2)


def loop(X: np.ndarray, p: float, size: int = 1) -> Iterator[np.ndarray]:
    w = np.full(len(X) // size, X.shape[1] * size / len(X))
    while True:
        yield w
        w = one_round(X, p, w, size)


def count_rounds(iterates: Iterator[np.ndarray], most: int | None = None) -> int | None:
    for count, (old, new) in enumerate(islice(pairwise(iterates), most), start=1):
        if np.abs(np.log(new[new > 0] / old[new > 0])).max() < 1e-8:
            return count
    return None


def compare(
    X: np.ndarray, p: float, repeats: int, size: int = 1, most: int | None = None
) -> list[object]:
    groups = None if size == 1 else np.arange(len(X)) // size
    # `lewis_iterates` gives the iterates of the loop, and is quicker to count.
    iterates = lewis_iterates(X, p, groups=groups) if p > 2 else loop(X, p, size)
    count = count_rounds(iterates, most)
    jobs = {
        "ours": partial(lewis_weights, X, p, groups=groups),
        "round": partial(one_round, X, p, next(loop(X, p, size)), size),
    }
    elapsed, results = side_by_side(jobs, repeats)
    assert results["ours"].converged
    over, rounds = ("", count) if count else ("over ", most or 0)
    return [
        p,
        results["ours"].n_iter,
        seconds(elapsed["ours"]),
        f"{over}{rounds}",
        seconds(elapsed["round"]),
        over + times(rounds * elapsed["round"] / elapsed["ours"]),
    ]
