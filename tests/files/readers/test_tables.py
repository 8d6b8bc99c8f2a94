import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse_gears.files.loading import load
from sparse_gears.runtime.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "0,-1200.5,0.75\n1200.5,0,-4\n-0.75,4,0\n"
MATRIX = np.array([[0, -1200.5, 0.75], [1200.5, 0, -4], [-0.75, 4, 0]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(header, *labels, separator=","):
    lines = [f"{label},{line}" for label, line in zip(labels, CLEAN.split(), strict=True)]
    return "\n".join([header, *lines]).replace(",", separator)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("separator", [",", ";", "\t", " ", " | ", ", "])
def test_round_trip(tmp_path, load_dense, random_matrix, separator, is_complex):
    rng = np.random.default_rng(0)
    for size, name in [(1, "A.csv"), (2, "A.txt"), (5, "A.dat"), (12, "A.csv.gz")]:
        A = random_matrix(rng, size, is_complex)
        np.savetxt(tmp_path / name, A, delimiter=separator, header="3 by 3, version 1.5")
        assert_array_equal(load_dense(tmp_path / name), [A])


FORMS = {
    "decimal commas": EUROPEAN,
    "decimal commas between blanks": EUROPEAN.replace(";", "  "),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()),
    "thousands with points": EUROPEAN.replace("1200", "1.200"),
    "thousands with spaces": EUROPEAN.replace(";", "\t").replace("1200", "1 200"),
    "thousands with commas": CLEAN.replace(",", ";").replace("1200", "1,200"),
    "Excel's separator line": "sep=;\n" + EUROPEAN,
    "title with numbers": "Model 7, 3 x 3, version 2.1\nTable 2.5\n\n" + EUROPEAN + "\nPage 1 of 1\n",
    "size line": "3,3\n" + CLEAN,
    "empty rows and columns": ",,,,\n" + "".join(f",{line},,\n,,,,\n" for line in CLEAN.split()),
    "aligned with tabs": CLEAN.replace(",", "\t\t"),
    "header repeated": "a,b,c\n" + CLEAN.replace("\n", "\na,b,c\n", 1),
    "comments": "% 1,2,3\n" + CLEAN.replace("\n", " # row\n"),
    "text labels": labelled("name,a,b,c", "a", "b", "c"),
    "labels with blanks": labelled("name,a,b,c", "row 1", "row 2", "row 3", separator="\t"),
    "pandas": labelled(",0,1,2", 0, 1, 2),
    "pandas with tabs": labelled(",0,1,2", 0, 1, 2, separator="\t"),
    "pandas with named rows": labelled(",0,1,2", "a", "b", "c"),
    "R": labelled('"","V1","V2","V3"', '"1"', '"2"', '"3"'),
    "printed by NumPy": str(MATRIX),
    "MATLAB source": "A = [0 -1200.5 .75;\n1200.5 0 -4;\n-.75 4 0];",
    "Fortran": " 0.0D0 -1.2005D+03 7.5-001\n 1.2005d3 0. -4.\n \u2212.75 +4 0\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_other_forms_of_one_matrix(write, load_dense, text):
    for encoding, line_end, case in zip(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"],
        ["\n", "\r", "\r\n", "\n"],
        itertools.cycle([str, str.upper]),
    ):
        path = write(case(text).replace("\n", line_end).encode(encoding), "A.csv")
        assert_array_equal(load_dense(path), [MATRIX])


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.5-2i", 1.5 - 2j),
        ("1.5 - 2.0i", 1.5 - 2j),
        ("(1.5-2j)", 1.5 - 2j),
        ("(1.5+-2j)", 1.5 - 2j),
        ("( 1.5, -2.0)", 1.5 - 2j),
        ("-1e-2+3E+2J", -0.01 + 300j),
        ("1.5-100i", 1.5 - 100j),
        ("-25i", -25j),
        ("1e+2i", 100j),
        ("3-i", 3 - 1j),
        ("1.5 + 2.0im", 1.5 + 2j),
    ],
)
def test_complex_entries(write, load_dense, separator, cell, value):
    path = write(f"{cell}{separator}-1\n2{separator}{cell}\n", "A.txt")
    assert_array_equal(load_dense(path), [[[value, -1], [2, value]]])


