"""
Place sensors, and allow for their failure
==========================================

Which airports should get a sensor, to map a smooth field such as air pressure over
the United States? The D-optimal design gives the most information, but rests it on
few sites. A Lewis design at a smaller ``p`` gives up a little, and keeps more when
sites fail.

To study your own sensors, pass a CSV file with a row per channel. Its first column
names the sensor, and its columns ``c1``, ``c2``, ... are the matrix::

    python plot_sensor_placement.py blocks.csv
"""

# %%
# Reading your own sensors
# ------------------------
# The file may have any usual separator, Unicode or Windows's Western encoding, decimal
# commas, a title above the header, row numbers and empty rows. Other columns are
# ignored. Whatever could be read in two ways is refused, and ``--decimal`` or
# ``--sensor`` settles it.
import argparse
import io
import re
import sys
from itertools import product
from pathlib import Path

import charset_normalizer
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lewis.datasets import load_flights
from sklearn_lewis.design import (
    DesignPathDisplay,
    FailureCurvesDisplay,
    design_path,
    failure_curves,
    lewis_design,
    select_runs,
)

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MATRIX = r"c[ _]?\d+"
ROW_LABELS = r"x?|unnamed: \d+|index|row|rownames|#"  # As pandas and R name them.
NO_SENSOR = r"|#.*|\"|(.*\b(sub)?totals?|sum|summe|gesamt|mean|average|all)\W*"


def find_header(lines: list[str]) -> tuple[int, str]:
    """Return the line and the separator that give the most columns of the matrix."""
    counts = {}
    for separator, (number, line) in product(",;\t| ", enumerate(lines[:100])):
        names = [name.strip('" \r\n') for name in line.lower().split(separator)]
        counts[number, separator] = sum(bool(re.fullmatch(MATRIX, n)) for n in names)
    if not any(counts.values()):
        raise ValueError("no line is a CSV header with c1, c2, ... as separate fields.")
    return max(counts, key=counts.get)


def read_cells(lines: list[str], header: int, separator: str) -> pd.DataFrame:
    """Return the text below the header, by line number and column name."""
    table = "\n" * header + "".join(lines[header:]).removeprefix("# ")
    options = {"dtype": str, "na_filter": False, "skip_blank_lines": False}
    options |= {"skiprows": header, "skipinitialspace": True, "engine": "python"}
    raw = pd.read_csv(io.StringIO(table), sep=separator, header=None, **options)
    raw.index += header + 1
    cells = raw.fillna("").map(str.strip)
    cells = cells.loc[:, (cells != "").any()]
    is_comment = cells.iloc[:, 0].str.startswith("#") & (cells.iloc[:, -1] == "")
    is_header = (cells == cells.iloc[0]).all(axis=1)
    body = cells[(cells != "").any(axis=1) & ~is_header & ~is_comment]
    if body.empty:
        raise ValueError("there are no rows below the header.")
    for line in body.index[raw.loc[body.index, body.columns[-1]].isna()]:
        raise ValueError(f"line {line} has too few fields.")
    return body.set_axis(cells.iloc[0].str.lower(), axis=1)


def as_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """Read each cell with this decimal mark, or give NaN."""
    thousands = "[ '\u2019\xa0\u202f" + ",."[decimal == ","] + "]"
    whole = rf"[1-9]\d?\d?({thousands}\d\d\d)+|\d*"
    suits = cells.str.fullmatch(rf"[+-]?({whole})([{decimal}]\d*)?([eE][+-]?\d+)?")
    plain = cells.str.replace(thousands, "", regex=True).str.replace(",", ".")
    return pd.to_numeric(plain.where(suits), errors="coerce")


def find_decimal(cells: pd.Series, marks: str) -> str:
    """Return the one of these marks that suits all cells, by line and column."""
    readings = {mark: as_numbers(cells, mark) for mark in marks}
    mark = min(readings, key=lambda mark: readings[mark].isna().sum())
    for (line, name), text in cells[~np.isfinite(readings[mark])].items():
        raise ValueError(
            f"line {line} has {text!r} in {name}, which is no number with {mark!r} as "
            "the decimal mark."
        )
    for other in readings.values():
        if other.notna().all() and (differs := other != readings[mark]).any():
            raise ValueError(
                f"the mark in {cells[differs].iloc[0]} may be for decimals or for "
                "thousands. Give the decimal mark, as in --decimal=. or --decimal=,"
            )
    return mark


def read_sensors(cells: pd.DataFrame, chosen: str | None, decimal: str) -> pd.Series:
    """Return the sensor of each row, as numbers if all are whole ones."""
    named = [n for n in cells if not re.fullmatch(f"{ROW_LABELS}|{MATRIX}|channel", n)]
    first = cells.columns[0]
    if re.fullmatch(ROW_LABELS, first) and not named:
        named = [first]
    elif re.fullmatch(ROW_LABELS, first) and cells.iloc[:, 0].is_unique:
        first = cells.columns[1]
    names = {chosen.lower()} & set(cells) if chosen else {first, "sensor"} & set(named)
    if len(names) != 1:
        raise ValueError(f"give the sensors' column, of {list(cells)}, with --sensor.")
    sensors = cells[names.pop()]
    keys = sensors.str.casefold().str.split().str.join(" ")
    for line, text in sensors[keys.str.fullmatch(NO_SENSOR)].items():
        raise ValueError(
            f"line {line} has {text!r} as its sensor. Name the sensor on every row, "
            "and delete comments and rows of totals."
        )
    numbers = as_numbers(sensors, decimal)
    if is_whole := ((numbers % 1 == 0) & numbers.between(0, 1e15)).all():
        keys = numbers.astype("int64")
    for spellings in sensors.groupby(keys).unique():
        if len(spellings) > 1:
            listed = " and ".join(map(repr, spellings))
            raise ValueError(f"{listed} may be one sensor. Spell each in one way.")
    return keys if is_whole else sensors


