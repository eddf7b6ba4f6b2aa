import copy
import pickle

import numpy as np
import osqp as original
import pytest
import scipy.sparse as sp
from hypothesis import example, given

import l2qp
import l2qp_osqp as osqp
from tests.reference import seeds

ERRORS = osqp.SolverError


def support(y, l, u):
    return u[y > 0] @ y[y > 0] + l[y < 0] @ y[y < 0]


def assert_certified(results, P, q, A, l, u):
    """By OSQP's definitions. P may be its upper triangle."""
    P, info = sp.triu(P) + sp.triu(P, 1).T, results.info
    if info.status == "primal infeasible":
        v = results.prim_inf_cert
        assert np.abs(A.T @ v).max() < 1e-8 and support(v, l, u) < 0 and np.isnan(results.x).all()
    elif info.status == "dual infeasible":
        s = results.dual_inf_cert
        assert np.abs(P @ s).max() < 1e-8 and q @ s < 0 and info.obj_val == -1e30
        assert ((A @ s)[u < np.inf] < 1e-8).all() and ((A @ s)[l > -np.inf] > -1e-8).all()
    else:
        x, y = results.x, results.y
        assert (
            (info.status, info.status_val) == ("solved", 1) and (l - 1e-6 <= A @ x).all() and (A @ x <= u + 1e-6).all()
        )
        assert np.abs(P @ x + q + A.T @ y).max() == pytest.approx(info.dual_res, abs=1e-9) and info.dual_res < 1e-5
        assert x @ P @ x / 2 + q @ x == pytest.approx(info.obj_val)
        assert x @ P @ x + q @ x + support(y, l, u) == pytest.approx(0, abs=1e-5 * (1 + abs(info.obj_val)))


def random_sides(rng, middle):
    """Rows of every kind: equalities, ranges, one-sided and free."""
    widths = rng.choice([0, 1, np.inf], (2, len(middle)), p=[0.35, 0.35, 0.3])
    return middle - widths[0], middle + widths[1]


@example(268)  # Dependent constraints are active, and their multipliers once cancelled at 1e12.
@given(seeds)
def test_every_update_gives_a_certified_answer(seed):
    """Rows change their kind, entries vanish and come back, and several rows bound one variable."""
    rng, n = np.random.default_rng(seed), 6
    singles = sp.csc_matrix((rng.normal(size=8), (np.arange(8), rng.integers(n, size=8))), shape=(8, n))
    A = sp.vstack([sp.random(5, n, 0.5, random_state=rng), singles], format="csc")
    root, q = rng.normal(size=(rng.choice([2, n]), n)), rng.normal(size=n)
    P, (l, u), solver = sp.triu(root.T @ root, format="csc"), random_sides(rng, A @ q), osqp.OSQP()
    solver.setup(P, q, A, l, u, eps_abs=1e-6, eps_rel=1e-6)
    for change in rng.choice(["q", "sides", "l", "P", "A", "infeasible", "start"], 6):
        assert_certified(results := solver.solve(), P, q, A, l, u)
        if change == "q":
            solver.update(q=(q := rng.normal(size=n)))
        elif change == "l":
            solver.update(l=(l := l - rng.choice([0, 1, np.inf], 13)))
        elif change == "P":
            P = 1.5 * P
            solver.update(Px=P.data, Px_idx=np.array([]))
        elif change == "A":
            places = rng.permutation(A.nnz)[:5]
            A.data[places] = rng.normal(size=5) * (rng.random(5) < 0.6)
            solver.update(Ax=A.data[places], Ax_idx=places)
        elif change == "start":
            solver.warm_start(x=rng.normal(size=n), y=results.y)
        else:
            l, u = random_sides(rng, A @ rng.normal(size=n) + (change == "infeasible") * rng.normal(size=13))
            solver.update(l=l, u=u)


def small(module=osqp, **settings):
    P, A, solver = sp.csc_matrix([[3.0, 1], [1, 2]]), sp.csc_matrix([[1.0, 1], [1, -1], [0, 2]]), module.OSQP()
    solver.setup(P, np.array([-1.0, -4]), A, np.array([1, -0.5, -1e30]), np.array([1, np.inf, 3]), **settings)
    return solver


