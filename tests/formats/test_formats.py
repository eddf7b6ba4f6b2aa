import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import qpsolvers
import scipy.io
import scipy.sparse as sp
from hypothesis import given

import l2qp
from tests.reference import planted, seeds

DATA, INF = Path(__file__).parents[1] / "data", np.inf
QPS, QPLIB = (DATA / "sample.qps").read_text(), (DATA / "sample.qplib").read_text()
FREE = QPS.replace("X ONE", "X1").replace("X TWO", "X2").replace("AT ", "AT_")


def contents(qp):
    arrays = qp.Q.toarray(), qp.c, qp.A.toarray(), qp.b, qp.l, qp.u, qp.I_y
    return [*(array.tolist() for array in arrays), qp.constant, qp.maximize]


@pytest.fixture
def read(tmp_path):
    def read_as(content, name="problem.qps", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return l2qp.read(tmp_path / name, **options)

    return read_as


def test_the_qps_sample_means_what_it_says(read):
    qp = read(QPS)
    rows = np.array(
        [[1, 1, 0, 0, 0, 0], [0, 2, 0, 1, 0, 0], [1, 0, 1, 0, 0, 0], [0, 1, 0, 0, -1, 0], [0, 0, 1, 1, 0, 0]]
    )
    assert contents(qp)[1:] == [
        [-4, 1.5, 0, 0, -1, -1],
        np.vstack([rows, -rows[:4]]).tolist(),
        [1, -2, 2, 1, 1.5, -5, -6, -3, -3],
        [0, -INF, -INF, 0.5, -2, -INF],
        [5, INF, INF, 0.5, INF, -1],
        [True] * 4 + [False] + [True] * 4,
        -7,
        True,
    ]
    assert qp.Q.toarray()[:2, :2].tolist() == [[2, -0.5], [-0.5, 1]]
    result = l2qp.solve(qp)
    assert result.x == pytest.approx([2, 0.5, 1, 0.5, -0.5, -1]) and result.objective == pytest.approx(9.125)


def test_the_qplib_sample_means_what_it_says(read):
    assert contents(read(QPLIB, "p.qplib")) == [
        [[2, -1, 0], [-1, 2, 0], [0, 0, 4]],
        [0.5, -3, 0.5],
        [[-1, -1, 0], [1, 0, -1]],
        [-1.5, 0.5],
        [0, 0, -INF],
        [INF, 12.5, INF],
        [True, False],
        1.25,
        False,
    ]


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.replace("SAMPLE", "SAMPLÉ").encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n \n"),
    "no last newline": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize(
    ("text", "name"), [(QPS, "P.QPS"), (FREE, "p.Mps.GZ"), (QPLIB, "P.QPLIB")], ids=["fixed", "free", "qplib"]
)
def test_how_a_file_was_saved_changes_nothing(text, name, how, read):
    assert contents(read(SAVED[how](text), name)) == contents(read(text, name))


@pytest.mark.parametrize(
    "text",
    [
        FREE,
        FREE.lower(),
        "\n".join("\t".join(line.split()) for line in FREE.splitlines()),
        QPS.replace("    X ONE     PROFIT             4.0   AT LEAST           1.0", "\tX ONE\tPROFIT\t4\tAT LEAST\t1"),
        FREE.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
        FREE.replace("    RHS  ", "  ").replace("BND", ""),
        FREE.replace("QUADOBJ", "QMATRIX\n X2 X1 0.5"),
        FREE.replace("QUADOBJ", "QSECTION PROFIT"),
        FREE.replace("4.0", ".4D+1"),
        FREE.replace("RANGES", " OTHER UP 99\nRANGES"),
    ],
)
def test_other_spellings_of_the_same_qps_problem(text, read):
    assert contents(read(text)) == contents(read(QPS))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-1.5", "-1,5", "line 16: '-1,5' is not a number"),
        ("-1.5", " nan", "line 16: 'nan' is not a number"),
        ("X3        EXACT", "X3        EXATC", "line 18: the row 'EXATC' has not been declared"),
        ("FR BND       X3", "FR BND       X9", "line 32: the variable 'X9'"),
        ("FR BND", "XX BND", "line 32: 'XX' is neither"),
        ("X6        PROFIT", "X5        PROFIT", "line 21: .* second entry"),
        (" E  DOWN", " E  UP", "line 10: the row 'UP' is declared twice"),
        ("RANGES", "RANGS", "line 26"),
        ("QUADOBJ", "QCMATRIX   EXACT", "row EXACT is a quadratic constraint"),
        ("QUADOBJ", "QUADOBJ\n    X TWO     X ONE              0.5", "given twice; QUADOBJ holds one triangle"),
        ("QUADOBJ", "QMATRIX", "only the upper triangle"),
        ("    MAX", "    MIN", "not convex"),
    ],
)
def test_a_malformed_qps_file_is_refused_with_the_place(old, new, message, read):
    with pytest.raises(l2qp.ProblemError, match=f"problem.qps: .*{message}"):
        read(QPS.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("QCL", "QCQ", "quadratic constraints"),
        ("3 3 4.0", "4 3 4.0", "line 10: '4' is not a valid index"),
        ("4 # entries of the H", "3 # entries of the H", "line 10: expected 1 value"),
        ("3 # variables", "3000000000000 #", "line 4: its number of variables needs .* max_bytes"),
    ],
)
def test_a_malformed_qplib_file_is_refused_with_the_place(old, new, message, read):
    with pytest.raises(l2qp.FormatError, match=message):
        read(QPLIB.replace(old, new), "p.qplib")


