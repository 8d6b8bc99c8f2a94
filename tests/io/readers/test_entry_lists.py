"""Lists of entries "row column value", and what tells them from tables."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load
from sparse_gears.io.readers import entry_file
from sparse_gears.io.readers.formats import open_entries
from sparse_gears.io.readers.input_file import InputFile
from sparse_gears.io.readers.options import checked_read_options
from sparse_gears.runtime.errors import InputError, InputWarning
from tests.io.writers import petsc_script, r_summary

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "1 2 1200.5\n2 1 -0.75\n1 1 4\n3 2 0.125\n2 3 -8\n3 3 2\n"
MATRIX = np.array([[4, 1200.5, 0], [-0.75, 0, -8], [0, 0.125, 2]])
ENTRIES = [line.split() for line in CLEAN.splitlines()]


@pytest.fixture(autouse=True, params=["python", "compiled"])
def _either_parser(request, monkeypatch):
    """The compiled parser gets blocks so small that a title or footer leaves it most of them."""
    if request.param == "compiled":
        monkeypatch.setattr(entry_file, "_COMPILED_FROM", 0)
        monkeypatch.setattr(entry_file, "_BLOCK_BYTES", 24)


def listed(header, line):
    return header + "".join(line.format(i=i, j=j, x=x, n=n) for n, (i, j, x) in enumerate(ENTRIES, 1))


@pytest.mark.parametrize("first_index", [0, 1])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("separator", [" ", ",", "\t", ";", ", "])
def test_round_trip(tmp_path, load_dense, random_matrix, first_index, is_complex, separator):
    rng = np.random.default_rng(0)
    for size, index_format in (4, "%d"), (5, "%.7e"), (12, "%4d"):
        A = random_matrix(rng, size, is_complex) + np.eye(size) / 3
        positions = rng.permutation(np.argwhere(A))
        values = A[tuple(positions.T)]
        parts = [values.real, values.imag] if is_complex else [values]
        formats = [index_format] * 2 + ["%.17g"] * len(parts)
        np.savetxt(tmp_path / "A.txt", np.c_[positions + first_index, *parts], formats, separator)
        assert_array_equal(load_dense(tmp_path / "A.txt"), [A])


@pytest.mark.parametrize("size", [2, 3, 4, 11])
def test_what_petsc_and_r_write_has_the_declared_size(write, load_dense, random_matrix, size):
    rng = np.random.default_rng(size)
    A, Z = (
        np.pad(random_matrix(rng, size - 1, is_complex) + np.eye(size - 1), (0, 1))
        for is_complex in (False, True)
    )
    for text, expected in [
        (petsc_script(A), A),
        (petsc_script(Z), Z),
        (r_summary(A), A),
        (r_summary(A + A.T, symmetric=True), A + A.T),
    ]:
        assert_array_equal(load_dense(write(text, "A.txt"), mirror=False), [expected])


FORMS = {
    "header": listed("row,col,value\n", "{i},{j},{x}\n"),
    "columns first": listed("Column;Row;Value\n", "{j};{i};{x}\n"),
    "values first": listed("data row col\n", "{x} {i} {j}\n"),
    "sizes in a comment": "# 3 3 6\n" + CLEAN,
    "header in a comment": listed("# j i K\n", "{j} {i} {x}\n"),
    "header of unknown names": listed("a b c\n", "{i} {j} {x}\n"),
    "R's write.csv": listed('"","i","j","x"\n', '"{n}",{i},{j},{x}\n'),
    "R's write.table": listed('"i" "j" "x"\n', '"{n}" {i} {j} {x}\n'),
    "named parts": listed("i,j,Im,Re\n", "{i},{j},0,{x}\n"),
    "complex cells": listed("", "{i} {j} {x}+0i\n"),
    "decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "quoted decimal commas": listed("", '{i};{j};"{x}"\n').replace(".", ",").replace(";", ","),
    "Fortran": listed("", "  {i}  {j}  {x}D+00\n"),
    "title, comments and footer": "Stiffness, case 2\n\n"
    + CLEAN.replace("\n", " % note\n\n")
    + "End of list\n",
    "MATLAB source": "T = [" + CLEAN.replace("\n", ";\n") + "];\nA = spconvert(T);\n",
    "a zero that sets the size again": CLEAN + "3 3 0\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_other_forms_of_one_list(write, load_dense, text):
    for encoding, line_end in ("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r"):
        assert_array_equal(
            load_dense(write(text.replace("\n", line_end).encode(encoding), "A.csv")), [MATRIX]
        )


def test_a_zero_sets_the_size(write, load_dense):
    assert_array_equal(load_dense(write(CLEAN + "5 5 0\n", "A.txt")), [np.pad(MATRIX, (0, 2))])


def test_a_list_may_be_named_as_a_market_file(write, load_dense):
    assert_array_equal(load_dense(write(CLEAN, "job_STIF1.mtx")), [MATRIX])
    with pytest.raises(InputError, match="size line"):
        load(write("3 3 9\n" + CLEAN, "cut.mtx"))


@pytest.mark.parametrize(
    ("header", "table", "expected"),
    [
        ("i j v", [[1, 2, 0.5], [2, 1, -3], [2, 2, 7]], [[0, 0.5], [-3, 7]]),
        (
            "row col re im",
            [[0, 0, 0.5, 1], [0, 1, 2, 0], [1, 0, 0, 3], [1, 1, 4, 4]],
            [[0.5 + 1j, 2], [3j, 4 + 4j]],
        ),
    ],
)
def test_a_square_list_is_refused_until_a_header_or_labels_decide(write, load_dense, header, table, expected):
    lines = [" ".join(map(str, row)) + "\n" for row in table]
    with pytest.raises(
        InputError, match=r"a table or a list.*header 'row column value'.*name before each row"
    ):
        load(write("".join(lines), "A.txt"))
    assert_array_equal(load_dense(write(header + "\n" + "".join(lines), "A.txt")), [expected])
    labelled = "".join(f"{name} {line}" for name, line in zip("abcd", lines, strict=False))
    assert_array_equal(load_dense(write(labelled, "A.txt")), [table])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2 .5\n2 1 -.5\n", [[0, 0.5], [-0.5, 0]]),
        ("1 1 1\n1 2 2\n2 1 3\n2 2 4\n3 3 5\n", [[1, 2, 0], [3, 4, 0], [0, 0, 5]]),
        ("1 1 1\n1 2 2\n2 1 3\n2 2 4\n", [[1, 2], [3, 4]]),
        ("i j re im\n1 1 1 .5\n2 2 2 .5\n", [[1 + 0.5j, 0], [0, 2 + 0.5j]]),
        ("1 1 1.5 0\n2 2 -2 0\n", [[1.5, 0], [0, -2]]),
        ("i j x\n3 3 2\n" + CLEAN[:-6], MATRIX),
    ],
    ids=range(6),
)
def test_short_lists(write, load_dense, text, expected):
    assert_array_equal(load_dense(write(text, "A.txt")), [expected])


def test_repeated_entries_add_up(write, load_dense):
    with pytest.warns(InputWarning, match=r"line 5: entry \(1, 1\) is listed more than once"):
        assert load_dense(write("i j x\n1 1 .5\n\n1 1 0\n1 1 4\n", "A.txt")).item() == 4.5


def test_rows_and_columns_that_end_apart(write, load_dense):
    path = write("i j x\n1 2 .5\n3 1 4\n", "A.txt")
    with pytest.raises(InputError, match=r"rectangular=True.*zero entry at row 3, column 3"):
        load(path)
    assert_array_equal(load_dense(path, rectangular=True), [[[0, 0.5], [0, 0], [4, 0]]])


REFUSALS = [
    (CLEAN.replace("3 2", "3.5 2"), "line 4: 3.5 is not a row or column index"),
    (CLEAN.replace("3 2", "3 -2"), "line 4: -2 is not a row or column index"),
    (CLEAN.replace("3 2", "3 1e10"), "line 4: 10000000000 is not a row or column index"),
    (CLEAN.replace("1 2 1200.5", "1.5 2 1200.5"), "line 1: 1.5 is not a row"),
    (CLEAN.replace("1 2 1200.5", "l 2 1200.5"), "line 1: 'l' is not a number"),
    (CLEAN.replace("3 3 2", "l 3 2"), "line 6: 'l' is not a number"),
    (CLEAN.replace("3 3 2", "3"), "line 6: '3' does not have the 3 fields"),
    (CLEAN.replace("-8", "-8 1"), "line 5: .* the 3 fields"),
    (CLEAN.replace(" ", ",").replace("2,3,", "2,,3,"), "line 5: .* the 3 fields"),
    (CLEAN.replace("-8", "NaN"), "line 5: .*must be finite"),
    (CLEAN.replace(" ", ";").replace("-8", "-8,5"), "line 5: .*does not fit the decimal point"),
    ("i;j;x\n1;1;1.500\n", "line 2: '1.500' is ambiguous"),
    ("i;j;x\n" + 70 * "1;1;1\n" + "2;2;1.500\n", "line 72: '1.500' is ambiguous"),
    ("i,j,x\n" + '1,1,"0,5"\n' + 9 * "1,1,1\n" + '2,"2,5"\n' + 9 * "1,1,1\n", "line 12: .* the 3 fields"),
    ("i j x\n1 1 1\n2.5 1 1\n2 2 1\n", "line 3: 2.5 is not a row"),
    ("i j re im\n1 1 1 0\n2 2 1 2i\n", "line 3: .*not a real number"),
    ("3 3 6\n" + CLEAN, "line 1: .*size line.*banner"),
    ("3 3 9\n" + CLEAN, "line 1: .*an entry or a size line"),
    ("4 4 0\n0 0 1.5\n" + CLEAN, "line 1: .*an entry or a size line"),
    *[
        (sizes + "\n" + CLEAN, "line 1: .*header of sizes")
        for sizes in ("3", "3 6", "1 3 1 3", "3 3 6 0 0 0 0")
    ],
    ("# 5 5 6\n" + CLEAN, "header of sizes, 5×5"),
    ("0 1 2\n" + CLEAN, "line 1: .*pandas's labels"),
    ("0,1,2\n0,0,1.5\n1,1,2.5\n2,2,0.5\n", "a table or a list"),
    ("1 1 2.0\n2 2 0.0\n3 3 4.0\n", "a table or a list"),
    ("2 2 2.5\n1 1 3.5\n4 4 4.5\n", "a table or a list"),
    ("1 1 2\n2 2 3\n3 3 5\n", "a table or a list"),
    (listed("", "{i} {j} {n} {x}\n"), "a value and a power"),
    (listed("", "{i} {j} {x} {n}\n"), "a value and a power"),
    ("1 1 .5\n2 1 4\n2 2 1\n3 3 1\n", "only the lower triangle.*mirror=True.*'skew'.*False"),
    (petsc_script(np.triu(MATRIX)), "only the upper triangle"),
    ("10 0 -2 -1\n20 2 0 0\n30 1 0 0\n", "3×4, not square"),
    ("2 1 0\n1 2 1\n0 1 2\n1 0 0\n0 1 0\n0 0 1\n", "6×3, not square"),
    (listed("i j K M\n", "{i} {j} {x} 1\n"), "'i j K M' heads four columns"),
    (listed("a b c d\n", "{n} {i} {j} {x}\n"), "'a b c d' heads four columns"),
    (listed(",i,j\n", "{n},{i},{j}\n"), "6×2, not square"),
    (CLEAN + "second matrix\n" + CLEAN, "line 7: 'second matrix' interrupts"),
    (2 * petsc_script(MATRIX), "more entries than the 6"),
    (petsc_script(MATRIX).partition("3 3  ")[0], "ends after 5 entries, but declares 6"),
    (petsc_script(MATRIX).replace("1 2  ", "0 2  "), "line 8: 0 is not a row or column index from 1 to 3"),
    (r_summary(MATRIX[:2]), "2×3, not square"),
    (r_summary(MATRIX).replace("3 x 3", "2 x 2"), "index from 1 to 2"),
    (r_summary(MATRIX).replace("3 x 3", "3000000000 x 3000000000"), "size limit"),
    (r_summary(MATRIX).replace("dgC", "dtC"), "generalMatrix"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals_name_file_line_and_cause(write, text, message):
    with pytest.raises(InputError, match=rf"A\.txt.*{message}"):
        load(write(text, "A.txt"))


@pytest.mark.parametrize("changed", [CLEAN + "1 3 1\n", CLEAN[:-6], CLEAN.replace("3 3", "9 3")])
def test_a_file_that_changes_between_the_two_passes(write, changed):
    source = open_entries(InputFile(write(CLEAN, "A.txt")), checked_read_options(), 1000)
    write(changed, "A.txt")
    with pytest.raises(InputError, match=r"more entries|cut short|not a row or column"):
        list(source.chunks())
