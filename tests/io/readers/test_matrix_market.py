import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load
from sparse_gears.io.readers.entry_rules import EntryRules
from sparse_gears.io.readers.formats import open_entries
from sparse_gears.io.readers.input_file import InputFile
from sparse_gears.io.readers.options import checked_read_options
from sparse_gears.runtime.errors import InputError, InputWarning

pytestmark = [pytest.mark.usefixtures("either_parser"), pytest.mark.filterwarnings("error")]

BANNER = "%%MatrixMarket matrix "
SKEW = BANNER + "coordinate real skew-symmetric\n"
CLEAN = SKEW + "3 3 3\n2 1 1200.5\n3 1 -0.75\n3 2 4\n"
MATRIX = np.array([[0, -1200.5, 0.75], [1200.5, 0, -4], [-0.75, 4, 0]])
MIRRORS = {
    "general": lambda A: 0,
    "symmetric": lambda A: A.T,
    "skew-symmetric": lambda A: -A.T,
    "hermitian": lambda A: A.conj().T,
}


def streamed(path, block_rows=2):
    """The matrix as a reader of bounded memory builds it."""
    source = open_entries(InputFile(path), checked_read_options(), 16)
    size = source.layout.shape[0]
    rows, columns, values = map(np.concatenate, zip(*source.chunks(), strict=True))
    rules, blocks = EntryRules.of(source), []
    for first in range(0, size, block_rows):
        shape = min(block_rows, size - first), size
        sides = []
        for transposed, (i, j) in enumerate([(rows, columns), (columns, rows)]):
            inside = (first <= i) & (i < first + block_rows)
            block = sp.coo_array((values[inside], (i[inside] - first, j[inside])), shape=shape)
            sides.append(rules.merge_duplicates(block, first, transposed=bool(transposed)))
        blocks.append(rules.complete_rows(*sides, first).toarray())
    return np.vstack(blocks)


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("field", ["real", "complex", "integer"])
@pytest.mark.parametrize("symmetry", MIRRORS)
def test_round_trip(tmp_path, load_dense, random_matrix, layout, field, symmetry):
    rng = np.random.default_rng(0)
    for size in (3, 4, 9):
        A = (
            rng.integers(-9, 9, (size, size))
            if field == "integer"
            else random_matrix(rng, size, field == "complex")
        )
        A = A + MIRRORS[symmetry](A)
        scipy.io.mmwrite(path := tmp_path / "A.mtx", layout(A), symmetry=symmetry)
        assert_array_equal(load_dense(path), [A])
        assert_array_equal(streamed(path), A)


@pytest.mark.parametrize("symmetry", list(MIRRORS)[1:])
@pytest.mark.parametrize("stored", ["lower", "upper", "both", "either", "full array", "array with diagonal"])
def test_any_triangle_may_be_stored(write, load_dense, random_matrix, symmetry, stored):
    rng = np.random.default_rng(1)
    A = random_matrix(rng, 7, True)
    A = A + MIRRORS[symmetry](A)
    lower, flipped = np.tri(7, dtype=bool), np.tril(rng.random((7, 7)) < 0.5, -1)
    listed = {
        "upper": lower.T,
        "both": A != 0,
        "either": lower ^ flipped ^ flipped.T,
        "full array": lower | True,
    }
    entries = [
        (i, j, f"{A[i, j].real} {A[i, j].imag}\n") for j, i in np.argwhere(listed.get(stored, lower).T)
    ]
    if "array" in stored:
        text = f"array complex {symmetry}\n7 7\n" + "".join(value for _, _, value in entries)
    else:
        lines = [f"{i + 1} {j + 1} {value}" for i, j, value in entries]
        text = f"coordinate complex {symmetry}\n7 7 {len(lines)}\n" + "".join(rng.permutation(lines))
    assert_array_equal(load_dense(path := write(BANNER + text)), [A])
    assert_array_equal(streamed(path), A)