def test_integers_are_refused_unless_relaxed(read):
    marked = FREE.replace("    X6", " M 'MARKER' 'INTORG'\n X7 PROFIT 1\n M 'MARKER' 'INTEND'\n X6", 1)
    typed = QPLIB.replace("QCL", "QML").replace("0.0 # default start", "0\n1\n2 2\n0.0")
    for text, name, j, bounds in [
        (marked, "p.mps", 5, (0, 1)),
        (FREE.replace("FR BND", "BV BND"), "p.mps", 2, (0, 1)),
        (FREE.replace("LO BND", "LI BND"), "p.mps", 4, (-2, INF)),
        (FREE.replace("UP BND       X1", "UI BND X1"), "p.mps", 0, (0, 5)),
        (FREE.replace("UP BND       X1", "LO BND X1 2\n SC BND X1"), "p.mps", 0, (0, 5)),
        (FREE.replace("UP BND       X1", "SC BND X1 5\n LO BND X1 2 $"), "p.mps", 0, (0, 5)),
        (typed, "p.qplib", 1, (0, 1)),
    ]:
        with pytest.raises(l2qp.FormatError, match="relax_integers=True"):
            read(text, name)
        qp = read(text, name, relax_integers=True)
        assert (qp.l[j], qp.u[j]) == bounds


COMMENTED = """NAME
ROWS
 N  COST      $ the objective
 G  $ROW
COLUMNS
    X ONE     COST                 1   $ROW                 1
    EMPTY     $ROW                 0   $ empty column, as GLPK writes it
    BARE      $no entry at all, and far past the columns
RHS
    RHS1      $ROW                 3   $ COST 7
BOUNDS
 UP BND1      EMPTY                4   $ 5
 FR BND1      BARE      $ free
ENDATA
"""


@pytest.mark.parametrize("text", [COMMENTED.replace("BARE      $ free", "BARE"), COMMENTED.replace("X ONE", "X")])
def test_a_dollar_begins_a_comment_unless_it_begins_a_declared_name(text, read):
    assert contents(read(text))[1:] == [[1, 0, 0], [[1, 0, 0]], [3], [0, 0, -INF], [INF, 4, INF], [True], 0, False]


def mat_file(**changes):
    file, A = io.BytesIO(), sp.csc_matrix([[1, 1], [1, 0], [0, 1]], dtype=float)
    arrays = {
        "P": sp.csc_matrix(np.eye(2)),
        "q": np.uint8([[1], [2]]),
        "A": A,
        "l": [-1e20, 0, -1],
        "u": [3, 1e20, 1],
        "r": 5,
    }
    scipy.io.savemat(file, arrays | changes, do_compression=True)
    return file.getvalue()


def npz_file(**changes):
    file = io.BytesIO()
    qpsolvers.Problem(**{"P": np.eye(2), "q": np.ones(2), "G": np.ones((1, 2)), "h": np.ones(1)} | changes).save(file)
    return file.getvalue()


def test_mat_and_npz_files_mean_what_they_say(read):
    eye = np.eye(2).tolist()
    assert contents(read(mat_file(), "p.mat")) == [eye, [1, 2], [[-1, -1]], [-3], [0, -1], [INF, 1], [True], 5, False]
    assert contents(read(npz_file(), "p.npz")) == [
        eye,
        [1, 1],
        [[-1, -1]],
        [-1],
        [-INF] * 2,
        [INF] * 2,
        [True],
        0,
        False,
    ]