def test_opening_and_closing_an_equality_agrees_with_osqp():
    mine, theirs = small(), small(original, eps_abs=1e-10, eps_rel=1e-10, verbose=False)
    for l, u in ((1, 1), (1, 9), (1, 1), (-np.inf, 0.5), (3, 3)):
        for solver in (mine, theirs):
            solver.update(l=np.array([l, -0.5, -np.inf]), u=np.array([u, np.inf, 3]))
        one, other = mine.solve(), theirs.solve(raise_error=True)
        np.testing.assert_allclose(np.r_[one.x, one.y], np.r_[other.x, other.y], atol=1e-7)
    assert {name for name in (*vars(other), *vars(other.info)) if name[0] != "_"} <= {*vars(one), *vars(one.info)}


def test_its_numbers_and_settings_are_osqps():
    for name in ("SolverStatus", "SolverError"):
        assert getattr(osqp, name).__members__ == getattr(original, name).__members__
    settings = small(original, verbose=False).settings
    carried = {name: getattr(settings, name) for name in dir(settings) if name[0] != "_"}
    solver = small(**carried | {"max_iter": 1, "polish": True, "warm_start": False, "linsys_solver": "qdldl"})
    results = [solver.solve(raise_error=True) for _ in range(2)]
    assert results[0].x == pytest.approx([0.25, 0.75]) and (
        solver.settings.max_iter,
        results[0].info.status_polish,
    ) == (1, 1)
    assert [each.l2qp.start for each in results] == ["cold", "cold"]


def test_it_learns_through_ignored_settings_and_copies():
    solver = small(time_limit=0)
    solver.solve()
    solver.update_settings(rho=3.0, max_iter=5)
    assert solver.solve().l2qp.start == "previous"
    assert pickle.loads(pickle.dumps(solver)).solve().x == pytest.approx([0.25, 0.75])
    solver.update_settings(time_limit=1e-9)
    solver.update(q=[5, -3])
    assert solver.solve().info.status == "run time limit reached"


