import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load
from sparse_gears.io.store.building import convert
from sparse_gears.polynomials.checks import checked_matrices
from sparse_gears.polynomials.labels import labels_of
from sparse_gears.runtime.errors import InputError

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
def test_labels_told_only_by_shape(write, load_dense, text):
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
    assert_array_equal(load_dense(write("A title\n" + text, "A.csv")), [A])


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ("abc", "bad"),
        ("aab", "aba"),
        ([1, 2, 4], [1, 3, 4]),
        ([10, 20, 30], ["X20", "X10", "X30"]),
        ([1, 2, 3], ["V2", "V1", "V3"]),
        (["r3", "r1", "r2"], ["c1", "c2", "c3"]),
    ],
)
def test_labels_that_only_partly_agree_are_refused(write, rows, columns):
    with pytest.raises(InputError, match="cannot be paired"):
        load(write(table(MATRIX, rows, columns), "A.csv"))


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([1, 2, 3], [0, 1, 2]),
        ("abc", "xyz"),
        ("cab", "cab"),
        ([2, 1, 3], ["V2", "V1", "V3"]),
        ([2, 0, 1], "abc"),
    ],
)
def test_labels_that_do_not_contradict_each_other_are_read_as_they_stand(write, load_dense, rows, columns):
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
        (np.array([[5.5, -1.5, 1], [0.7, 0, 2], [-4.5, 6, 3]]), None, "last column"),
    ],
)
def test_lines_like_labels_are_refused_until_the_table_has_labels(
    write, load_dense, matrix, columns, suspect
):
    with pytest.raises(InputError, match=f"the {suspect} can be labels or entries"):
        load(write(table(matrix, None, columns), "A.csv"))
    names = "wxyz"[: len(matrix)]
    assert_array_equal(load_dense(write(table(matrix, names, names), "A.csv")), [matrix])


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(3),
        np.eye(4),
        2 * np.eye(5) - np.eye(5, k=1),
        [[0, 1], [1, 0]],
        np.arange(9).reshape(3, 3),
        np.arange(1, 10).reshape(3, 3),
        np.arange(1.0, 17).reshape(4, 4),
        np.outer([1, 2, 3, 4], [1, 2, 3, 4]),
        [[1, 2, 3], [4, 5, 6], [7, 8, 9.5]],
        [[2, 1, 1], [1, 2, 1], [1, 1, 2]],
        [[1, 2, 3], [2, 3, 1], [3, 1, 2]],
        [[1, 1, 1], [1, 2, 3], [1, 3, 6]],
        [[2, 1, 0], [1, 2, 1], [0, 1, 2.5]],
        [[4, 1, 2], [1, 3.5, 0], [2, 0, 5]],
        [[0, 1, 2, 3], [-1, 0, 4, 5], [-2, -4, 0, 6], [-3, -5, -6, 0]],
    ],
)
def test_ordinary_matrices_of_small_numbers(write, load_dense, matrix):
    frame = pd.DataFrame(matrix)
    typed = "".join(" ".join(f"{entry:g}" for entry in row) + "\n" for row in matrix)
    for text in (
        typed,
        table(matrix),
        frame.to_csv(),
        frame.to_csv(index=False),
        frame.to_csv(index_label="id"),
    ):
        assert_array_equal(load_dense(write(text, "A.csv")), [matrix])


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize(
    "labels",
    [
        ["V(s1)", "V(a,b)", "I(V1)"],
        ["x[1]", "[y]", "z[2,3]"],
        ['a "b"', "two\nlines", "c; d"],
        ["007", "010", "12"],
        ["1", "2", "out"],
        ["v", "V", "größe"],
    ],
)
def test_labels_are_kept_as_written(write, labels, separator):
    frame = pd.DataFrame(MATRIX, labels, labels).iloc[:, [2, 0, 1]]
    P = load(write(frame.to_csv(sep=separator, index_label=None if separator != " " else False), "A.csv"))
    assert_array_equal(P, [MATRIX])
    assert P.labels == (labels, labels)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("size", [3, 30, 90])
