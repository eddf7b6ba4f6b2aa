import numpy as np
import pytest

import l2qp
from l2qp import families
from l2qp.learn.pattern import majority
from tests.reference import assert_optimal, osqp_solution, planted, prepared

SMALL = {
    "syn": lambda **options: families.syn((40, 30, 0.3, 0.8), **options),
    "perturbed": lambda **options: families.perturbed(planted(0)[0], **options),
    "mpc": lambda **options: families.mpc(4, 2, 8, **options),
    "portfolio": lambda **options: families.portfolio(50, 4, **options),
    "svm": lambda **options: families.svm(60, 10, **options),
    "lasso": lambda **options: families.lasso(60, 15, **options),
}


def numbers(qp):
    return np.concatenate([qp.Q.data, qp.c, qp.A.data, qp.b]).tolist()


@pytest.mark.parametrize("name", SMALL)
def test_members_depend_on_seed_and_index_alone(name):
    make = SMALL[name]
    assert numbers(make(count=5)[3]) == numbers(make(count=10**12)[2:][1]) == numbers(make(count=4)[-1])
    assert numbers(make()[3]) not in (numbers(make()[2]), numbers(make(seed=1)[3]))
    assert len(list(make(count=3))) == 3


@pytest.mark.parametrize("name", SMALL)
def test_members_have_solutions_and_all_but_syn_share_a_pattern(name):
    family = SMALL[name](count=4)
    result = l2qp.solve(family[0])
    assert_optimal(family[0], result)
    assert result.objective == pytest.approx(osqp_solution(family[0])[2], rel=1e-5)
    assert len(majority([prepared(qp) for qp in family])) == (0 if name == "syn" else 4)


def test_syn_small_follows_its_definition():
    qp = families.syn("small")[0]
    assert (qp.n, qp.m, qp.Q.nnz) == (1000, 1000, 1000) and (qp.l == 0).all() and (qp.u == 1).all()
    np.testing.assert_allclose([qp.A.nnz / 1e6, qp.A.data.mean(), qp.A.data.std()], [0.3, 2, 1], rtol=0.01)
    np.testing.assert_allclose([qp.c.mean(), qp.Q.data.mean(), qp.Q.data.min()], [3, 4, 0.1], rtol=0.05)
    np.testing.assert_allclose(qp.b, 0.8 * qp.A.sum(1))


def test_a_perturbation_stays_within_gamma_and_convex():
    base = planted(0, rank=3)[0]
    member = families.perturbed(base, 0.2)[0]
    for ratio in (member.c / base.c, member.Q.diagonal() / base.Q.diagonal()):
        assert 0.05 < np.abs(ratio - 1).max() <= 0.2
    assert np.linalg.eigvalsh(member.Q.toarray())[0] > -1e-12 and (member.b == base.b).all()
    assert (families.perturbed(base, vary_b=True)[0].b != base.b).any()


def test_bad_sizes_are_named():
    for make, message in [
        (lambda: families.syn("tiny"), "size must be one of"),
        (lambda: families.mpc(states=0), "states must be"),
        (lambda: families.perturbed(planted(0)[0], 1.5), "gamma must be below 1"),
    ]:
        with pytest.raises(l2qp.OptionError, match=message):
            make()
