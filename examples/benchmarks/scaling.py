"""Time against rows, reads of lazy data, and data beyond the memory of a cluster."""

import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisRegressor,
    LpRegressor,
    lewis_weights,
)

from .common import Table, peak_bytes, seconds, side_by_side

N_ROWS, N_COLUMNS, PARTITION_ROWS = 10_000_000, 50, 100_000
WORKER_BYTES = 900_000_000
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}

JOBS: dict[str, Callable[[Any, Any], Any]] = {
    "`lewis_weights(X, 4)`": lambda X, y: lewis_weights(X, 4),
    "`LewisRegressor(p=1)`": LewisRegressor(p=1, random_state=0).fit,
    "`LpRegressor(p=1)`": LpRegressor(1).fit,
    "`LpRegressor(p=4)`": LpRegressor(4).fit,
}


def details() -> list[Table]:
    X, y = _heavy_tailed_rows()
    return [_reads(X[:400_000, :10].copy()), _cluster(X, y)]


def _heavy_tailed_rows() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_t(5, size=(N_ROWS, N_COLUMNS))
    return X, X.sum(axis=1) + rng.standard_t(5, N_ROWS)


def growth() -> Table:
    X, y = _heavy_tailed_rows()
    table = Table(
        "How do time and memory grow with the rows?",
        "The table has 50 columns from Student's t(5), and is in memory. Times are "
        "medians of 3 runs, and the growth from a tenth of the rows is in brackets. "
        "The peak is the most memory that `tracemalloc` sees beyond the input, for 10 "
        "million rows.",
        ["Call", "100,000 rows", "1 million", "10 million", "Peak, in floats a row"],
    )
    for name, job in JOBS.items():
        sizes = (N_ROWS // 100, N_ROWS // 10, N_ROWS)
        jobs = {str(size): partial(job, X[:size], y[:size]) for size in sizes}
        small, medium, large = side_by_side(jobs, 3)[0].values()
        table.add(
            name,
            seconds(small),
            f"{seconds(medium)} ({medium / small:.1f}x)",
            f"{seconds(large)} ({large / medium:.1f}x)",
            f"{peak_bytes(partial(job, X, y)) / 8 / N_ROWS:.1f}",
        )
    return table


def _noted(block: np.ndarray, log: Path) -> np.ndarray:
    with log.open("a") as file:
        file.write(".")
    return block


def _reads(X: np.ndarray) -> Table:
    table = Table(
        "Reads of a Dask array",
        "The figures say how often each of 8 partitions is computed, for 400,000 x 10 "
        "numbers from t(5). The cluster has two worker processes.",
        ["Call", "On threads", "On a cluster"],
    )
    y = X.sum(axis=1) + np.random.default_rng(1).standard_t(5, len(X))
    whole = da.from_array(np.column_stack([X, y]), (len(X) // 8, -1))
    jobs = JOBS | {
        "`LewisRegressor(p=4)`": LewisRegressor(p=4, random_state=0).fit,
        "`LewisRegressor(p=16)`": LewisRegressor(p=16, random_state=0).fit,
        "`LpRegressor(p=64)`": LpRegressor(64).fit,
        "`IncrementalLewisRegressor(p=1)`": IncrementalLewisRegressor(p=1).fit,
    }

    def count(job: Callable[[Any, Any], Any]) -> str:
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "reads")
            lazy = whole.map_blocks(partial(_noted, log=log), meta=np.empty((0, 0)))
            job(lazy[:, :-1], lazy[:, -1])
            return f"{log.stat().st_size / 8:g}"

    on_threads = {name: count(job) for name, job in jobs.items()}
    with LocalCluster(n_workers=2, **LOCAL) as cluster, Client(cluster):
        for name in sorted(jobs):
            table.add(name, on_threads[name], count(jobs[name]))
    return table


def _on_disk(array: np.ndarray, folder: Path, name: str) -> da.Array:
    parts = []
    for number, part in enumerate(np.split(array, N_ROWS // PARTITION_ROWS)):
        np.save(path := folder / f"{name}{number}.npy", part)
        parts.append(da.from_delayed(dask.delayed(np.load)(path), part.shape, float))
    return da.concatenate(parts)


def _cluster(X: np.ndarray, y: np.ndarray) -> Table:
    table = Table(
        "Data beyond the memory of a cluster",
        f"`LewisRegressor(p=4, tol=1e-8)` on {X.nbytes / 1e9:g} GB, as 100 "
        "files, with two worker processes of one thread and "
        f"{WORKER_BYTES / 1e9:g} GB each. In the last row a worker is killed a third "
        "of the way in, and Dask starts another. Differences are the largest relative "
        "ones from the first row.",
        [
            "Run",
            "Time",
            "Passes",
            "`error_bound_`",
            "Weights differ",
            "`coef_` differs",
        ],
    )
    fits = []

    def fit(name: str, X: Any, y: Any) -> float:
        start = time.perf_counter()
        model = LewisRegressor(p=4, tol=1e-8, random_state=0).fit(X, y)
        elapsed = time.perf_counter() - start
        fits.append((np.asarray(model.weights_), model.coef_))
        errors = (abs(a / b - 1).max() for a, b in zip(fits[-1], fits[0], strict=True))
        cells = (f"{value:.0e}" for value in (model.error_bound_, *errors))
        table.add(name, seconds(elapsed), model.n_iter_, *cells)
        return elapsed

    fit("In memory", X, y)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit=WORKER_BYTES, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        lazy = _on_disk(X, Path(folder), "X"), _on_disk(y, Path(folder), "y")
        elapsed = fit("Two workers", *lazy)
        victim = min(client.run(os.getpid).values())
        threading.Timer(elapsed / 3, os.kill, (victim, signal.SIGTERM)).start()
        fit("One killed", *lazy)
        assert victim not in client.run(os.getpid).values()
    return table