def read_blocks(
    path: Path, decimal: str | None = None, sensor: str | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the matrix, and the sensor of each of its rows."""
    text = charset_normalizer.from_path(
        path, cp_isolation=ENCODINGS, threshold=1
    ).best()
    if text is None or "\0" in str(text):
        raise ValueError("it is not plain text. Save the table as CSV.")
    lines = io.StringIO(str(text), newline=None).readlines()
    header, separator = find_header(lines)
    cells = read_cells(lines, header, separator)
    matrix = cells.loc[:, cells.columns.str.fullmatch(MATRIX)]
    numbers = sorted(int(name.strip("c _")) for name in matrix)
    if numbers[0] > 1 or (np.diff(numbers) != 1).any():
        listed = ", ".join(matrix)
        raise ValueError(f"the header must have c1, c2, ... once each, not {listed}.")
    for name in cells.columns[cells.columns.str.match(rf"c{numbers[-1] + 1}\D")]:
        raise ValueError(f"column {name!r} may be part of the matrix. Rename it.")
    matrix = matrix[sorted(matrix, key=lambda name: int(name.strip("c _")))]
    texts = matrix.stack().str.replace("\u2212", "-")
    may_have_commas = separator != "," or texts.str.contains(",").any()
    decimal = find_decimal(texts, decimal or (".," if may_have_commas else "."))
    X = as_numbers(texts, decimal).unstack()[matrix.columns]
    return X, read_sensors(cells, sensor, decimal)


# %%
# The candidates
# --------------
# The sites are the airports of the contiguous states. The field is modelled as a
# polynomial of degree 4 in longitude and latitude. Raw degrees will do, since designs
# do not depend on the units.
parser = argparse.ArgumentParser(description="Place sensors that may fail.")
parser.add_argument("file", nargs="?", type=Path, help="a CSV file of your own")
parser.add_argument("--decimal", choices=[".", ","], help="if the file leaves it open")
parser.add_argument("--sensor", metavar="COLUMN", help="if it is not the first")
options = parser.parse_args()
if options.file:
    try:
        X, sensors = read_blocks(options.file, options.decimal, options.sensor)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {options.file}: {error}")
else:
    airports = load_flights().airports.sort_values("faa")
    airports = airports.query("-125 < lon < -66 and 24 < lat < 49.5")
    X = PolynomialFeatures(4).fit_transform(airports[["lon", "lat"]])
    sensors = airports["faa"]
n_sensors, n_parameters = sensors.nunique(), X.shape[1]
print(f"{n_sensors} sites, {n_parameters} parameters")

# %%
# From uniform to D-optimal
# -------------------------
# Each design shares the measurements among the sites. The effective support says
# among how many, and the information gain how near it comes to the best design.
ps = [2, 3, 4, 8, 16, 64, np.inf]
names = ["uniform", *(f"p = {p}" for p in ps[1:-1]), "D-optimal"]
path = design_path(X, ps, groups=sensors)
DesignPathDisplay.from_path(path)
summary = {"support": path.effective_support, "gain": path.information_gain}
print(pd.DataFrame(summary, index=names).round(3))

# %%
# When sites fail
# ---------------
# The shares are fixed first, and then sites fail at random. The more of them fail,
# the smaller is the ``p`` that keeps the most information.
n_failed = np.unique(np.linspace(0, 0.7 * n_sensors, 11).astype(int))
curves = failure_curves(
    X, path.allocations, n_failed, groups=sensors, max_subsets=500, random_state=0
)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
FailureCurvesDisplay.from_curves(curves, names=names, kind="relative", ax=left)
FailureCurvesDisplay.from_curves(curves, names=names, kind="rank_loss", ax=right)
left.get_legend().remove()
for count, best in zip(n_failed, curves.mean_information.argmax(axis=0), strict=True):
    print(f"{count:4} failed: the best design is {names[best]}")

# %%
# A whole number of sensors
# -------------------------
# With a budget of sensors, at most one per site, shares must become a choice. No
# choice can beat the D-optimal shares, which proves a bound on its efficiency.
budget = min(2 * n_parameters, int(0.6 * n_sensors))
runs = select_runs(X, budget, groups=sensors, replace=False, random_state=0)
print("Chosen:", *path.groups[runs])

chosen = np.bincount(runs, minlength=n_sensors) / budget
both = failure_curves(X, [chosen, path.allocations[-1]], [0], groups=sensors)
optimal = lewis_design(X, np.inf, groups=sensors)
ratio = both.mean_information[0, 0] / both.mean_information[1, 0]
print(f"Their D-efficiency is at least {ratio * optimal.efficiency_bound:.1%}")

_, ax = plt.subplots(figsize=(8, 4.6), layout="constrained")
shares, label = path.allocations[ps.index(16)], "Shares at p = 16"
if options.file:
    ax.bar(range(n_sensors), shares, label=label)
    ax.plot(runs, shares[runs], "kx", label=f"The {budget} chosen sites")
    ax.set_xticks(range(n_sensors), path.groups, rotation=90, fontsize="small")
    ax.set(xlabel="Site", ylabel="Share")
else:
    lon, lat = airports[["lon", "lat"]].to_numpy().T
    ax.scatter(lon, lat, s=3, color="0.75", label="Airports")
    ax.scatter(lon, lat, s=5000 * shares, alpha=0.5, linewidths=0, label=label)
    ax.plot(lon[runs], lat[runs], "kx", label=f"The {budget} chosen sites")
    ax.set(xlabel="Longitude", ylabel="Latitude", aspect=1.25)
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
plt.show()