@pytest.mark.parametrize("name", ["p.qps", "p.qplib", "p.mat", "p.npz", "p.qps.gz"])
def test_a_truncated_file_is_never_another_problem(name, read):
    makers = {"p.qps": QPS.encode, "p.qplib": QPLIB.encode, "p.mat": mat_file, "p.npz": npz_file}
    content = makers[name]() if name in makers else gzip.compress(QPS.encode())
    whole, refused = contents(read(content, name)), 0
    for size in range(0, len(content), 3):
        try:
            assert contents(read(content[:size], name)) == whole
        except l2qp.FormatError:
            refused += 1
    assert refused > len(content) / 4


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickled_array_is_refused_and_not_run(read, tmp_path):
    for G in (Trap(str(tmp_path / "ran")), sp.csc_matrix(np.ones((1, 2)))):
        with pytest.raises(l2qp.FormatError, match="G is a pickled object"):
            read(npz_file(G=G), "p.npz")
    assert not (tmp_path / "ran").exists()


def test_sizes_past_the_limit_are_refused(read):
    header, file = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(io.BytesIO(npz_file())) as source, zipfile.ZipFile(file, "w") as lying:
        for member in source.namelist():
            lying.writestr(member, header.getvalue() if member == "P.npy" else source.read(member))
    for content, name, what in [
        (QPS + "*" * 10**5, "p.qps", "its size"),
        (gzip.compress(bytes(10**7)), "p.qps.gz", "its unpacked size"),
        (mat_file(q=np.zeros(10**6)), "p.mat", "its unpacked size"),
        (mat_file(A=sp.csc_matrix((10**9, 2))), "p.mat", "the shape"),
        (file.getvalue(), "p.npz", "the shape"),
    ]:
        with pytest.raises(l2qp.FormatError, match=f"{what} .* max_bytes=50000"):
            read(content, name, max_bytes=50_000)


def test_missing_and_unknown_files(read, tmp_path):
    with pytest.raises(l2qp.FormatError, match="No such file"):
        l2qp.read(tmp_path / "absent.qps")
    with pytest.raises(l2qp.FormatError, match="extension is not one of"):
        read(QPS, "p.lp")
    with pytest.raises(l2qp.FormatError, match="cannot write"):
        l2qp.write(planted(0)[0], tmp_path / "p.mat")


@given(seeds)
def test_written_files_read_back_as_the_same_problem(tmp_path_factory, seed):
    base, folder, sense = planted(seed, m=seed % 7, spread=8)[0], tmp_path_factory.getbasetemp(), (-1) ** seed
    order = np.argsort(~base.I_y, kind="stable")
    rows = base.A[order], base.b[order]
    qp = l2qp.QP(sense * base.Q, base.c, *rows, base.l, base.u, base.I_y[order], constant=0.1, maximize=sense < 0)
    for name in ("p.qps", "p.mps.gz", "p.npz"):
        l2qp.write(qp, folder / name)
        assert contents(l2qp.read(folder / name)) == contents(qp)


def test_other_programs_read_what_is_written(read, tmp_path):
    import highspy

    l2qp.write(qp := read(QPS), tmp_path / "out.mps")
    l2qp.write(qp, tmp_path / "out.npz")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "out.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(9.125)
    x = qpsolvers.solve_problem(qpsolvers.Problem.load(tmp_path / "out.npz"), "l2qp").x
    assert x == pytest.approx(l2qp.solve(qp).x)


@pytest.mark.parametrize(
    ("first", "sense", "best"),
    [
        ("*SENSE:Maximize", "", 4),
        ("*SENSE:Minimize", "", 0),
        ("*SENSE:Maximize", "OBJSENSE\n MIN\n", 0),
        ("* a note\n*SENSE:Maximize", "", 0),
    ],
)
def test_a_first_comment_gives_the_sense_unless_a_section_does(first, sense, best, tmp_path):
    rest = "ROWS\n N OBJ\n L most\nCOLUMNS\n x most 1 OBJ 1\nRHS\n RHS most 4\nENDATA\n"
    (tmp_path / "p.mps").write_text(f"{first}\nNAME p\n{sense}{rest}")
    assert l2qp.solve(l2qp.read(tmp_path / "p.mps")).objective == pytest.approx(best)


def test_a_sedumi_file_is_named_as_one(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"At": np.eye(2), "b": [1, 1], "c": [1, 1], "K": {"l": 2}})
    with pytest.raises(l2qp.FormatError, match="SeDuMi's form"):
        l2qp.read(tmp_path / "p.mat")
