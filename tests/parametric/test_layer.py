"""Gradients through cvxpy problems, by `Parametric` and through cvxpylayers, against finite differences."""

import gc
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck

import l2qp
from l2qp.gradients import adjoint
from l2qp.hosts.leaves import Batch
from tests.parametric.models import Random, dense, regulator
from tests.pretend import DEVICE, pretend_device

TURN = np.array([[1.0, 0.5], [0, 0.9]])


def plugged_in(problem, parameters, variables, **options):
    layers = pytest.importorskip("cvxpylayers.torch")
    from l2qp_cvxpylayers import Solver

    return layers.CvxpyLayer(problem, parameters, variables, solver=Solver(**options))


both = pytest.mark.parametrize("layer_of", [l2qp.Parametric, plugged_in])


def tensors(*values, dtype=torch.float64):
    return [torch.tensor(np.array(value), dtype=dtype, requires_grad=True) for value in values]


def slopes(layer, problem, parameters, variables, values, rng, step=1e-4):
    """Along a random direction: ours, and those of Clarabel's solutions to the left and to the right."""
    weights = [rng.normal(size=one.shape) / (np.abs(dense(one.value)).max() or 1.0) for one in variables]
    directions = [
        value * (lambda d: d + d.T if d.shape == d.T.shape else d)(rng.normal(size=np.shape(value))) for value in values
    ]

    def loss(length):
        for parameter, value, direction in zip(parameters, values, directions, strict=True):
            parameter.value = value + length * direction
        problem.solve(solver=cp.CLARABEL, warm_start=False, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return sum(np.vdot(weight, dense(one.value)) for weight, one in zip(weights, variables, strict=True))

    inputs = tensors(*values)
    sum((x * torch.tensor(weight)).sum() for x, weight in zip(layer(*inputs), weights, strict=True)).backward()
    ours = sum(np.vdot(one.grad.numpy(), direction) for one, direction in zip(inputs, directions, strict=True))
    return ours, (loss(0) - loss(-step)) / step, (loss(step) - loss(0)) / step


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.sampled_from([400, 0]))
def test_random_problems_agree_with_finite_differences(seed, dense_up_to):
    model, rng = Random(seed, zeros=0), np.random.default_rng(seed)
    parts, values = (model.problem, model.parameters, model.variables), model.draw(rng)
    values = [
        value + 0.1 * np.eye(len(value)) if one.is_psd() and one.ndim else value
        for one, value in zip(model.parameters, values, strict=True)
    ]
    layer = l2qp.Parametric(*parts)
    model.assign(values), model.problem.solve(solver=cp.CLARABEL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adjoint, "DENSE_UP_TO", dense_up_to)
        ours, left, right = slopes(layer, *parts, values, rng, step=1e-3)
    assert abs(ours - (left + right) / 2) <= 3e-3 * (1 + abs(ours)) + abs(left - right) / 2


def kinks():
    """At the solution, abs, pos and max are at their kinks, a row is repeated, and the limit on leverage is loose."""
    x, target, price, limit = cp.Variable(6), cp.Parameter(6), cp.Parameter(nonneg=True), cp.Parameter()
    penalties = cp.norm1(x) + cp.sum(cp.pos(x)) + cp.norm1(cp.diff(x)) + cp.abs(x[0] - x[2]) + cp.max(x)
    rules = [x >= 0, x[4] + x[5] <= limit, 2 * (x[4] + x[5]) <= 2 * limit, cp.norm1(x) <= 100]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + price * penalties), rules), [target, price, limit], [x]


def linear():
    x, cost, A, b = cp.Variable(3), cp.Parameter(3), cp.Parameter((2, 3)), cp.Parameter(2)
    return cp.Problem(cp.Minimize(cost @ x + cp.norm_inf(x)), [A @ x >= b, x >= 0]), [cost, A, b], [x]


def cones():
    """One is at its tip, two are on their boundaries, and one is idle."""
    X, target, price, radius = cp.Variable((3, 2)), cp.Parameter((3, 2)), cp.Parameter(nonneg=True), cp.Parameter()
    cost = cp.sum_squares(X - target) + price * (cp.norm(X[0]) + cp.norm(X[1]))
    return (
        cp.Problem(cp.Minimize(cost), [cp.sum_squares(X[2]) <= radius, cp.norm(X[1]) <= 50]),
        [target, price, radius],
        [X],
    )