@pytest.mark.parametrize(
    "text", ["0,1,2\n" + CLEAN, labelled("id,a,b,c", 1, 2, 3), labelled("id,1,2,3", 1, 2, 3)]
)
def test_labels_told_only_by_shape_warn(write, load_dense, text):
    with pytest.warns(InputWarning, match="taken as their labels"):
        assert_array_equal(load_dense(write(text, "A.csv")), [MATRIX])


def test_a_square_table_that_counts_is_data(write, load_dense):
    assert_array_equal(load_dense(write("0,1,2\n1,0,1\n2,1,0", "A.csv")), [[[0, 1, 2], [1, 0, 1], [2, 1, 0]]])


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,500", 1500, 1.5), ("1.500", 1.5, 1500)])
@pytest.mark.parametrize("separator", ";\t")
def test_ambiguous_marks_need_the_option(write, load_dense, separator, cell, point, comma):
    path = write(f"0{separator}2\n{cell}{separator}0\n", "A.csv")
    with pytest.raises(InputError, match=rf"line 2: '{cell}' is ambiguous.*`decimal`"):
        load(path)
    assert load_dense(path, decimal=".")[0, 1, 0] == point
    assert load_dense(path, decimal=",")[0, 1, 0] == comma


def test_first_decimal_mark_may_come_late(write, load_dense):
    A = np.zeros((70, 70))
    A[-1, 0] = 0.5
    text = "\n".join(";".join(f"{x:g}" for x in row) for row in A).replace(".", ",")
    assert_array_equal(load_dense(write(text, "A.csv")), [A])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",-4", ""), "line 2: the row has 2 numbers.*line 1 has 3"),
        (CLEAN.replace(",0,", ",,"), "line 2: column 2 is empty"),
        (CLEAN.replace("-4", "n/a"), "line 2: 'n/a' in column 3 is not a number"),
        (CLEAN.replace("0,", "#DIV/0!,", 1), "line 1: '#DIV/0!' in column 1 is not a number"),
        (CLEAN.replace(",0.75", ",O.75"), "line 1: 'O.75' in column 3"),
        (CLEAN.replace("-4", "NaN"), "line 2: .*must be finite"),
        (CLEAN.replace("-4", "1e999"), "line 2: .*too large"),
        (CLEAN + "5,6,7\n", "line 1: .*4×3, not square"),
        (CLEAN + "\n" + CLEAN, "6×3, not square"),
        ("1 2 .5\n2 1 .5\n3 1 .5\n1 3 .5\n3 3 .5\n", "needs a Matrix Market banner"),
        (EUROPEAN.replace("-4", "-4.5"), "line 2: '-4.5' does not fit the decimal comma"),
        (EUROPEAN.replace("-4", "-4.500e3"), "line 2: '-4.500e3' does not fit the decimal comma"),
        ("1.0e+03 *\n\n0 1.5\n-1.5 0\n", "line 1: .*MATLAB's display"),
        (labelled(",a,b,Total", "a", "b", "Total"), "line 4: .*totals"),
        (",a,b\n0,5,6\n1,7,8\n2,9,9\n", "3×2, not square"),
        ("1,2,\n,3,4\n", "line 2: .*from column 2 on"),
        ("a,b,c\n0", "no table of numbers"),
        ("Dear reader\n", "no table of numbers"),
    ],
)
def test_refusals_name_file_line_and_cause(write, text, message):
    with pytest.raises(InputError, match=rf"A\.csv.*{message}"):
        load(write(text, "A.csv"))