@pytest.mark.parametrize(
    ("call", "code", "message"),
    [
        (lambda s: s.update(q=[5, 5], l=[2, 0, 0]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "l exceeds u at index 0"),
        (lambda s: s.update(l=[0, 0, 0], q=[np.nan, 0]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "q holds NaN"),
        (lambda s: s.update(Px=[1, 0, 0, 1]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "Px has 4 entries, but 3"),
        (lambda s: s.update(Ax=[1], Ax_idx=[5]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "Ax_idx must hold"),
        (lambda s: s.update(q=[5, 5], Px=[1, 5, 1]), ERRORS.OSQP_NONCVX_ERROR, "not convex"),
        (lambda s: s.warm_start(y=[1]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "y has 1"),
        (lambda s: s.setup(sp.eye(3), [1, 1]), ERRORS.OSQP_DATA_VALIDATION_ERROR, "P has shape"),
        (lambda s: s.update_settings(eps_abs=-1), ERRORS.OSQP_SETTINGS_VALIDATION_ERROR, "eps_abs"),
        (lambda s: s.codegen("folder"), ERRORS.OSQP_FUNC_NOT_IMPLEMENTED, "cannot generate code"),
        (lambda s: osqp.OSQP().solve(), ERRORS.OSQP_WORKSPACE_NOT_INIT_ERROR, "call setup"),
    ],
)
def test_a_refusal_has_osqps_code_names_its_cause_and_changes_nothing(call, code, message):
    with pytest.raises(osqp.OSQPException, match=message) as caught:
        call(solver := small())
    assert caught.value == code and solver.solve().x == pytest.approx([0.25, 0.75])


def test_raise_error_and_the_callers_arrays():
    A = sp.csc_matrix(([1.0, 1], [1, 0], [0, 2]), shape=(2, 1))
    (solver := osqp.OSQP()).setup(None, np.ones(1), A, np.array([1.0, -5]), np.array([2.0, -4]))
    with pytest.raises(osqp.OSQPException, match="primal infeasible") as caught:
        solver.solve(raise_error=True)
    solver.update(Ax=[1, -4])
    assert caught.value == osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE and solver.solve().x == pytest.approx([1])
    assert (list(A.indices), list(A.data)) == ([1, 0], [1, 1])


def test_a_model_is_trained_on_it_and_used_by_it(small_family):
    def set_up(qp, **settings):
        sides = np.r_[qp.b, qp.l], np.r_[np.where(qp.I_y, np.inf, qp.b), qp.u]
        (solver := osqp.OSQP()).setup(qp.Q, qp.c, sp.vstack([qp.A, sp.eye(qp.n)]), *sides, **settings)
        return solver

    qp, model = small_family[125], l2qp.train(map(set_up, small_family[:20]), steps=2)
    results = set_up(qp, model=model).solve()
    assert results.l2qp.start == "model" and results.info.obj_val == pytest.approx(l2qp.solve(qp).objective)
    assert l2qp.as_qp(set_up(qp)).m == qp.m


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda solver: solver.update(q=[1]), "'c'"),
        (lambda solver: solver.update(Px=[1]), "'Q'"),
        (lambda solver: solver.update(Ax=[1]), "'A'"),
        (lambda solver: solver.solve(x=[1]), "'x0'"),
        (lambda solver: l2qp.QP(P=[[1]], q=[1]), "'Q'.*l2qp_osqp"),
        (lambda solver: small().update(c=[1, 1]), "Ax, Ax_idx"),
    ],
)
def test_another_solvers_argument_is_answered_with_the_right_one(call, advice):
    with pytest.raises(l2qp.OptionError, match=advice):
        call(l2qp.Solver(l2qp.QP([[1]], [1])))


def squeezed(gap, **settings):
    """Limits on single variables, x₁ ≥ gap and x₂ ≤ 0, meet the row x₁ ≤ x₂."""
    A, solver = sp.csc_matrix([[1.0, 0, 0], [0, 1, 0], [1, -1, 0]]), osqp.OSQP()
    solver.setup(sp.eye(3), np.array([0, 0, -1.0]), A, [gap, -np.inf, -np.inf], [np.inf, 0, 0], **settings)
    return solver


@pytest.mark.parametrize("polishing", [False, True])
@pytest.mark.parametrize(
    ("gap", "settings", "status"),
    [
        (1.6e-3, {}, "solved"),
        (4e-3, {}, "primal infeasible"),
        (1.6e-3, {"eps_abs": 1e-5}, "primal infeasible"),
        (2e-2, {"eps_abs": 1e-2, "eps_rel": 0}, "solved"),
    ],
)
def test_rows_that_hold_to_the_programs_tolerance_are_solved(gap, settings, status, polishing):
    results = squeezed(gap, polishing=polishing, **settings).solve()
    assert results.info.status == status and np.isnan(results.x).all() == (status != "solved")
    if status == "solved":
        assert results.x == pytest.approx([2 * gap / 3, gap / 3, 1], abs=1e-6 if not settings else 1e-2)
        assert results.info.obj_val == pytest.approx(-0.5, abs=1e-3) and results.info.dual_res < 1e-6


@given(seeds)
def test_polishing_never_loses_a_solution(seed):
    rng, statuses = np.random.default_rng(seed), []
    A = rng.normal(size=(6, 3)) * 10.0 ** rng.integers(-1, 3, (6, 1))
    sides = A @ rng.normal(size=3) + 10.0 ** rng.uniform(-5, -1) * rng.normal(size=6)
    for polishing in (False, True):
        (solver := osqp.OSQP()).setup(np.eye(3), None, A, sides, sides, eps_abs=1e-3, eps_rel=1e-3, polish=polishing)
        statuses.append(solver.solve().info.status)
    assert statuses != ["solved", "primal infeasible"]


def test_the_nearest_point_comes_with_the_certificate():
    results = squeezed(3.0, nearest=True).solve()
    assert results.info.status == "primal infeasible" and results.x == pytest.approx([2, 1, 1])
    assert results.prim_inf_cert == pytest.approx([-1, 1, 1])


def test_soft_rows_follow_updates_of_sides_and_prices():
    solver = squeezed(3.0, soft=[10, np.inf, np.inf])
    assert (results := solver.solve()).x == pytest.approx([0, 0, 1]) and results.info.obj_val == pytest.approx(29.5)
    assert results.y[0] == pytest.approx(-10)
    solver.update(l=[-9, 5, 0], u=[2, 5, 0])  # The soft row now has an upper side too.
    assert solver.solve().info.obj_val == pytest.approx(25 - 0.5 + 30)
    solver.settings.soft = (0, [np.inf, 2, np.inf])
    assert solver.solve().x == pytest.approx([2, 2, 1])
    with pytest.raises(osqp.OSQPException, match="2 values"):
        solver.update_settings(soft=[1, 2])
    solver.update_settings(soft=None)
    assert solver.solve().info.status == "primal infeasible"


def test_new_limits_and_tolerances_keep_what_was_learned():
    (solver := small()).solve()
    solver.update_settings(time_limit=5.0, eps_abs=1e-8)
    assert ((result := solver.solve().l2qp).start, result.factorizations) == ("previous", 0)


def test_assignments_to_the_settings_take_effect():
    solver = small()
    solver.settings.time_limit = 1e-9
    assert solver.settings.time_limit == 1e-9 and solver.solve().info.status == "run time limit reached"
    copied = copy.deepcopy(solver.settings)
    copied.time_limit = 0
    assert solver.settings.time_limit == 1e-9
    solver.settings, solver.settings.polish = copied, True
    assert solver.solve().info.status_polish == solver.settings.polish == 1
    with pytest.raises(l2qp.OptionError, match="eps_abs"):
        solver.settings.eps_ab = 1


def test_programs_for_version_0_6():
    value = (solver := squeezed(3.0)).solve().info.status_val
    assert value == -3 and value in (-3, -4) and value == solver.constant("OSQP_PRIMAL_INFEASIBLE") == 3
    assert value != 1 and value != -4 and (value != -3) is False and small().solve().info.status_val not in (-1, -3)
    assert solver.version() == osqp.version() == osqp.__version__


def test_sides_that_cross_by_a_rounding_are_an_equality():
    (solver := small()).update(l=[0.1 + 0.2, -9, -9], u=[0.3, 9, 9])
    assert solver.solve().x.sum() == pytest.approx(0.3)
    with pytest.raises(osqp.OSQPException, match=r"0\.300000001 > 0\.3\."):
        solver.update(l=[0.300000001, -9, -9])


@given(seeds)
def test_a_state_just_beyond_its_limit_is_never_given_up(seed):
    """The limit's multiplier is large, so a violation within the tolerance can be worth more than that."""
    rng, horizon = np.random.default_rng(seed), 8
    rows = sp.hstack([sp.eye(horizon) - 1.1 * sp.eye(horizon, k=-1), sp.eye(horizon, k=-1)])
    limits, P = np.r_[np.zeros(horizon), np.ones(horizon), np.full(horizon, 9)], sp.eye(2 * horizon)
    l, u, solver = -limits, limits.copy(), osqp.OSQP()
    l[0] = u[0] = 1 + 10.0 ** rng.uniform(-9, -5)
    solver.setup(P, np.eye(2 * horizon)[0] * 100 - np.eye(2 * horizon)[1] * 100, sp.vstack([rows, P]), l, u)
    results = solver.solve()
    assert results.info.status == "solved" and results.x[0] == pytest.approx(1, abs=1e-5)
    assert results.l2qp.status in ("optimal", "infeasible")


def test_it_has_every_constant_and_attribute_of_osqp():
    import osqp

    import l2qp_osqp

    for name in (name for name in dir(osqp.ext_builtin) if name.startswith("OSQP_") and "CAPABILITY" not in name):
        assert name == "OSQP_USE_LONG" or l2qp_osqp.constant(name) == pytest.approx(osqp.constant(name), nan_ok=True)
    assert [name for name in dir(osqp.OSQP) if name[0] != "_" and not hasattr(l2qp_osqp.OSQP, name)] == ["raises_error"]
    solver = l2qp_osqp.OSQP()
    solver.setup(sp.eye(1, format="csc"), np.ones(1), cg_preconditioner=None, linsys_solver=2)
    assert (solver.cg_preconditioner, solver.settings.cg_precond, solver.solver_type) == (None, 0, "indirect")
    solver.update(P=None, A=None, q=np.array([2.0]))
    assert solver.solve().x == pytest.approx([-2])
    with pytest.raises(l2qp.OptionError, match="P"):
        solver.update(P=sp.eye(1))