DEGENERATE = {
    "kinks": (kinks, [[-0.5, 0.1, -0.3, 1.5, 3.0, 3.1], 0.4, 3.0]),
    "linear": (linear, [[1.0, 0.7, 3], [[1, 2, 0.5], [3, 0.4, 1]], [2.0, 1.5]]),
    "cones": (cones, [[[0.1, -0.2], [2, 1], [1, 3]], 1.0, 2.0]),
}


@both
@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_degenerate_added_variables_do_not_spoil_the_gradient(name, method, layer_of):
    make, values = DEGENERATE[name]
    layer, inputs = layer_of(*make(), method=method, eps_abs=1e-11, eps_rel=1e-11), tensors(*values)
    assert gradcheck(layer, inputs, eps=1e-3, atol=2e-4)
    inputs[0] = torch.stack([inputs[0], 1.05 * inputs[0], 0.97 * inputs[0]]).detach().requires_grad_()
    assert gradcheck(layer, inputs, eps=1e-3, atol=2e-4, fast_mode=True)


@pytest.mark.parametrize("has_cone", [False, True])
@pytest.mark.parametrize(("length", "money", "row"), [(1e5, 1, 1), (1e-4, 1e6, 1e3), (1, 1e-7, 1e-5), (1e3, 1e8, 1e6)])
def test_gradients_do_not_depend_on_units(length, money, row, has_cone):
    def gradient(length, money, row):
        x, target, limit = cp.Variable(4), cp.Parameter(4), cp.Parameter()
        size = cp.norm(row * x) if has_cone else cp.sum(row * x)
        cost = money * (cp.sum_squares(x - target) / length**2 + cp.norm1(cp.diff(x)) / length)
        layer = l2qp.Parametric(cp.Problem(cp.Minimize(cost), [size <= row * limit, x >= 0]), [target, limit], [x])
        inputs = tensors([2, 2.2, 0.9, -2], 1.5)
        (layer(*(length * one for one in inputs))[0] / length @ torch.arange(1.0, 5).double()).backward()
        return [*inputs[0].grad, inputs[1].grad]

    np.testing.assert_allclose(gradient(length, money, row), gradient(1, 1, 1), atol=2e-4)


@both
def test_duals_have_gradients_and_so_have_entries_that_are_zero(layer_of):
    problem, parameters, (u,) = regulator(3)
    duals = [rule.dual_variables[0] for rule in (problem.constraints[0], problem.constraints[3])]
    layer, inputs = layer_of(problem, parameters, [u, *duals]), tensors([1, 2], TURN, 0.5)
    answer = l2qp.Parametric(problem, parameters, duals).solve([1, 2], TURN, 0.5)
    for found, value, rule in zip(layer(*inputs)[1:], answer.values, problem.constraints[::3], strict=True):
        np.testing.assert_allclose([found.detach(), value], [answer.dual(rule)] * 2, atol=1e-7)
    assert answer.values[1].max() > 0.1 and gradcheck(layer, inputs)


def test_parameters_with_attributes():
    x, z = cp.Variable(2), cp.Variable(2, complex=True)
    P, D, wanted = cp.Parameter((2, 2), PSD=True), cp.Parameter((2, 2), diag=True), cp.Parameter(complex=True)
    cost = cp.quad_form(x, P) + cp.sum_squares(D @ x - 1) + cp.sum_squares(z - wanted) + cp.real(z[0])
    layer = l2qp.Parametric(cp.Problem(cp.Minimize(cost)), [P, D, wanted], [x, z])
    inputs = [*tensors(TURN, [1, 2]), *tensors(1 + 2j, dtype=torch.complex128)]
    assert gradcheck(lambda root, d, value: layer(root @ root.T, torch.diag(d), value), inputs)
    root = torch.tensor([[0.3], [0.7]])  # In single precision, its square has an eigenvalue just below 0.
    assert layer(1e3 * root @ root.T, torch.eye(2), 1j)[1].dtype == torch.complex64


@both
def test_a_member_without_a_solution_is_named_or_passed_over(layer_of):
    x, least = cp.Variable(), cp.Parameter()
    parts = cp.Problem(cp.Minimize(cp.square(x)), [x >= least, x <= 1]), [least], [x]
    (values,) = tensors([0.5, 2, 0.25])
    with pytest.raises(l2qp.SolveError, match=r"member 1 .* infeasible"):
        layer_of(*parts)(values)
    is_own = layer_of is l2qp.Parametric
    (found,) = layer_of(*parts)(values, allow_failure=True) if is_own else layer_of(*parts, allow_failure=True)(values)
    found.square().sum().backward()
    np.testing.assert_allclose([found.detach(), values.grad], [[0.5, np.nan, 0.25], [1, 0, 0.5]])


