import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.autograd import gradcheck

import l2qp
from l2qp.gradients import adjoint
from tests.reference import planted
from tests.solver.pdqp.test_backends import DEVICES

layer = l2qp.QPLayer()


def tensors(*arrays):
    return [torch.tensor(np.array(a, float), requires_grad=True) for a in arrays]


def parts(seed):
    """The seeds in use fix no variable, which would put the solution at a kink."""
    qp = planted(seed, 7, 4, density=1)[0]
    l, u = np.maximum(qp.l, -50), np.minimum(qp.u, 50)
    return tensors(qp.Q.toarray(), qp.c, qp.A.toarray(), qp.b, l, u), qp.I_y


@pytest.mark.parametrize("seed", [3, 4, 6])
@pytest.mark.parametrize("dense_up_to", [400, 0])
def test_gradcheck_in_every_argument(seed, dense_up_to, monkeypatch):
    monkeypatch.setattr(adjoint, "DENSE_UP_TO", dense_up_to)
    inputs, I_y = parts(seed)
    assert gradcheck(lambda *values: layer(*values, I_y), inputs)


@pytest.mark.parametrize("seed", [3, 4, 6])
@pytest.mark.parametrize(
    "options", [{}, {"method": "halpern", "eps_abs": 1e-11, "eps_rel": 1e-11}], ids=["stack", "loop"]
)
def test_gradcheck_of_the_multipliers(seed, options):
    (inputs, I_y), with_duals = parts(seed), l2qp.QPLayer(duals=True, **options)
    x, y, z = with_duals(*inputs, I_y)
    Q, c, A = inputs[:3]
    assert y.abs().max() > 0.1 and z.abs().max() > 0.1 and torch.allclose(Q @ x + c, A.T @ y + z)
    assert gradcheck(lambda *values: with_duals(*values, I_y), inputs, fast_mode=bool(options))
    inputs[1] = torch.stack([c, 1.02 * c]).detach().requires_grad_()
    assert gradcheck(lambda *values: with_duals(*values, I_y), inputs, fast_mode=True)


@pytest.mark.parametrize("batched", [(1,), (0, 3), (2, 4, 5)])
def test_gradcheck_with_shared_and_batched_arguments(batched):
    inputs, I_y = parts(4)
    for k in batched:
        inputs[k] = torch.stack([inputs[k], 1.02 * inputs[k]]).detach().requires_grad_()
    assert layer(*inputs, I_y).shape == (2, 7)
    assert gradcheck(lambda *values: layer(*values, I_y), inputs, fast_mode=True)


def test_gradcheck_on_equality_only_unconstrained_and_linear_problems():
    assert gradcheck(lambda *v: layer(*v, I_y=False), tensors(np.eye(3), [1, 2, 3], [[1, 1, 1]], [1]))
    assert gradcheck(layer, tensors([[2, 1], [1, 2]], [1, -1]))
    assert gradcheck(lambda *v: layer(None, *v), tensors([-1, -1, 1], [[-1, -2, 1], [-3, -1, 0]], [-4, -6], 0.1))


@pytest.mark.parametrize("dense_up_to", [400, 0])
def test_repeated_rows_share_their_gradient(dense_up_to, monkeypatch):
    monkeypatch.setattr(adjoint, "DENSE_UP_TO", dense_up_to)
    c, b = tensors([0, 0], [2, 2])
    layer(torch.eye(2), c, torch.ones(2, 2), b, I_y=False)[0].backward()
    np.testing.assert_allclose([*c.grad, *b.grad], [-0.5, 0.5, 0.25, 0.25], atol=1e-7)


