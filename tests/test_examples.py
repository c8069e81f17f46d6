"""The gallery's files stand alone, and the sensor example reads what people save."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

EXAMPLES = Path(__file__).parents[1] / "examples"
SENSORS = EXAMPLES / "plot_sensor_placement.py"

MATRIX = [[1.5, -0.25], [1200.125, 3], [0.5, 2e-3], [-4, 7.75]]
NAMES = ["Süd", "Süd", "Nord", "West 2"]
HEADER = "sensor,channel,c1,c2\n"
BODY = "Süd,t,1.5,-0.25\nSüd,h,1200.125,3\nNord,t,0.5,2e-3\nWest 2,t,-4,7.75\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   ").replace("West 2", '"West 2"'),
    "decimal commas": GERMAN,
    "quoted decimal commas": each_line(
        lambda s: '"' + s.replace(";", '","') + '"', GERMAN
    ),
    "thousands": GERMAN.replace("1200", "1.200"),
    "thousands apart": GERMAN.replace("1200", "1\xa0200"),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "title": 'sep=;\nThe "new sensors; c1 to c2\n;;;\n' + GERMAN,
    "padded": CLEAN.replace(",", " , ").replace("Süd , h", " Süd\xa0 , h"),
    "capitals": HEADER.upper() + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": each_line(lambda line: f",{line},,"),
    "comments": CLEAN + "# checked, twice\n",
    "two files in one": CLEAN.replace("Nord", HEADER + "Nord"),
    "line break in a note": CLEAN.replace(",h,", ',"humid,\nrelative",'),
    "row numbers": ","
    + HEADER
    + "".join(f"{i},{s}\n" for i, s in enumerate(BODY.splitlines())),
    "row labels twice": ",X," + HEADER + each_line(lambda line: f"0,a.1,{line}", BODY),
    "sensor last": each_line(lambda s: "{1},{2},{3},{0}".format(*s.split(","))),
    "header as a comment": "# " + CLEAN,
    "errors beside": HEADER[:-1] + ",c2_err\n" + BODY.replace("\n", ",9\n"),
    "columns swapped": each_line(lambda s: "{0},{3},{1},{2}".format(*s.split(","))),
}

REFUSED = {
    "Expected 4 fields in line 2, saw 6": HEADER + BODY.replace(".", ","),
    "line 4 has 'n/a' in c1": CLEAN.replace("0.5", "n/a"),
    "line 5 has '' in c2": CLEAN.replace("7.75", ""),
    "line 5 has '7.75' in c2, .* with ',' as the": GERMAN.replace("7,75", "7.75"),
    "line 3 has '' as its sensor": CLEAN.replace("Süd,h", ",h"),
    "line 3 has '\"' as its sensor": CLEAN.replace("Süd,h", '"""",h'),
    "line 6 has 'Total' as its sensor": CLEAN + "Total,,1,2\n",
    "'Süd' and 'SÜD' may be one sensor": CLEAN.replace("Süd,h", "SÜD,h"),
    "'1' and '01' may be one sensor": "id,c1\n1,2\n01,3\n",
    "1,234 may be for decimals or for thousands": "id;c1\na;1,234\nb;5\n",
    "once each, not c1, c3": CLEAN.replace("c2", "c3"),
    "once each, not c1, c1": CLEAN.replace("c2", "C1"),
    "line 6 has 'Nord Total'": CLEAN + "Nord Total,,1,2\n",
    "line 4 has '# Nord' as its sensor": CLEAN.replace("Nord", "# Nord"),
    "'c2_note' may be part of the matrix": CLEAN.replace("c2", "c2_note"),
    "Expected 2 fields in line 2": "id c1\n1 a 2\n2 b 3\n",
    "'', 'id', 'c1'., with --sensor": ",id,c1\n0,a,1\n0,b,2\n",
    "'id', 'sensor', 'c1'., with --sensor": "id,sensor,c1\n0,a,1\n",
    "'c1', 'c2'., with --sensor": "c1,c2\n1,2\n3,4\n",
    "'channel', 'id', 'c1'., with --sensor": "channel,id,c1\nt,a,1\n",
    "line 3 has too few fields": "id,t,c1,error\na,x,1,9\nb,2,9\n",
    "unexpected end of data": 'id,c1,note\na,1,"x\nb,2,y\nc,3,z\nd,4,w\n',
    "no line is a CSV header": BODY,
    "no rows below the header": HEADER,
    "no line is": "",
    "not plain text": CLEAN.replace("Nord", "No\0rd"),
    "Save the table as CSV": b"PK\x03\x04\x14\x00\x00\x00\x08\x00\x9d",
}


@pytest.fixture(scope="module")
def reader():
    """Define the example's functions, without running the rest."""
    namespace, text = {}, SENSORS.read_text(encoding="utf-8")
    exec(text[: text.index("# The candidates\n")], namespace)
    return namespace["read_blocks"]


@pytest.fixture
def read(reader, tmp_path):
    def call(content, **options):
        path = tmp_path / "blocks.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return call


@pytest.mark.parametrize("form", SAME)
def test_each_form_of_a_file_gives_the_clean_blocks(read, form):
    X, sensors = read(SAME[form])
    assert_array_equal(X, MATRIX)
    assert sensors.tolist() == NAMES


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_wrong_or_ambiguous_is_named(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(REFUSED[cause])


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_can_be_given(read, decimal, value):
    assert_array_equal(read("id;c1\na;1,234\n", decimal=decimal)[0], [[value]])


def test_a_given_decimal_mark_that_does_not_suit_is_named(read):
    with pytest.raises(ValueError, match=r"'1,5' in c1, .* with '\.' as the decimal"):
        read(GERMAN, decimal=".")


def test_the_column_of_the_sensors_can_be_given(read):
    assert read("id,Site,c1\n1,a,2\n", sensor="Site")[1].tolist() == ["a"]
    with pytest.raises(ValueError, match="with --sensor"):
        read(CLEAN, sensor="site")


def test_row_numbers_are_passed_over(read):
    assert read(",site,c1\n1,a,2\n2,a,3\n")[1].tolist() == ["a", "a"]


def test_three_decimals_between_commas_are_decimals(read):
    assert_array_equal(read("id,c1\na,1.234\nb,5.678\n")[0], [[1.234], [5.678]])


@pytest.mark.parametrize("name", ["42001", "42001.0", "42,001", "42 001"])
def test_sensors_that_are_numbers_stay_numbers(read, name):
    assert read(f"id;c1\n{name};1\n9;2\n")[1].tolist() == [42001, 9]


@pytest.mark.parametrize(("value", "names"), [("0.5", ["1.100"]), ("0,5", [1100])])
def test_the_decimal_mark_in_a_name_is_not_for_thousands(read, value, names):
    assert read(f"id;c1\n1.100;{value}\n")[1].tolist() == names


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda p: p.name)
def test_a_gallery_file_needs_nothing_beside_it(path):
    text = path.read_text(encoding="utf-8")
    neighbours = {"", "examples", *(other.stem for other in EXAMPLES.iterdir())}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            assert not neighbours & {name.name.split(".")[0] for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            assert node.module.split(".")[0] not in neighbours
    assert "__file__" not in text


@pytest.mark.slow
def test_a_copy_of_the_sensor_example_runs_in_another_folder(tmp_path):
    (tmp_path / "own.csv").write_text(GERMAN, encoding="utf-16")
    command = [sys.executable, shutil.copy(SENSORS, tmp_path), "own.csv"]
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "Agg"}}
    done = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(b"3 sites, 2 parameters")
