"""What the benchmarks share: timing side by side, and tables."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Table:
    """One result. ``method`` says how it was measured, in a sentence or three."""

    title: str
    method: str
    header: Sequence[str]
    rows: list[Sequence[Any]] = field(default_factory=list)

    def add(self, *cells: Any) -> None:
        """Append a row, and show it at once."""
        self.rows.append(cells)
        print(f"{self.title}:", *cells, sep="  ", flush=True)

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{body}\n"


def side_by_side(
    jobs: Mapping[str, Callable[[], Any]], repeats: int = 5
) -> tuple[dict[str, float], dict[str, Any]]:
    """Run the jobs in turn, so that noise hits all alike.

    Returns the median seconds of each, and its last result.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    results = {}
    for _ in range(repeats):
        for name, job in jobs.items():
            time.sleep(0.15)  # BLAS threads spin for a while after the previous job.
            start = time.perf_counter()
            results[name] = job()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(runs)) for name, runs in times.items()}, results


def seconds(value: float) -> str:
    """Format a duration with three digits."""
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio: float) -> str:
    """Format a ratio."""
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.2g}x"
