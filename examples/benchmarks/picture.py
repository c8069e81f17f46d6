"""The README's picture, drawn from the tables of the page so that the two agree."""

import re
from collections.abc import Callable

from matplotlib.figure import Figure

from .common import DOC

# Each bar's label, its table, the start of its row, and the cell with its speed-up.
BARS = [
    (
        "Search of a logistic ridge\nscikit-learn's LogisticRegressionCV",
        "search",
        "Logistic | `Log",
        3,
    ),
    (
        "Search of a logistic lasso\nglum's GeneralizedLinearRegressorCV",
        "search",
        "Logistic, L1 | glum",
        3,
    ),
    (
        "The same, with 100 penalties\nglum's GeneralizedLinearRegressorCV",
        "search",
        "Logistic, L1, 100 penalties | glum",
        3,
    ),
    (
        "The same, with 100 penalties\nR's cv.glmnet",
        "search",
        "Logistic, L1, 100 penalties | R",
        3,
    ),
    ("One logistic fit\nscikit-learn's newton-cholesky", "glms", "Logistic |", 3),
    (
        "Poisson by three categories, with errors\npyfixest's fepois",
        "crossed",
        "Flights",
        3,
    ),
    ("Median regression\nR's quantreg, pfn", "median", "R quantreg, pfn", 2),
]


def draw(table_text: Callable[[str], str]) -> None:
    """``table_text`` returns a table of the page by its name."""
    speed_ups = {}
    for label, name, start, cell in BARS:
        for line in table_text(name).splitlines():
            if line.startswith(f"| {start}"):
                ratio = re.search(r"([\d.]+)x", line.split("|")[1 + cell])
                speed_ups[label] = float(ratio[1]) if ratio else float("nan")
    ax = Figure(figsize=(8, 4.4), layout="constrained").subplots()
    bars = ax.barh(list(speed_ups), list(speed_ups.values()), 0.6)
    ax.bar_label(bars, fmt="%gx", padding=4)
    ax.axvline(1, color="0.3", linestyle=":")
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.set(xlabel="The peer's time over ours", title="327,346 flights, on two cores")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(DOC / "images" / "peers.png", dpi=100)
