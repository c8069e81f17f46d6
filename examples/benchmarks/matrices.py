"""Lewis weights of tall, wide and small matrices, against the loop of the paper."""

import numpy as np

from sklearn_lewis import lewis_weights

from .common import Table, seconds, side_by_side, times
from .paper_loop import HEADER, PS, compare, count_rounds, loop

MOST_COUNTED = 150


def run() -> list[Table]:
    return [_synthetic(), _small()]


def _synthetic() -> Table:
    rng = np.random.default_rng(0)
    heavy = rng.standard_t(3, size=(200_000, 50))
    matrices = {
        "Gaussian": (rng.standard_normal((200_000, 50)), 1),
        "t(3)": (heavy, 1),
        "t(3) in groups of 5": (heavy, 5),
        "Gaussian, 10,000 x 500": (rng.standard_normal((10_000, 500)), 1),
    }
    table = Table(
        "Random matrices",
        "The method is that for the flights, with medians of 3 runs. The matrices are "
        f"200,000 x 50 unless stated. Rounds are counted up to {MOST_COUNTED}. With "
        "groups, a pass reads the rows twice.",
        ["Matrix", *HEADER],
    )
    for name, (X, size) in matrices.items():
        for p in (1, 3, 8, 32, 128):
            table.add(name, *compare(X, p, 3, size, MOST_COUNTED))
    return table


def _small() -> Table:
    matrices = np.random.default_rng(0).standard_normal((20, 100, 20))
    table = Table(
        "Small matrices",
        "Each time is the mean over 20 Gaussian matrices of 100 x 20, as a median of "
        "5 runs. Here the loop runs to its end.",
        ["p", "Time", "Loop's time", "Speed-up"],
    )
    for p in PS:
        jobs = {
            "ours": lambda p=p: [lewis_weights(X, p) for X in matrices],
            "loop": lambda p=p: [count_rounds(loop(X, p)) for X in matrices],
        }
        ours, plain = side_by_side(jobs)[0].values()
        table.add(p, seconds(ours / 20), seconds(plain / 20), times(plain / ours))
    return table
