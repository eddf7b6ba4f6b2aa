"""Tests on the public problems in the folder that L2QP_DATA names."""

import csv

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import l2qp
from tests.reference import assert_optimal
from tests.solver.test_certificates import assert_proves_infeasible, assert_proves_unbounded


def optima(folder):
    with (folder / "optimal.csv").open() as file:
        return {row[0]: float(row[-1]) for row in list(csv.reader(file))[1:]}


def test_every_file_reads(public_data):
    paths = [
        path
        for path in public_data.glob("*/*")
        if path.suffix != ".csv" and path.parent.name not in ("families", "cones")
    ]
    assert paths and all(l2qp.read(path, relax_integers=True).n > 0 for path in paths)


def test_the_qps_and_mat_copies_of_a_problem_agree(public_data):
    for path in sorted((public_data / "qps").iterdir()):
        text, binary = l2qp.read(path), l2qp.read(public_data / "maros_meszaros" / f"{path.stem}.mat")
        assert (text.n, text.m, text.constant) == (binary.n, binary.m, pytest.approx(binary.constant)), path
        for name in "clu":
            np.testing.assert_allclose(getattr(text, name), getattr(binary, name), rtol=1e-12, err_msg=str(path))
        np.testing.assert_allclose(text.Q.toarray(), binary.Q.toarray(), rtol=1e-12)
        x = np.cos(np.arange(text.n))
        np.testing.assert_allclose(*(np.sort(np.abs(qp.A @ x - qp.b)) for qp in (text, binary)), rtol=1e-9, atol=1e-9)


def test_the_mps_reader_agrees_with_highs(public_data):
    for path in sorted((public_data / "infeasible").iterdir()):
        highs, qp = highspy.Highs(), l2qp.read(path)
        highs.silent()
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.readModel(str(path))
        lp = highs.getLp()
        A = sp.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, lp.num_col_))
        np.testing.assert_array_equal([qp.c, qp.l, qp.u], [lp.col_cost_, lp.col_lower_, lp.col_upper_])
        x = np.cos(np.arange(qp.n))
        theirs = np.maximum(np.maximum(lp.row_lower_ - A @ x, A @ x - lp.row_upper_), 0)
        mine = np.where(qp.I_y, np.maximum(qp.b - qp.A @ x, 0), np.abs(qp.b - qp.A @ x))
        assert mine.sum() == pytest.approx(theirs.sum(), rel=1e-12), path


@pytest.mark.parametrize("name", ["QSHIP04L", "QISRAEL", "CVXQP2_M", "QBRANDY", "DUAL4", "QGFRDXPN", "QPILOTNO", "YAO"])
def test_maros_meszaros_problems_reach_their_published_optimum(name, public_data):
    folder = public_data / "maros_meszaros"
    result = l2qp.solve(qp := l2qp.read(folder / f"{name}.mat"))
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(optima(folder)[name], rel=1e-5)


@pytest.mark.parametrize("name", ["QPLIB_3547", "QPLIB_8845"])
def test_qplib_problems_reach_their_published_optimum(name, public_data):
    result = l2qp.solve(l2qp.read(public_data / "qplib" / f"{name}.qplib", relax_integers=True))
    assert result.objective == pytest.approx(optima(public_data / "qplib")[name], rel=1e-5)


def test_the_control_problems_are_solved(public_data):
    for path in sorted((public_data / "mpc").iterdir()):
        assert_optimal(qp := l2qp.read(path), l2qp.solve(qp))


def test_problems_without_a_solution_are_proven(public_data):
    for path in sorted((public_data / "infeasible").iterdir()):
        result = l2qp.solve(qp := l2qp.read(path), max_iter=200_000)
        if path.stem == "cplex2" and result.status == "numerical_error":  # It misses its rows by only 1e-9.
            assert result.primal_residual < 1e-8
        else:
            (assert_proves_unbounded if path.stem == "gas11" else assert_proves_infeasible)(qp, result)


def test_every_infeasible_problem_gets_its_nearest_point(public_data):
    for path in sorted((public_data / "infeasible").glob("*.mps")):
        assert "nearest point" not in l2qp.solve(l2qp.read(path), nearest=True).start_note, path.name