FORMS = {
    "Fortran exponents": SKEW + "3 3 3\n2 1 1.2005D+03\n3 1 -.75d0\n3 2 0.4Q1\n",
    "exponent without a letter": SKEW + "3 3 3\n2 1 0.12005+004\n3 1 -7.5-001\n3 2 4.\n",
    "signs": SKEW + "3 3 3\n+2 +1 +1200.5\n3 1 \u22120.75\n3 2 +4E+0\n",
    "float indices": SKEW + "3.0 3.0 3.0\n2.0e+00 1.0 1200.5\n3 1 -0.75\n03 2. 4\n",
    "decimal commas": CLEAN.replace(".", ","),
    "commas between fields": SKEW + "3,3,3\n2,1,1200.5\n3, 1, -0.75\n3,2,4,\n",
    "semicolons and decimal commas": SKEW + "3;3;3\n2;1;1200,5\n3;1;-0,75\n3;2;4\n",
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "padding": CLEAN.replace("\n", "  \n\n   "),
    "last line ends in a space": CLEAN[:-1] + " ",
    "comments": SKEW + "% größe\n3 3 3 % size\n2 1 1200.5 ! a\n# 1 1 1\n3 1 -0.75\n%\n3 2 4\n% end",
    "title": "\nExported matrix\n" + CLEAN,
    "captions": SKEW + "rows cols entries\n3 3 3\ni j value\n2 1 1200.5\n3 1 -0.75\n3 2 4\nEND\n",
    "upper case": CLEAN.upper(),
    "loose banner": CLEAN.replace("%%MatrixMarket", "% matrix market").replace("w-s", "w s"),
    "DOS end of file": CLEAN + "\x1a",
    "zero on the diagonal": CLEAN.replace("3 3 3", "3 3 4\n2 2 0"),
    "rounding between triangles": SKEW
    + "3 3 6\n2 1 1200.5\n3 1 -.75\n3 2 4\n1 2 -1200.5\n1 3 .75\n2 3 -4.000000000000001",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_other_forms_of_one_matrix(write, load_dense, text):
    assert_array_equal(load_dense(path := write(text)), [MATRIX])
    assert_array_equal(streamed(path), MATRIX)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1251", "shift_jis"]
)
def test_encodings_and_line_ends(write, encoding, line_end):
    text = CLEAN.replace("\n", "\n% Матрица\n", 1).replace("\n", line_end)
    assert_array_equal(streamed(write(text.encode(encoding))), MATRIX)
    with pytest.raises(InputError, match="line 6: 'x' is not a number"):
        streamed(write(text.replace(" 4", " x").encode(encoding)))


def test_pattern_and_fortran_complex(write, load_dense):
    pattern = write(BANNER + "coordinate pattern symmetric\n2 2 3\n2 1\n2 2\n2 1\n")
    assert_array_equal(load_dense(pattern), [[[0, 1], [1, 1]]])
    pairs = write(BANNER + "coordinate complex general\n2 2 2\n2 1 ( 1.5, -2.0)\n1 1 (1,5)\n")
    assert_array_equal(load_dense(pairs), [[[1 + 5j, 0], [1.5 - 2j, 0]]])


def test_matrix_without_entries(write, load_dense):
    assert_array_equal(load_dense(write(SKEW + "2 2 0")), np.zeros((1, 2, 2)))


@pytest.mark.parametrize("read", [lambda path: load(path)[0].toarray(), streamed])
def test_repeated_entries_add_up_with_one_warning(write, read):
    path = write(f"{SKEW}3 3 4\n2 1 1200\n2 1 0.5\n3 1 -0.75\n3 2 4\n")
    with pytest.warns(InputWarning, match=r"line 4: entry \(2, 1\) is listed more than once") as caught:
        assert_array_equal(read(path), MATRIX)
    assert [warning.filename for warning in caught] == [__file__]


def test_ambiguous_comma_needs_the_option(write, load_dense):
    path = write(BANNER + "array real general\n1 1\n1,250\n")
    with pytest.raises(InputError, match=r"line 3: '1,250' is ambiguous.*`decimal`"):
        load(path)
    assert load_dense(path, decimal=",").item() == 1.25


