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
# ``--sensor`` settles it. The reader, ``read_blocks``, is in the download.
import argparse
import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path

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

# sphinx_gallery_start_ignore
MATRIX = r"c[ _]?(\d+)"
SUMMARY = r"(.*\b(sub)?totals?|sum|summe|gesamt|mean|average|all)\W*"
ROW_LABELS = r"|x|unnamed: \d+|index|level_\d+|row|rownames|#"  # Of pandas and of R.


def decode(data: bytes) -> str:
    """Return the text of a file in Unicode, or else in Windows's encoding."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive. Save the table as CSV.")
    encodings = ["utf-8", "cp1252", "latin-1"]
    if b"\0" in data:
        encodings = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
    for encoding in encodings:
        text = data.decode(encoding, "replace")
        is_mostly_ascii = len(re.findall(r"[\s!-~]", text)) > len(text) / 2
        if is_mostly_ascii and not re.search("[\0\ufffd]", text):
            break
    else:
        raise ValueError("it is empty, or holds NUL bytes. Save the table as CSV.")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFC", text))
    return text.replace("\u2212", "-")


def split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row, with the number of the line that ends it."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the lines up to the header, the separator, and the names in lower case."""
    headers = [
        (
            number,
            separator,
            next(split([line.lower().removeprefix("# ")], separator))[1],
        )
        for separator in ",;\t| "
        for number, line in enumerate(lines[:100], 1)
    ]
    counts = [sum(bool(re.fullmatch(MATRIX, n)) for n in h[2]) for h in headers]
    if not any(counts):
        raise ValueError("no line is a header with c1, c2, ... as separate fields.")
    return headers[np.argmax(counts)]


def read_cells(text: str) -> tuple[pd.DataFrame, str]:
    """Return the text below the header, by line and name, and the separator."""
    lines = io.StringIO(text, newline=None).readlines()
    n_above, separator, names = find_header(lines)
    rows, width = {}, len(names)
    for number, row in split(lines[n_above:], separator):
        is_comment = "".join(row).startswith("#") and not any(row[width - 1 :])
        swallowed = max(
            (cell.count(separator) for cell in row if "\n" in cell), default=0
        )
        if swallowed >= max(width - 1, 1):
            raise ValueError(f"a quotation mark above line {n_above + number} is open.")
        if not any(row) or is_comment or [cell.lower() for cell in row] == names:
            continue
        if any(row[width:]) or any(names[len(row) :]):
            raise ValueError(
                f"line {n_above + number} has {len(row)} fields, not {width}. Mend or "
                f"delete it. Quote any value that holds a {separator!r}, and in R, "
                "write with row.names=FALSE."
            )
        rows[n_above + number] = (row + [""] * width)[:width]
    if not rows:
        raise ValueError("there are no rows below the header.")
    return pd.DataFrame(list(rows.values()), list(rows), names), separator


def as_number(text: str, decimal: str) -> float:
    """Read a number with this decimal mark, or give NaN."""
    thousands = "[ '\u2019\xa0\u202f" + ",."[decimal == ","] + "]"
    whole = rf"[1-9]\d?\d?({thousands}\d\d\d)+|\d*"
    if re.fullmatch(rf"[+-]?(?=.?\d)({whole})([{decimal}]\d*)?([eE][+-]?\d+)?", text):
        return float(re.sub(thousands, "", text).replace(",", "."))
    return np.nan


def as_numbers(cells: pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, str]:
    """Read all cells with the decimal mark that suits them. Return it, if one shows."""
    found = {mark: cells.map(as_number, decimal=mark) for mark in decimal or ".,"}
    marks = sorted(found, key=lambda mark: found[mark].isna().sum().sum())
    best, *other = (found[mark] for mark in marks)
    for line, name in cells[~np.isfinite(best)].stack().dropna().index:
        text = cells.loc[line, name]
        problem = f"line {line} has {text!r} in {name}, which is no number"
        if any(np.isfinite(as_number(text, mark)) for mark in ".,"):
            problem += f" if {marks[0]!r} is the decimal mark. Use one mark throughout"
        raise ValueError(f"{problem}.")
    if other and other[0].notna().all(axis=None) and not best.equals(other[0]):
        text = cells[best != other[0]].stack().dropna().iloc[0]
        raise ValueError(
            f"the mark in {text} may be for decimals or for thousands. Give the "
            "decimal mark, as in --decimal=. or --decimal=,"
        )
    return best, "" if other and best.equals(other[0]) else marks[0]