def test_labels_in_any_encoding(write, encoding, size):
    labels = [f"{('T°C', 'µ')[number % 2]}{number}" for number in range(size)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(size, size)), labels, labels)
    assert load(write(frame.to_csv(float_format="%.6e").encode(encoding), "A.csv")).labels == (labels, labels)


@pytest.mark.parametrize("units", [",-,-,-", "unit,[m],[kg],[s]", ",m/s,kg,Pa", ",1,-,K", ",volt,psi,knot"])
def test_a_row_of_units_is_not_taken_for_labels(write, units):
    P = load(write(labelled(f"Three, kinds, of flow\nequation,u,v,w\n{units}", *"abc"), "A.csv"))
    assert_array_equal(P, [MATRIX])
    assert P.labels == (list("abc"), list("uvw"))


@pytest.mark.parametrize("spelling", ["", "nan", "NA", "#N/A", "inf"])
@pytest.mark.parametrize("rectangular", [False, True])
def test_a_missing_entry_is_named_by_its_labels(write, spelling, rectangular):
    for row, column in np.ndindex(3, 3):
        frame = pd.DataFrame(MATRIX.copy(), ["mass", "valve", "pump"], list("uvw"))
        frame.iloc[row, column] = np.nan
        with pytest.raises(InputError, match=f"row '{frame.index[row]}', column '{frame.columns[column]}'"):
            load(write(frame.to_csv(na_rep=spelling), "A.csv"), rectangular=rectangular)


