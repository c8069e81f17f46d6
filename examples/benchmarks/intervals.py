"""How often the intervals of `coef_table` cover the truth, in random designs."""

import numpy as np
from joblib import Parallel, delayed

from .common import Table
from .coverage_designs import DESIGNS, FAMILIES, covers

N_TABLES = 400


def coverage() -> Table:
    table = Table(
        "Do the intervals cover?",
        f"Each figure is the share of 95% intervals that cover, over {N_TABLES} seeded "
        "tables of up to 1,100 rows, so it is uncertain by about 1%. Brackets give the "
        "share of NaN. The last column is least squares with `correction=False`.",
        ["Design", *FAMILIES, "Uncorrected"],
    )
    for design in DESIGNS:
        cells = []
        for family, correction in [
            *((own, True) for own in FAMILIES),
            ("Least squares", False),
        ]:
            jobs = (
                delayed(covers)(design, family, seed, correction)
                for seed in range(N_TABLES)
            )
            found = np.array(Parallel(-1)(jobs))
            missing = np.isnan(found).mean()
            cells.append(
                f"{np.nanmean(found):.0%}"
                + f" ({missing:.0%})" * bool(missing >= 0.005)
            )
        table.add(design, *cells)
    return table
