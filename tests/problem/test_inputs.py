import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from tests.reference import osqp_solution, planted, seeds

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:.*[Ss]parse")


def read_only(array):
    array = np.array(array, float)
    array.flags.writeable = False
    return array


def untidy(M, kind=sp.csr_matrix):
    """Every entry split in two, explicit zeros, unsorted 64-bit indices, and read-only storage."""
    M = M if kind is sp.csr_matrix else M.T
    rows, columns = M.shape
    halves = np.hstack([M[:, ::-1], M]).ravel() / 2
    indices = np.tile(np.r_[np.arange(columns)[::-1], np.arange(columns)], rows)
    out = kind(
        (halves, indices, 2 * columns * np.arange(rows + 1)), shape=M.shape if kind is sp.csr_matrix else M.T.shape
    )
    out.indices, out.indptr = out.indices.astype(np.int64), out.indptr.astype(np.int64)
    out.data.flags.writeable = False
    return out


ANY = {
    "list": lambda a: a.tolist(),
    "int16": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "matrix": np.matrix,
    "read-only": read_only,
    "fortran": lambda a: np.asfortranarray(a, float),
    "strided": lambda a: np.repeat(a.astype(float), 2, -1)[..., ::2],
    "pandas": pd.DataFrame,
    "torch": lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
    "sparse torch": lambda a: torch.tensor(a).to_sparse(),
}
MATRICES = ANY | {"untidy rows": untidy, "untidy columns": lambda a: untidy(a, sp.csc_matrix)}
MATRICES |= {
    name: getattr(sp, name)
    for f in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for name in (f"{f}_matrix", f"{f}_array")
}
VECTORS = ANY | {
    "column": lambda a: a[:, None],
    "series": pd.Series,
    "tuple": tuple,
    "sparse": lambda a: sp.csr_matrix(a),
}


def whole_numbers(seed):
    rng = np.random.default_rng(seed)
    root, A = rng.integers(-2, 3, (4, 4)), rng.integers(-2, 3, (3, 4))
    vectors = {"c": rng.integers(-5, 6, 4), "b": -rng.integers(0, 3, 3), "l": np.full(4, -2), "u": np.full(4, 1)}
    return {"Q": root.T @ root + np.eye(4, dtype=int), "A": A, **vectors}


def fingerprint(value):
    return value.detach().to_dense().tolist() if isinstance(value, torch.Tensor) else pickle.dumps(value)


def check_forms(seed, forms):
    clean = whole_numbers(seed)
    given_ = {name: forms[name](array) for name, array in clean.items()}
    before = {name: fingerprint(value) for name, value in given_.items()}
    result = l2qp.solve(l2qp.QP(**given_))
    assert {name: fingerprint(value) for name, value in given_.items()} == before
    reference = l2qp.QP(**{name: array.astype(float) for name, array in clean.items()})
    np.testing.assert_array_equal(result.x, l2qp.solve(reference).x)
    np.testing.assert_allclose(result.x, osqp_solution(reference)[0], atol=1e-6)


@pytest.mark.parametrize("form", MATRICES)
def test_every_form_of_matrix(form):
    check_forms(0, dict.fromkeys("QA", MATRICES[form]) | dict.fromkeys("cblu", np.asarray))


@given(
    seeds,
    st.fixed_dictionaries(
        {k: st.sampled_from(list((MATRICES if k.isupper() else VECTORS).values())) for k in "QAcblu"}
    ),
)
def test_any_mix_of_forms_gives_the_same_answer_and_is_left_unchanged(seed, forms):
    check_forms(seed, forms)


@pytest.mark.parametrize(
    ("parts", "x"),
    [
        ({"A": [1, 1], "b": 4}, [1.5, 2.5]),
        ({"A": np.zeros((0, 2)), "b": []}, [1, 2]),
        ({"A": sp.csc_matrix((0, 2)), "b": np.zeros(0), "I_y": []}, [1, 2]),
        ({"l": 1.5, "u": 1e20}, [1.5, 2]),
        ({"l": [-1e30, -np.inf], "u": [np.float32(1e20), 1]}, [1, 1]),
        ({"A": [[1, 1]], "b": [-1e20]}, [1, 2]),
        ({"Q": 0, "u": 3}, [3, 3]),
        ({"Q": None, "u": 3}, [3, 3]),
        ({"Q": np.zeros((2, 2)), "u": 3}, [3, 3]),
        ({"Q": 2, "c": -4}, [2]),
        ({"Q": [[1, 1e-9], [1.1e-9, 1]]}, [1, 2]),
    ],
)
def test_short_ways_to_say_things(parts, x):
    assert l2qp.solve(l2qp.QP(**{"Q": np.eye(2), "c": [-1, -2]} | parts)).x == pytest.approx(x)


@given(seeds, st.sampled_from([np.float32, np.float64]), st.sampled_from([8, 60, 320]), st.sampled_from([0, 3]))
def test_a_covariance_that_is_indefinite_by_rounding_only_is_taken(seed, dtype, n, spread):
    rng = np.random.default_rng(seed)
    returns = (rng.normal(size=(4, n)) * 10 ** rng.uniform(-spread, spread, n)).astype(dtype)
    qp = l2qp.QP(returns.T @ returns, np.zeros(n), np.ones(n), 1, 0, I_y=False)
    if n < 100 and (spread == 0 or dtype is np.float64):  # Otherwise the rounding itself can exceed the tolerance.
        assert l2qp.solve(qp, max_iter=10_000).status == "optimal"
        tilted = l2qp.QP(qp.Q, 1e-2 * rng.normal(size=n), np.ones(n), 1, 0, I_y=False)
        assert l2qp.solve(tilted, max_iter=10_000).status == "optimal"
    assert qp.Q.nnz == n * n


