"""The loss that a sample costs, by how it is drawn and by its size."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sklearn_lewis import IncrementalLewisRegressor, LewisRegressor, LpRegressor
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.metrics import lp_loss

from .common import DOC, Table, diamonds, excess, peak_bytes
from .flights import design_matrix

SIZES = [300, 1000, 3000, 10_000, 30_000]
N_SEEDS = 9


def details() -> list[Table]:
    flights = load_flights().frame
    X, y = design_matrix(flights)
    aircraft = pd.factorize(flights["tailnum"])[0]
    tables = {"Flights": (X, y), "Diamonds": diamonds()}
    return [_stream(tables), _aircraft(X, y, aircraft)]


def _median_excess(
    fit: Callable[[int], LpRegressor], loss: Callable[..., float], best: LpRegressor
) -> float:
    return np.median([loss(fit(seed)) for seed in range(N_SEEDS)]) / loss(best) - 1


def beside_uniform() -> Table:
    X, y = design_matrix(load_flights().frame)

    def uniform(p: float, size: int, seed: int) -> LpRegressor:
        rows = np.random.default_rng(seed).choice(len(X), size, replace=False)
        return LpRegressor(p).fit(X[rows], y[rows])

    def lewis(p: float, size: int, seed: int, n_top_ups: int | str) -> LpRegressor:
        options = {"n_samples": size, "n_top_ups": n_top_ups, "random_state": seed}
        return LewisRegressor(p=p, **options).fit(X, y)

    methods = {
        "Uniform": uniform,
        "One Lewis draw": partial(lewis, n_top_ups=0),
        "Default": partial(lewis, n_top_ups="auto"),
    }
    table = Table(
        "Would a uniform sample do as well?",
        "The figures are the excess of `LpRegressor` on 10,000 flights, as a median of "
        f"{N_SEEDS} seeds. One Lewis draw is what `n_top_ups=0` gives.",
        ["p", *methods],
    )
    axes = Figure(figsize=(10, 3.4), layout="constrained").subplots(1, 3, sharey=True)
    for p, ax in zip((1, 4, 16), axes, strict=True):
        best, cells = LpRegressor(p).fit(X, y), []

        def loss(model: LpRegressor, p: float = p) -> float:
            return lp_loss(y, model.predict(X), p=p)

        for name, fit in methods.items():
            found = [_median_excess(partial(fit, p, n), loss, best) for n in SIZES]
            ax.loglog(SIZES, np.maximum(found, 1e-8), "o-", label=name)
            cells.append(excess(found[SIZES.index(10_000)]))
        ax.set(title=f"p = {p}", xlabel="Rows in the sample")
        table.add(p, *cells)
    axes[0].set_ylabel("Excess loss")
    axes[0].legend()
    axes[0].figure.savefig(DOC / "images" / "excess_loss.png", dpi=90)
    return table


def _stream(tables: dict[str, tuple[np.ndarray, np.ndarray]]) -> Table:
    ps = [1, 4, 16, np.inf]
    table = Table(
        "One read",
        "`IncrementalLewisRegressor` keeps 10,000 rows of 20 batches that are sorted "
        f"by `y`. Its excess is a median of {N_SEEDS} seeds. The peak memory is that "
        "of `fit` at p = 1, in batches of 20,000 rows, for the table and for ten "
        "copies of it.",
        ["Table", *(f"p = {p}" for p in ps), "Peak", "Peak on ten copies"],
    )

    def add(name: str, X: np.ndarray, y: np.ndarray) -> None:
        def fit(p: float, seed: int) -> IncrementalLewisRegressor:
            model = IncrementalLewisRegressor(p=p, n_samples=10_000, random_state=seed)
            for rows in np.array_split(np.argsort(y, kind="stable"), 20):
                model.partial_fit(X[rows], y[rows])
            return model

        def found(p: float) -> float:
            def loss(model: LpRegressor) -> float:
                return lp_loss(y, model.predict(X), p=p)

            return _median_excess(partial(fit, p), loss, LpRegressor(p).fit(X, y))

        model = IncrementalLewisRegressor(p=1, n_samples=10_000, batch_size=20_000)
        jobs = (partial(model.fit, np.tile(X, (n, 1)), np.tile(y, n)) for n in (1, 10))
        peaks = [f"{peak_bytes(job) / 1e6:.0f} MB" for job in jobs]
        table.add(name, *(excess(found(p)) for p in ps), *peaks)

    for name, data in tables.items():
        add(name, *data)
    return table


def _aircraft(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Table:
    sizes = [50, 150, 500, "auto", 3000]
    table = Table(
        "Sampling groups",
        f"The flights of each of {groups.max() + 1:,} aircraft are a group. The "
        'columns have the excess for each number of groups drawn. `"auto"` draws 50 '
        "per unit of rank, which here is 1,200.",
        ["p", "`group_loss`", *map(str, sizes)],
    )

    def add(p: float, group_loss: str) -> None:
        best = LpRegressor(p, group_loss=group_loss).fit(X, y, groups=groups)

        def fit(size: int | str, seed: int) -> LpRegressor:
            model = LewisRegressor(best, n_samples=size, random_state=seed)
            return model.fit(X, y, groups=groups)

        def loss(model: LpRegressor) -> float:
            return lp_loss(
                y, model.predict(X), p=p, groups=groups, group_loss=group_loss
            )

        found = (_median_excess(partial(fit, size), loss, best) for size in sizes)
        table.add(p, f'`"{group_loss}"`', *map(excess, found))

    for p, group_loss in ((1, "sum"), (4, "sum"), (4, "mean"), (np.inf, "mean")):
        add(p, group_loss)
    return table