def test_types_and_devices_are_kept_and_values_may_be_overwritten():
    layer = l2qp.Parametric(*regulator())
    first, limit = tensors([[1, 2], [0.1, 0]], 0.5, dtype=torch.float32)
    (u,) = layer(moved := first + 0, TURN, limit)
    with torch.no_grad():
        moved.zero_()
    right = torch.autograd.grad(layer(first.double(), TURN, limit.double())[0].sum(), first)[0]
    assert u.dtype == torch.float32 and torch.allclose(torch.autograd.grad(u.sum(), first)[0], right, atol=1e-5)
    assert pickle.loads(pickle.dumps(layer))([1, 2], TURN, 0.5)[0].dtype == torch.float64
    with pretend_device():
        assert layer(first.to(DEVICE), TURN, 0.5)[0].device == DEVICE


def test_nothing_is_stored_without_gradients_or_after_them():
    layer, (first,) = l2qp.Parametric(*regulator()), tensors([[1, 2], [0.1, 0]])
    layer(first, TURN, 0.5)[0].sum().backward()
    with torch.no_grad():
        (u,) = layer(first, TURN, 0.5)
    gc.collect()
    assert u.grad_fn is None and not any(type(one) is Batch for one in gc.get_objects())


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_batch_sums_the_gradients_of_what_is_shared(threads, monkeypatch):
    monkeypatch.setattr("l2qp.parametric.batches.CHUNK_ENTRIES", 9000)
    layer, states = l2qp.Parametric(*regulator(), threads=threads), np.random.default_rng(0).normal(size=(300, 2))
    shared, own = tensors(states, TURN, 0.5), tensors(states, [TURN] * 300, [0.5] * 300)
    for inputs in (shared, own):
        layer(*inputs)[0].square().sum().backward()
    assert torch.allclose(shared[1].grad, own[1].grad.sum(0)) and torch.allclose(shared[2].grad, own[2].grad.sum())


def test_qplayer_differentiates_through_cones():
    A = np.vstack([np.zeros(2), np.eye(2), np.zeros(2), [[1, -1]]])
    inputs = tensors([[2, 0.3], [0.3, 1]], [-3, -2], A, [-1, 0.1, 0, -5, 0])
    layer = l2qp.QPLayer(duals=True, eps_abs=1e-12, eps_rel=1e-12)
    assert layer(*inputs, cones=[3, 2])[1][0] > 0.1
    assert gradcheck(lambda *values: layer(*values, cones=[3, 2]), inputs, eps=1e-3, atol=2e-4)


def test_the_plug_in_says_what_it_cannot_take():
    x, a = cp.Variable(), cp.Parameter()
    with pytest.raises(l2qp.ProblemError, match="second-order"):
        plugged_in(cp.Problem(cp.Minimize(cp.exp(x) - a * x)), [a], [x])
    layer = plugged_in(cp.Problem(cp.Minimize(cp.square(x) - a * x)), [a], [x])
    assert layer(*tensors(3.0))[0].item() == pytest.approx(1.5)
    with pytest.raises(l2qp.ProblemError, match=r"member 1: .* linear cost holds NaN"):
        layer(*tensors([1, np.nan]))


def test_the_plug_in_serves_jax():
    jax, layers = pytest.importorskip("jax"), pytest.importorskip("cvxpylayers.jax")
    from l2qp_cvxpylayers import Solver

    layer, inputs = layers.CvxpyLayer(*regulator(), solver=Solver()), tensors([[1, 2], [0.1, 0]], TURN, 0.5)
    for given_ in (inputs, [inputs[0][0], *inputs[1:]]):
        right = torch.autograd.grad(l2qp.Parametric(*regulator())(*given_)[0].sum(), given_)
        found = jax.grad(lambda *values: layer(*values)[0].sum(), (0, 1, 2))(
            *(jax.numpy.array(one.detach()) for one in given_)
        )
        for mine, other in zip(found, right, strict=True):
            np.testing.assert_allclose(mine, other, atol=1e-4)
