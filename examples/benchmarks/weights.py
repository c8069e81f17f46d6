"""Lewis weights at a certified 1e-8, against the loop of the paper."""

from functools import partial

import numpy as np

from sklearn_lewis import lewis_weights
from sklearn_lewis.datasets import load_flights

from .common import Table, seconds, side_by_side, times
from .flights import design_matrix
from .paper_loop import HEADER, PS, compare, count_rounds, loop, one_round

MOST_COUNTED = 150


def details() -> list[Table]:
    return [_one_pass(_flights()), _synthetic(), _small()]


def _flights() -> np.ndarray:
    X, _ = design_matrix(load_flights().frame)
    return np.column_stack([X, np.ones(len(X))])


def of_the_flights() -> Table:
    flights = _flights()
    table = Table(
        "How fast are certified weights?",
        "`lewis_weights` proves the weights of the flights to 1e-8. The plain loop is "
        "the paper's, or Cohen and Peng's at p = 1, with one `numpy.linalg.qr` a "
        "round. It stops at a step of 1e-8, which proves nothing. Its time is taken as "
        "its rounds multiplied by the time of one. Times are medians of 9 runs.",
        HEADER,
    )
    for p in PS:
        table.add(*compare(flights, p, repeats=9))
    return table


def _one_pass(X: np.ndarray) -> Table:
    table = Table(
        "One pass over the flights",
        'The solver `"cohen_peng"` makes passes and does nothing else. It runs at p = '
        "3 with two tolerances, and the difference in time is divided by the "
        "difference in passes. Times are medians of 7 runs.",
        ["One pass", "Share of a round"],
    )
    solve = partial(lewis_weights, X, 3, solver="cohen_peng")
    jobs = {
        "few": partial(solve, tol=1),
        "many": partial(solve, tol=1e-8),
        "round": partial(one_round, X, 3, next(loop(X, 3))),
    }
    elapsed, results = side_by_side(jobs, 7)
    n_passes = results["many"].n_iter - results["few"].n_iter
    one = (elapsed["many"] - elapsed["few"]) / n_passes
    table.add(seconds(one), f"{one / elapsed['round']:.2f}")
    return table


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