@pytest.mark.parametrize("seed", range(8))
def test_coefficients_are_aligned_by_their_labels(write, tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = np.array(list("abcdef") if seed % 2 else [3, 14, 15, 92, 65, 35])
    frames = []
    for count in 5, 4, 1:
        nodes = np.append(names[0], rng.permutation(names[1:])[: count - 1])
        frames.append(pd.DataFrame(rng.normal(size=(count, count)), rng.permutation(nodes), nodes))
    paths = [write(frame.to_csv(), name) for frame, name in zip(frames, "GCL", strict=True)]
    loaded, store = load(paths), convert(paths, tmp_path / "store")
    order = np.array(loaded.labels[0]).astype(names.dtype)
    expected = [frame.reindex(index=order, columns=order, fill_value=0) for frame in frames]
    assert set(order) == {*frames[0].index, *frames[1].index}
    for matrices in loaded, [matrix.toarray() for matrix in store], checked_matrices(frames):
        assert_array_equal(matrices, expected)
    assert store.labels == labels_of(frames) == loaded.labels == (list(map(str, order)),) * 2


@pytest.mark.parametrize(
    ("labelled", "fault"),
    [
        ([(None, "abc"), (None, "cab")], "have no labels"),
        ([("abc", "abc"), ("cab", "cab"), (None, None)], "have no labels"),
        ([("abc", "abc"), ("xyz", "xyz")], "share no label"),
        ([(None, "abc"), (None, "abd")], "have no labels"),
        ([("012", "012"), ("123", "123")], "count from another number"),
        ([("aab", "aab"), ("aba", "aba")], "repeat a label"),
        ([("abc", "xyz"), ("abc", "xyw")], "3×4, not square"),
    ],
)
def test_labels_that_cannot_be_aligned(write, labelled, fault):
    with pytest.raises(InputError, match=fault):
        load([write(table(MATRIX, *labels), name) for labels, name in zip(labelled, "GCL", strict=False)])


@pytest.mark.parametrize(
    "text",
    [
        "{0}1,{0}2,{0}3\n" + CLEAN,
        "{0}x,{0}y,{0}z\n" + CLEAN,
        labelled("Row,{0}1,{0}2,{0}3", *"abc"),
        "Coefficient matrix {0}\n" + CLEAN.replace(",", " "),
        "{0} 3 3\n" + CLEAN.replace(",", " "),
    ],
)
def test_headers_that_only_name_their_own_matrix(write, load_dense, text):
    assert_array_equal(load_dense([write(text.format(name), name) for name in "KM"]), [MATRIX] * 2)


def test_a_coefficient_without_labels_has_those_of_the_others(write):
    texts = table(MATRIX), table(MATRIX, "cab", "cab"), table(MATRIX, range(3), range(3))
    P = load([write(text, name) for text, name in zip(texts, "GCL", strict=True)])
    assert_array_equal(P, [MATRIX] * 3)
    assert P.labels == (list("cab"),) * 2


@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (2, 5)])
def test_a_rectangular_table_is_read_only_where_its_labels_leave_no_doubt(write, load_dense, shape):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape))
    named = frame.rename(index="eq {}".format, columns="x{}".format)
    for text in frame.to_csv(), named.to_csv(), named.to_csv(index=False), "A title\n" + named.to_csv():
        assert_array_equal(load_dense(write(text, "A.csv"), rectangular=True), [frame])
        with pytest.raises(InputError, match=r"not square.*rectangular=True"):
            load(write(text, "A.csv"))
    totals = named.assign(Total=named.sum(axis=1))
    for text in frame.to_csv(index=False), totals.to_csv(), named.to_csv() + "eq 9,1.5\n":
        with pytest.raises(InputError, match=r"labels or entries|totals|is empty"):
            load(write(text, "A.csv"), rectangular=True)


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
    for text in ",1,2\n-1,0,5\n-2,-5,0\n", ",1,2\n3,4,5\n6,7,8\n":
        with pytest.raises(InputError, match="line 1: column 1 is empty"):
            load(write(text, "A.csv"))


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
        (CLEAN.replace(",-4", ""), "line 2: column 3 is empty"),
        (CLEAN.replace(",0,", ",,"), "line 2: column 2 is empty"),
        (CLEAN.replace("-4", "n/a"), "line 2: 'n/a' in column 3 is not a number"),
        (CLEAN.replace("0,", "#DIV/0!,", 1), "line 1: '#DIV/0!' in column 1 is not a number"),
        (CLEAN.replace(",0.75", ",O.75"), "line 1: 'O.75' in column 3"),
        (CLEAN.replace("\n1200", "\nO"), "line 2: 'O.5' in column 1 is not a number"),
        (CLEAN.replace("-4", "NaN"), "line 2: .*must be finite"),
        (CLEAN.replace("-4", "1e999"), "line 2: .*too large"),
        (CLEAN + "5,6,7\n", "line 1: .*4×3, not square"),
        (CLEAN + "\n" + CLEAN, "6×3, not square"),
        (labelled("", 7, 8, 9), "3×4, not square; if its first column is labels"),
        ("7,5,9\n" + CLEAN, "4×3, not square; if its first row is labels"),
        (EUROPEAN.replace("-4", "-4.5"), "line 2: '-4.5' in column 3 does not fit the decimal comma"),
        (EUROPEAN.replace("-4", "-4.500e3"), "line 2: '-4.500e3' in column 3 does not fit the decimal comma"),
        ("1.0e+03 *\n\n0 1.5\n-1.5 0\n", "line 1: .*MATLAB's display"),
        (labelled(",a,b,Total", "a", "b", "Total"), "line 4: .*totals"),
        (",a,b\n0,5,6\n1,7,8\n2,9,9\n", "3×2, not square"),
        ("1,2,\n,3,4\n", "line 2: column 1 is empty|not square"),
        ("a,b,c\n0", "no table of numbers"),
        ("Dear reader\n", "no table of numbers"),
    ],
)
def test_refusals_name_file_line_and_cause(write, text, message):
    with pytest.raises(InputError, match=rf"A\.csv.*{message}"):
        load(write(text, "A.csv"))
