"""An MPS file's comments are skipped, and no line that holds data is."""

import numpy as np
import pytest

import l2qp

TEXT = """NAME demo
OBJNAME
    cost
ROWS
 N  spare
 N  cost
 G  need
COLUMNS
    first     cost      1
    first     need      1
    second    cost      2              need      1
RHS
    side      need      4
RANGES
    width     need      9
BOUNDS
 UP limit     first     3
QUADOBJ
    first     first     2
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def arrays(text):
        (tmp_path / "file.mps").write_text(text)
        qp = l2qp.read(tmp_path / "file.mps")
        return np.concatenate([qp.Q.toarray().ravel(), qp.c, qp.A.toarray().ravel(), qp.b, qp.l, qp.u]).tolist()

    return arrays


@pytest.mark.parametrize("name", ["cost", "need", "first", "second", "side", "width", "limit"])
@pytest.mark.parametrize("has_sets", [True, False])
def test_any_name_may_begin_with_a_star(name, has_sets, read):
    text = TEXT if has_sets else TEXT.replace("side ", "").replace("width ", "")
    assert read(text.replace(name, f"*{name}*")) == read(TEXT)


@pytest.mark.parametrize(
    "comment", ["* a remark", "*remark", "*** 3 ***", "* first need 7", "* need 7", "*the cost row"]
)
def test_an_indented_comment_may_stand_anywhere(comment, read):
    assert read(TEXT.replace("\n", f"\n   {comment}\n")) == read(TEXT)


@pytest.mark.parametrize("tail", ["IMPORTANCES\nfirst 2\n", "NAME of the author\n", "  first cost 5\n"])
def test_text_may_follow_the_end(tail, read):
    assert read(TEXT + tail) == read(TEXT)


def test_a_section_may_follow_the_end(read):
    assert read(TEXT.replace("QUADOBJ", "ENDATA\nNAME demo\nQUADOBJ")) == read(TEXT)


def test_a_variable_may_be_called_name(read):
    assert read(TEXT.replace("    second", "NAME")) == read(TEXT)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("    side", "    *side     need      5\n    side", "line 13: '.side' could be a name of its own or a comment"),
        ("    second", "    *second   cost      5\n    second", "could be a name of its own or a comment"),
        ("    second", "    *third    cost      5\n    *third    neeed     5\n    second", "'neeed' has not been"),
        ("ENDATA", "OBJNAME spare\nENDATA", "objective row 'spare'"),
        ("OBJNAME\n    cost", "OBJNAME\n    need", "objective row 'need'"),
    ],
)
def test_a_line_that_is_in_doubt_is_refused(old, new, cause, read):
    with pytest.raises(l2qp.FormatError, match=cause):
        read(TEXT.replace(old, new))