REFUSALS = [
    (CLEAN.replace("3 3 3", "3 3 4"), "line 5: the file ends after 3 entries.*declares 4"),
    (CLEAN.replace("3 3 3", "3 3 2"), "line 5: there are more entries than the 2"),
    (CLEAN + CLEAN, "line 7: there are more entries"),
    (CLEAN.replace("3 3 3", "3 4 3"), "line 2: the matrix is 3×4, not square"),
    (CLEAN.replace("3 3 3", "3 3"), "line 2: the size line"),
    (CLEAN.replace("3 3 3", "3 3 -3"), "line 2: the size line"),
    (CLEAN.replace("3 3 3", "3 3 1e18"), "line 2: .*cannot hold"),
    (CLEAN.replace("3 3 3", "1e12 1e12 3"), "line 2: .*size limit"),
    (CLEAN.replace("2 1", "1 0"), "line 3: 0 is not a row or column index.*zero-based"),
    (CLEAN.replace("3 2", "4 2"), "line 5: 4 is not a row or column index from 1 to 3"),
    (CLEAN.replace("3 2", f"{2**64 + 3} 2"), "line 5: .* is not a row or column index"),
    (CLEAN.replace("3 2", "2.5 2"), "line 5: 2.5 is not a row or column index"),
    (CLEAN.replace("3 2", "2 2"), r"line 5: diagonal entry \(2, 2\) is 4.0"),
    (CLEAN.replace("3 2", "1 2"), r"line 5: the triangles disagree.*entry \(1, 2\)"),
    (CLEAN.replace("3 2 4", "1 2 0"), "line 5: .*triangles disagree"),
    (CLEAN.replace(" 4", " 4 1"), "line 5: .*the 3 fields.*complex"),
    (CLEAN.replace(" 4", " 4,5"), "line 5: .*does not fit the decimal point"),
    (CLEAN.replace(" 4", ""), "line 5: .*the 3 fields"),
    *[(CLEAN.replace(" 4", f" {text}"), "line 5: .*must be finite") for text in ("NaN", "-inf", "1.#IND00")],
    *[
        (CLEAN.replace(" 4", f" {text}"), "line 5: .*not a number")
        for text in ("4e", "4-1", "1_0", "0x4", "(4)", "4%", ".", "-", "4\0")
    ],
    (CLEAN.replace(" 4", " 1e309"), "line 5: .*too large"),
    (CLEAN.replace(" 4", " ****"), "line 5: .*not a number"),
    (CLEAN.replace(" 4", " 4+2i"), "line 5: .*not a real number"),
    (SKEW + "2 2 2\n2 1 1e308\n2 1 1e308\n", "the duplicates .* add up to more"),
    (CLEAN.replace("skew-symmetric", "skewed"), "line 1: the banner says .* skewed'"),
    (CLEAN.replace(" skew-symmetric", ""), "line 1: the banner says"),
    ("1 2 3\n2 3 4\n3 9 5\n", "line 1: .*banner is missing"),
    (CLEAN.replace("3 3 3", "3 3 1e19"), "line 2: .*cannot hold"),
    (CLEAN.replace("3 3 3", "3 3 100"), "line 2: .*cannot hold the 100 entries"),
    (BANNER + "array pattern general\n1 1\n", "line 1: the banner says 'matrix array pattern"),
    (CLEAN.replace("3 3 3", "3 3 4\n1 2 -1200.5"), "some entries in both triangles and others in one"),
    (SKEW, "ends before its size line"),
    (BANNER + "array real general\n2 2\n1.0\n2.0\n3.0\n", "line 5: .*cut short"),
    (BANNER + "array real general\n2 2\n1 2\n3 4\n", "line 3: .*the 1 fields"),
    (BANNER + "array real skew-symmetric\n2 2\n1\n2\n", "line 4: .*no triangle"),
    (BANNER + "array real skew-symmetric\n2 2\n0\n2\n3\n", "line 5: diagonal entry"),
    (BANNER + "array real symmetric\n2 2\n1\n2\n3\n4\n", "line 5: .*triangles disagree"),
    (BANNER + "coordinate complex hermitian\n2 2 1\n1 1 1 2\n", "line 3: .*diagonal .* is real"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
@pytest.mark.parametrize("read", [load, streamed])
def test_refusals_name_file_line_and_cause(write, read, text, message):
    with pytest.raises(InputError, match=rf"A\.mtx.*{message}"):
        read(write(text))


def test_error_far_into_a_file_names_its_line(write):
    lines = [f"{index} 1 0.5" for index in range(1, 5001)]
    lines[4321] += "x"
    path = write(BANNER + "coordinate real general\r\n5000 5000 5000\r\n" + "\r\n".join(lines))
    with pytest.raises(InputError, match="line 4324"):
        load(path, memory_limit="500kB")