@given(seeds, st.sampled_from([3, 30, 320]))
def test_a_clearly_negative_eigenvalue_is_refused(seed, n):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    with pytest.raises(l2qp.ProblemError, match="Q is not positive semidefinite"):
        l2qp.QP(basis * np.r_[-0.05, rng.uniform(0, 1, n - 1)] @ basis.T, np.zeros(n))


@given(seeds, st.sampled_from("QAcblu"))
def test_a_nan_anywhere_is_named(seed, name):
    parts = {key: array.astype(float) for key, array in whole_numbers(seed).items()}
    parts[name].flat[seed % parts[name].size] = np.nan
    with pytest.raises(l2qp.ProblemError, match=f"^{name} holds NaN at"):
        l2qp.QP(**parts)


@given(seeds, st.sampled_from("QAblu"))
def test_a_shape_that_disagrees_is_named(seed, name):
    parts = whole_numbers(seed)
    with pytest.raises(l2qp.ProblemError, match=f"^{name} has"):
        l2qp.QP(**parts | {name: parts[name][..., :-1]})


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"c": [1, np.inf]}, "c holds an infinite value at index 1"),
        ({"Q": [[1, 0], [0, np.inf]]}, r"Q holds an infinite value at \(1, 1\)"),
        ({"Q": [[2, 1], [0, 2]]}, r"only the upper triangle. Pass the full matrix, Q \+ Q.T - diag"),
        ({"Q": sp.csc_matrix([[2, 0], [1, 2]])}, "only the lower triangle"),
        ({"Q": [[2, 1], [0.5, 2]]}, r"not symmetric.*\(Q \+ Q.T\) / 2"),
        ({"Q": np.diag([1e6, -1])}, "diagonal entry 1 is -1"),
        ({"Q": [[0, 1], [1, 0]]}, "not convex"),
        ({"Q": np.eye(2), "maximize": True}, "the negative of Q"),
        ({"Q": np.eye(2) * 1j}, "Q must be an array of real numbers"),
        ({"Q": [[1, 0], [0]]}, "Q must be an array of real numbers"),
        ({"c": "ab"}, "c must be an array of real numbers"),
        ({"c": np.eye(2)}, "c must be a vector"),
        ({"c": None}, "c is missing"),
        ({"c": []}, "at least one variable"),
        ({"l": np.ma.masked_array([1, 2], [0, 1])}, "l has masked entries"),
        ({"A": [[1, 1]]}, "A is given without b"),
        ({"b": [1]}, "b is given without A"),
        ({"A": [[1, 1]], "b": [1], "I_y": [2]}, "only True and False"),
        ({"constant": np.nan}, "constant holds NaN"),
    ],
)
def test_bad_data_is_named_with_its_cause(parts, message):
    with pytest.raises(ValueError, match=message) as caught:
        l2qp.QP(**{"Q": np.eye(2), "c": [1, 1]} | parts)
    assert isinstance(caught.value, l2qp.Error)


def test_indices_outside_a_sparse_matrix_are_refused():
    A = sp.csr_matrix(np.eye(2))
    A.indices[1] = 7
    with pytest.raises(l2qp.ProblemError, match="A is a malformed sparse matrix"):
        l2qp.QP(np.eye(2), [1, 1], A, [0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1]}, "x0 has 1 entries, but 12"),
        ({"y0": np.full(9, np.nan)}, "y0 holds NaN"),
        ({"timelimit": 1}, "did you mean 'time_limit'"),
        ({"polsh": True}, "did you mean 'polish'"),
        ({"modle": None}, "did you mean 'model'"),
        ({"speed": 1}, "the options are algorithm, backend, callback"),
        ({"eps_abs": -1}, "eps_abs must be"),
        ({"eps_abs": "1e-3"}, "eps_abs must be"),
        ({"eps_abs": 0, "eps_rel": 0}, "cannot both be 0"),
        ({"time_limit": np.nan}, "time_limit must be"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"method": "admm"}, "method must be one of"),
        ({"polish": "no"}, "polish must be one of"),
        ({"device": "cuda:99"}, "cannot be used"),
        ({"model": 3}, "model must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(l2qp.Error, match=message):
        l2qp.solve(planted(0)[0], **options)


def test_a_qp_is_a_read_only_snapshot_that_can_be_copied():
    c = np.ones(2)
    qp = l2qp.QP(np.eye(2), c)
    c[:] = 9
    for array in (qp.c, qp.Q.data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 5
    for twin in (qp, copy.deepcopy(qp), pickle.loads(pickle.dumps(qp))):
        assert list(l2qp.solve(twin).x) == [-1, -1]


def test_a_problem_in_read_only_memory_can_be_unpickled():
    """As joblib hands large arrays to its workers."""
    buffers = []
    content = pickle.dumps(planted(0)[0], 5, buffer_callback=buffers.append)
    qp = pickle.loads(content, buffers=[bytes(buffer) for buffer in buffers])
    assert l2qp.solve(qp).objective == pytest.approx(planted(0)[1])
