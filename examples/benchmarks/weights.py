"""Lewis weights of the flights at a certified 1e-8, against the loop of the paper."""

from functools import partial

import numpy as np

from sklearn_lewis import lewis_weights
from sklearn_lewis.datasets import load_flights

from .common import Table, seconds, side_by_side
from .flights import design_matrix
from .paper_loop import HEADER, PS, compare, loop, one_round


def run() -> list[Table]:
    X, _ = design_matrix(load_flights().frame)
    flights = np.column_stack([X, np.ones(len(X))])
    table = Table(
        "The flights",
        "`lewis_weights` runs on 327,346 rows of 23 columns, beside a plain "
        "fixed-point loop. That loop is the paper's above p = 2, and Cohen and Peng's "
        "at p = 1. Each of its rounds makes one `numpy.linalg.qr` that forms no Q. It "
        "stops at a step of 1e-8, which proves nothing. Its time is taken as the "
        "number of its rounds multiplied by the time of one, which runs in turn with "
        "the solver. Times are medians of 21 runs.",
        HEADER,
    )
    for p in PS:
        table.add(*compare(flights, p, repeats=21))
    return [table, _one_pass(flights)]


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