def sensor_names(column: pd.Series, decimal: str) -> pd.Series:
    """Return the names, as numbers if they all are whole ones."""
    for line, name in column.items():
        if name in ("", '"') or re.fullmatch(SUMMARY, name.lower()):
            raise ValueError(
                f"line {line} has {name!r} as its sensor. Name the sensor on every "
                "row, and delete rows of totals."
            )
    if 0 < (is_marked := column.str.startswith("#")).mean() < 1:
        line = is_marked.idxmax()
        raise ValueError(f"line {line} may be a comment. Delete it, or its #.")
    plain = column.str.normalize("NFKC").str.casefold().str.split().str.join(" ")
    thousands = "[,. ']".replace(decimal, "")
    whole = rf"\d{{1,15}}(\.0)?|\d\d?\d?({thousands}\d\d\d)+"
    if is_number := plain.str.fullmatch(whole).all():
        keys = plain.str.replace(r"\.0$|\D", "", regex=True).astype("int64")
    else:
        keys = plain.str.rstrip(".,;:")
    for spellings in column.groupby(keys).unique():
        if len(spellings) > 1:
            listed = " and ".join(map(repr, spellings))
            raise ValueError(f"{listed} may be one sensor. Spell each in one way.")
    return keys if is_number else column


def matrix_columns(names: pd.Index) -> list[str]:
    """Return the names c1, c2, ... in the order of their numbers."""
    found = sorted((int(m[1]), n) for n in names if (m := re.fullmatch(MATRIX, n)))
    numbers, matrix = map(list, zip(*found, strict=True))
    if numbers[0] > 1 or (np.diff(numbers) != 1).any():
        listed = ", ".join(matrix)
        raise ValueError(f"the header must have c1, c2, ... once each, not {listed}.")
    for name in names:
        if re.match(rf"c{numbers[-1] + 1}(?!\d)", name):
            raise ValueError(f"column {name!r} may be part of the matrix. Rename it.")
    return matrix


def sensor_column(cells: pd.DataFrame, matrix: list[str], chosen: str | None) -> int:
    """Return the position of the sensors: the first, but for labels of the rows."""
    names, first = list(cells.columns), cells.iloc[:, 0]
    if chosen is not None:
        if chosen.lower() not in names:
            raise ValueError(f"there is no column {chosen!r}.")
        return names.index(chosen.lower())
    labels = [name for name in names if re.fullmatch(ROW_LABELS, name)]
    own = [name for name in names if name not in [*matrix, *labels, "channel"]]
    if names[0] in own:
        if names[0] == "sensor" or "sensor" not in own:
            return 0
    elif "sensor" in own:
        return names.index("sensor")
    elif names[0] in labels:
        if not own:
            return 0
        is_counter = first.is_unique and first.str.isdigit().all()
        if is_counter and names.index(own[0]) < names.index(matrix[0]):
            return names.index(own[0])
    raise ValueError(
        f"the first column is {names[0]!r}, which may not be the sensor. Give the "
        "sensor's column with --sensor."
    )


def read_blocks(
    path: Path, decimal: str | None = None, sensor: str | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the matrix, and the sensor of each of its rows."""
    cells, separator = read_cells(decode(path.read_bytes()))
    cells = cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()]
    matrix = matrix_columns(cells.columns)
    sensors = cells.iloc[:, sensor_column(cells, matrix, sensor)]
    if separator == "," and not cells[matrix].stack().str.contains(",").any():
        decimal = decimal or "."
    numbers, decimal = as_numbers(cells[matrix], decimal)
    return numbers, sensor_names(sensors, decimal)


# sphinx_gallery_end_ignore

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
    except (OSError, ValueError, csv.Error) as error:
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