def test_a_solution_that_is_not_unique_has_a_modest_gradient():
    c, b = tensors([1, 1], [1])
    layer(None, c, [[1, 1]], b, l=0).sum().backward()
    np.testing.assert_allclose([*c.grad, *b.grad], [0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_device_and_dtype_are_kept(device, dtype):
    c = torch.tensor([[1.0, -2.0]], device=device, dtype=dtype, requires_grad=True)
    x = layer(torch.eye(2, device=device, dtype=dtype), c, l=0)
    x.sum().backward()
    assert (x.dtype, x.device, c.grad.dtype, c.grad.device) == (dtype, c.device) * 2
    assert x.tolist() == [[0, 2]] and c.grad.tolist() == [[0, -1]]


def test_changing_the_output_in_place_does_not_change_the_gradient():
    Q, c = tensors(np.eye(2), [1, 1])
    layer(Q, c).add_(5).sum().backward()
    np.testing.assert_allclose(Q.grad, np.ones((2, 2)))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.usefixtures("either_path")
def test_gradients_do_not_depend_on_the_scale_of_the_objective(scale):
    (t,) = tensors([1, -1])
    layer(scale * torch.eye(2, dtype=torch.float64), -scale * t, l=0).sum().backward()
    np.testing.assert_allclose(t.grad, [1, 0], atol=1e-9)


@pytest.mark.parametrize("seed", [3, 4, 6])
@pytest.mark.parametrize(("objective", "rows", "length"), [(1e-12, 1, 1), (1e10, 1e-6, 1), (1, 1e6, 1e-7), (1, 1, 1e6)])
def test_gradients_do_not_depend_on_units(seed, objective, rows, length):
    inputs, I_y = parts(seed)
    Q, c, A, b, l, u = inputs
    scaled = objective * Q / length**2, objective * c / length, rows * A / length, rows * b, l * length, u * length
    plain, other = (
        torch.autograd.grad(x.square().sum(), inputs) for x in (layer(*inputs, I_y), layer(*scaled, I_y) / length)
    )
    np.testing.assert_allclose(*(torch.cat([part.flatten() for part in both]) for both in (plain, other)), atol=1e-6)


def test_an_unsolved_or_malformed_member_raises():
    Q, c = tensors(np.eye(2), [0, 0])
    with pytest.raises(l2qp.SolveError, match=r"member 1 .* infeasible"):
        layer(Q, c, [[1, 1]], [[1], [5]], u=1)
    with pytest.raises(l2qp.ProblemError, match="member 1: c holds NaN"):
        layer(Q, [[0, 0], [0, np.nan]])
    with pytest.raises(l2qp.ProblemError, match="batch axes"):
        layer(torch.stack([Q, Q]), torch.zeros(3, 2))
    with pytest.raises(l2qp.OptionError, match="eps_abs"):
        l2qp.QPLayer(tol=1e-3)


@pytest.mark.parametrize("layout", ["coo", "csr", "batched"])
def test_sparse_matrices_get_the_dense_gradient_on_their_pattern(layout):
    inputs, I_y = parts(4)
    for k in (0, 2) if layout == "batched" else (1,):
        inputs[k] = torch.stack([inputs[k], 1.02 * inputs[k]]).detach().requires_grad_()
    sparse = list(inputs)
    for k in (0, 2):
        sparse[k] = (
            inputs[k].detach().to_sparse_csr() if layout == "csr" else inputs[k].detach().to_sparse()
        ).requires_grad_()
    wanted, found = (torch.autograd.grad(layer(*given, I_y).square().sum(), given) for given in (inputs, sparse))
    for k, (value, dense, other) in enumerate(zip(inputs, wanted, found, strict=True)):
        assert (other.layout == torch.strided) == (k not in (0, 2))
        np.testing.assert_allclose(other.to_dense(), dense * (value != 0) if k in (0, 2) else dense, atol=1e-8)


def test_a_sparse_problem_too_large_to_be_dense_is_differentiated():
    n = 100_000
    weights, target = tensors(np.full(n, 2.0), np.ones(n))
    Q = torch.sparse_coo_tensor(torch.arange(n).repeat(2, 1), weights, check_invariants=True)
    layer(Q, -target, sp.eye_array(n - 1, n), np.zeros(n - 1)).sum().backward()
    np.testing.assert_allclose([weights.grad, target.grad], [np.full(n, -0.25), np.full(n, 0.5)], atol=1e-7)


@pytest.mark.parametrize("shared", [False, True])
def test_compiled_batches_agree_with_the_general_path(shared):
    rng, (size, n, m) = np.random.default_rng(0), (60, 12, 15)
    root, A = rng.normal(size=(size, n, n)), rng.normal(size=(size, m, n)) * (rng.random((size, m, n)) < 0.7)
    root[7, :, 3:], A[9, 1] = 0, A[9, 0]  # These two members are left to the general path.
    Q, b = root @ root.mT, -rng.uniform(0, 1, (size, m))
    b[9, :2] = 0.01
    inputs = tensors(
        Q[0] if shared else Q, 5 * rng.normal(size=(size, n)), A[0] if shared else A, b, -1, np.ones((size, n))
    )
    compiled, general = (
        torch.autograd.grad(one(*inputs).square().sum(), inputs) for one in (layer, l2qp.QPLayer(method="halpern"))
    )
    for mine, other in zip(compiled, general, strict=True):
        unique = [k for k in range(len(mine)) if k != 9 or mine.shape != A.shape] if mine.ndim else ...
        np.testing.assert_allclose(mine[unique], other[unique], atol=1e-5, rtol=1e-5)


def test_a_later_member_that_is_not_convex_is_named():
    with pytest.raises(l2qp.ProblemError, match=r"member 1: Q is not positive semidefinite"):
        layer(torch.tensor([[[1.0, 0], [0, 1]], [[1, 2], [2, 1]]]), torch.ones(2))
