import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load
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


def table(matrix, rows=None, columns=None, corner="", separator=","):
    """As pandas writes it. Without a `corner` the header is one cell short, as R writes it."""
    lines = [[str(value) for value in values] for values in np.asarray(matrix).tolist()]
    if rows is not None:
        lines = [[str(label), *line] for label, line in zip(rows, lines, strict=True)]
    if columns is not None:
        lines.insert(0, [corner] * (rows is not None and corner is not None) + list(map(str, columns)))
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("seed", range(6))
def test_tables_labelled_by_node_numbers(write, load_dense, seed, separator):
    rng = np.random.default_rng(seed)
    size = 2 + seed
    A, nodes, names = rng.normal(size=(size, size)), rng.permutation(5000)[:size], list("abcdefg"[:size])
    for rows, columns in (nodes, nodes), (nodes, names), (names, nodes):
        assert_array_equal(load_dense(write(table(A, rows, columns, "", separator), "A.csv")), [A])
    ascending = np.sort(nodes)
    for rows, columns, corner in [
        (nodes, nodes, "node"),
        (nodes, nodes, None),
        (ascending, names, "node"),
        (names, nodes, "name"),
        (None, ascending, ""),
    ]:
        with pytest.warns(InputWarning, match="taken as their labels"):
            assert_array_equal(load_dense(write(table(A, rows, columns, corner, separator), "A.csv")), [A])


@pytest.mark.parametrize(
    "labels",
    [
        ["ux", "uy", "rz", "p", "T"],
        [0, 1, 2, 3, 4],
        [105, 7, 33, 2000, 8],
        ["n 1", "n 2", "n 3", "n 4", "n 5"],
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_columns_in_another_order_than_the_rows_are_put_in_theirs(write, load_dense, labels, seed):
    rng = np.random.default_rng(seed)
    A, order = rng.normal(size=(5, 5)), np.roll(np.arange(5), 1 + seed)
    text = table(A[:, order], labels, [str(labels[column]).upper() for column in order])
    with pytest.warns(InputWarning, match="line 2: the columns have the rows' labels in another order"):
        assert_array_equal(load_dense(write("A title\n" + text, "A.csv")), [A])


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ("abc", "bad"),
        ("aab", "aba"),
        ([2, 0, 1], "abc"),
        (["r2", "r1", "r3"], None),
        (None, ["x2", "x1", "x3"]),
        ([10, 20, 30], ["X20", "X10", "X30"]),
        ([1, 2, 3], ["V2", "V1", "V3"]),
        (["r3", "r1", "r2"], ["c1", "c2", "c3"]),
    ],
)
def test_labels_that_only_partly_agree_warn(write, load_dense, rows, columns):
    with pytest.warns(InputWarning, match="labels of the rows and the columns differ in order"):
        assert_array_equal(load_dense(write(table(MATRIX, rows, columns), "A.csv")), [MATRIX])


@pytest.mark.parametrize(
    ("rows", "columns"),
    [([1, 2, 3], [0, 1, 2]), ("abc", "xyz"), ("cab", "cab"), ([2, 1, 3], ["V2", "V1", "V3"])],
)
def test_labels_that_do_not_contradict_each_other_are_silent(write, load_dense, rows, columns):
    assert_array_equal(load_dense(write(table(MATRIX, rows, columns), "A.csv")), [MATRIX])


def bordered(corner, top, left):
    return np.block([[np.array([[corner]]), np.array([top])], [np.array([left]).T, MATRIX]])


@pytest.mark.parametrize(
    ("matrix", "columns", "suspect"),
    [
        (bordered(0, [1, 2, 3], [1, 2, 3]), None, "first row and the first column"),
        (bordered(-1, [40, 7, 19], [7, 40, 19]), None, "first row and the first column"),
        (bordered(1, [2, 3, 4], [0.5, 0, -1]), None, "first row"),
        (bordered(0, [0.5, 0, -1], [1, 2, 3]), "iabc", "first column"),
        (bordered(101, [0.5, 0, -1], [205, 206, 310]), "iabc", "first column"),
        (np.array([[5, -1, 1], [7, 0, 2], [-4, 6, 3]]), None, "last column"),
    ],
)
def test_a_square_table_is_data_but_lines_like_labels_warn(write, load_dense, matrix, columns, suspect):
    with pytest.warns(InputWarning, match=f"the {suspect} may be labels"):
        assert_array_equal(load_dense(write(table(matrix, None, columns), "A.csv")), [matrix])


@pytest.mark.parametrize("matrix", [np.eye(3), np.eye(4), 2 * np.eye(5) - np.eye(5, k=1), [[0, 1], [1, 0]]])
def test_ordinary_matrices_of_whole_numbers_are_silent(write, load_dense, matrix):
    assert_array_equal(load_dense(write(table(matrix), "A.csv")), [matrix])


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("size", [2, 3, 4, 7])
@pytest.mark.parametrize("mirror", [-1, 0, 1])
def test_an_empty_first_cell_is_named(write, size, mirror, separator):
    A = np.random.default_rng(size).normal(size=(size, size))
    cells = (A + mirror * A.T).astype(str)
    cells[0, 0] = ""
    with pytest.raises(InputError, match="line 1: column 1 is empty"):
        load(write(table(cells, separator=separator), "A.csv"))
    np.fill_diagonal(cells, "")
    with pytest.raises(InputError, match="empty"):
        load(write(table(cells, separator=separator), "A.csv"))


def test_an_empty_first_cell_among_whole_numbers_is_named(write):
    with pytest.raises(InputError, match="the first cell is empty"):
        load(write(",1,2\n-1,0,5\n-2,-5,0\n", "A.csv"))
    with pytest.warns(InputWarning, match="the first cell is empty"):
        load(write(",1,2\n3,4,5\n6,7,8\n", "A.csv"))


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,500", 1500, 1.5), ("1.500", 1.5, 1500)])
@pytest.mark.parametrize("separator", ";\t")
def test_ambiguous_marks_need_the_option(write, load_dense, separator, cell, point, comma):
    path = write(f"0{separator}2\n{cell}{separator}0\n", "A.csv")
    with pytest.raises(InputError, match=rf"line 2: '{cell}' is ambiguous.*`decimal`"):
        load(path)
    assert load_dense(path, decimal=".")[0, 1, 0] == point
    assert load_dense(path, decimal=",")[0, 1, 0] == comma


def test_whole_numbers_before_a_comma_and_a_blank(write, load_dense):
    assert_array_equal(load_dense(write("0, 0.5\n-2, 7.5\n", "A.csv")), [[[0, 0.5], [-2, 7.5]]])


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
        (labelled("", "", "O.5", ""), "line 3: 'O.5' in column 1 is not a number"),
        (CLEAN.replace("-4", "NaN"), "line 2: .*must be finite"),
        (CLEAN.replace("-4", "1e999"), "line 2: .*too large"),
        (CLEAN + "5,6,7\n", "line 1: .*4×3, not square"),
        (CLEAN + "\n" + CLEAN, "6×3, not square"),
        (labelled("", 7, 8, 9), "3×4, not square; if its first column is labels"),
        ("7,5,9\n" + CLEAN, "4×3, not square; if its first row is labels"),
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
