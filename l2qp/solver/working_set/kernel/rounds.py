"""The working-set method as one kernel: rounds of a step, a look at all constraints, and the stopping test.

A round solves for a correction from the true residuals. It is therefore also a step of iterative refinement and of the
proximal-point method, and no error in the factors or the Schur complement reaches the answer.
"""

import numpy as np

from l2qp.jit import Vector, denormals, helper, lean_kernel, subroutine, unchecked
from l2qp.linalg.sparse import fill, largest_entry
from l2qp.optimality.lengths import RESOLUTION, ROUNDING_SHARE, is_adrift, rounding_length
from l2qp.optimality.measure import fill_bound_multipliers, residuals_of
from l2qp.optimality.residuals import Residuals, excess, relative
from l2qp.optimality.stopping import Tolerance, at_resolution, is_refined, kkt_excess
from l2qp.problem.data import Data
from l2qp.solver.settings import Limits
from l2qp.solver.working_set.kernel import infeasibility, kkt, point, schur
from l2qp.solver.working_set.kernel.workspace import NO_SLOT, Ending, Workspace

NEARLY_EXACT = 1e-9  # The tolerance of an answer that is refined.
EXACT_ABSOLUTE, EXACT_RELATIVE, EXACT_ROUNDS = 1e-10, 1e-13, 3  # For its residuals, if so many rounds can meet them.
SLOW_REFINEMENTS = 4  # Beyond these, the base is taken to be too ill-conditioned, or too far from the working set.
MAX_REFINEMENTS = 8
STALLED = 0.1  # A round of refinement that does not cut the error to this share has met the rounding.
GROWTH = 10.0  # Of x in one solve, beyond which the data must account for its size.
LEAST_BATCH = 8  # The worst violations become candidates first, as they often cure the rest: at least so many.
BLOCK_FALL = 0.8  # All violated constraints change at once for as long as their number falls by this factor.


@subroutine
def _adopt_working_set(data: Data, w: Workspace, most_work: int) -> Ending:
    """Make the Schur complement fit a working set that may have been set from outside."""
    missing = 0
    for k in range(len(w.working_set)):
        missing += kkt.differs_from_base(w, k) & (w.slot[k] == NO_SLOT)
    w.state.wanted_size = w.state.candidates + missing
    if w.state.wanted_size > len(w.schur.candidates):
        return Ending.NEEDS_CAPACITY
    for k in range(len(w.working_set) if missing else 0):
        if kkt.differs_from_base(w, k) and w.slot[k] == NO_SLOT:
            if w.outcome.work >= most_work:
                return Ending.PAUSED
            schur.add_candidate(data, w, k)
    return Ending.GO_ON if schur.follow_working_set(w, most_work) else Ending.PAUSED


@subroutine
def _take_block_step(w: Workspace, n: int, violated: int) -> None:
    """Change all violated constraints at once, which leaves the base to be factored again."""
    for k in range(len(w.working_set)):
        if w.violations[k]:
            value, _ = point.value_and_multiplier(w, n, k)
            w.working_set[k] = 0 if w.working_set[k] else 1 if value < w.low[k] else -1
    w.state.is_factored = False
    w.outcome.fewest_violations = violated
    w.outcome.changes += 1


@subroutine
def _is_block_step_cheaper(w: Workspace, n: int, violated: int) -> bool:
    """Only while there are no candidates to lose, and the steps converge. At a vertex they do not, nor beyond one."""
    size, active = w.state.unknowns, 0
    if w.state.candidates or violated > BLOCK_FALL * w.outcome.fewest_violations:
        return False
    for k in range(len(w.working_set)):
        active += (w.working_set[k] != 0) != (w.violations[k] != 0.0)
    if active > n:
        return False
    factor_work = kkt.dense_work(size) if size <= len(w.dense) else 100 * kkt.sparse_work(w)
    return violated * (kkt.response_work(w) + violated * violated) > factor_work


@subroutine
def _add_worst_violations(data: Data, w: Workspace, violated: int, worst: float, most_work: int) -> Ending:
    batch = min(violated, max(LEAST_BATCH, w.state.candidates // 2))
    w.state.wanted_size = w.state.candidates + batch
    if w.state.wanted_size > len(w.schur.candidates):
        return Ending.NEEDS_CAPACITY
    count, level = 0, worst
    while count < batch:
        level = level / 2 if batch < violated else 0.0
        for k in range(len(w.violations)):
            if w.violations[k] > level and count < batch:
                w.schur.queue[count] = k
                w.violations[k] = 0.0
                count += 1
    for place in range(count):
        if place and w.outcome.work >= most_work:
            break
        schur.add_candidate(data, w, w.schur.queue[place])
    return Ending.GO_ON


@subroutine
def _load(data: Data, w: Workspace, eps: Tolerance, y: Vector) -> Ending:
    state = w.state
    if state.has_new_Q or state.has_new_A:
        if state.has_new_A:
            kkt.pair_rows(data, w)
        if not kkt.measure_units(data, w):
            return Ending.SINGULAR
        state.has_new_Q = state.has_new_A = state.has_image = state.is_factored = False
    ending = Ending.GO_ON if point.load_ranges(data, w) else infeasibility.uncross_ranges(data, w, eps, y)
    if ending != Ending.GO_ON:
        return ending
    if not (w.is_definite or w.outcome.work):
        point.center_ties(data, w)
    point.fill_image(data, w)
    return Ending.GO_ON


@subroutine
def _factor(data: Data, w: Workspace) -> Ending:
    kkt.rebase(w, len(data.c))
    if w.state.unknowns > len(w.dense):
        return Ending.NEEDS_FACTORS
    return Ending.GO_ON if kkt.factor_dense(data, w) else Ending.SINGULAR


@subroutine
def _measure(data: Data, w: Workspace, x: Vector, y: Vector) -> Residuals:
    residuals = residuals_of(data, x, y, w.products, x[:0], x[:0])
    w.outcome.objective = residuals.primal_objective
    w.outcome.primal_residual, w.outcome.dual_residual, w.outcome.gap = relative(residuals)
    return residuals


@subroutine
def _judge(
    data: Data, w: Workspace, eps: Tolerance, refinements: int, least_error: float, x: Vector, y: Vector
) -> tuple[float, bool]:
    """By how many times the answer misses its tolerance, and whether it is final."""
    residuals = _measure(data, w, x, y)
    error = excess(residuals, eps.absolute, eps.relative)
    if error > 1:
        return error, False
    is_exact = True
    if is_refined(data) and not w.outcome.widenings:
        tight = Tolerance(min(eps.absolute, NEARLY_EXACT), min(eps.relative, NEARLY_EXACT), eps.row_precision, 0.0)
        is_exact = refinements >= EXACT_ROUNDS or excess(residuals, EXACT_ABSOLUTE, EXACT_RELATIVE) <= 1
    else:
        tight = eps
    error = kkt_excess(data, x, y, w.products, w.terms, tight)
    if error > max(1.0, STALLED * least_error):
        resolved = at_resolution(tight, RESOLUTION * rounding_length(data, eps.absolute))
        return error, kkt_excess(data, x, y, w.products, w.terms, resolved) <= 1
    return error, error <= 1 and is_exact


@helper
def _has_drifted(data: Data, w: Workspace, x: Vector, y: Vector) -> bool:
    """Only a slight proximal term holds a flat direction, so rounding can carry x far along it."""
    has_grown = not w.is_definite and largest_entry(x) > GROWTH * w.outcome.first_size
    return has_grown and is_adrift(data, x, y, w.products)


@subroutine
def _take_rounds(data: Data, w: Workspace, limits: Limits, most_work: int, x: Vector, y: Vector) -> Ending:
    n, eps, refinements, is_adopted, least_error = len(x), limits.tolerance, 0, False, np.inf
    resolution, may_forget = ROUNDING_SHARE[0] * eps.absolute, True
    ending = _load(data, w, eps, y)
    while ending == Ending.GO_ON:
        if not w.state.is_factored:
            ending = _factor(data, w)
        if ending == Ending.GO_ON and not is_adopted:
            ending = _adopt_working_set(data, w, most_work)
            is_adopted = True
        if ending == Ending.GO_ON:
            ending = point.step(data, w, resolution, limits.max_iter, most_work)
        if ending != Ending.GO_ON:
            break
        violated, worst = point.measure_violations(w, n, resolution)
        if not violated:
            point.write_answer(data, w, x, y)
            error, is_final = _judge(data, w, eps, refinements, least_error, x, y)
            if is_final and may_forget and w.outcome.changes and point.forget_cancelling_multipliers(data, w):
                may_forget, refinements, least_error = False, 0, np.inf
                continue
            if is_final:
                return Ending.FAILED if _has_drifted(data, w, x, y) else Ending.SOLVED
            refinements += 1 if error < least_error else 2
            least_error = min(least_error, error)
            ray = infeasibility.size_of_ray(w, n)
            if ray > 0.0:
                verdict = infeasibility.follow_ray(data, w, eps, ray, refinements > 1, y)
                if verdict == Ending.INFEASIBLE:
                    return verdict
                if verdict == Ending.GO_ON:
                    refinements, least_error = 0, np.inf
                    point.fill_image(data, w)
            if refinements > SLOW_REFINEMENTS and w.state.differing:
                w.state.is_factored = False
            if refinements > MAX_REFINEMENTS or not error < np.inf:
                return Ending.FAILED
        elif w.outcome.changes >= limits.max_iter or not worst < np.inf:
            return Ending.FAILED
        else:
            if _is_block_step_cheaper(w, n, violated):
                _take_block_step(w, n, violated)
            else:
                ending = _add_worst_violations(data, w, violated, worst, most_work)
            point.take_back_jump(data, w)
        if ending == Ending.GO_ON and w.outcome.work >= most_work:
            return Ending.PAUSED
    return ending


@subroutine
def _leave_contradiction(data: Data, w: Workspace, x: Vector) -> None:
    """Measure the point without its huge multipliers, and go back to the working set that the solve began with."""
    n = len(x)
    fill(w.point[n:], 0.0)
    w.state.has_image = False
    point.write_answer(data, w, x, w.point[n:])
    _measure(data, w, x, w.point[n:])
    for k in range(len(w.working_set)):
        w.working_set[k] = w.earlier_working_set[k]


@unchecked
@lean_kernel
def resume(data: Data, w: Workspace, limits: Limits, most_work: int, x: Vector, y: Vector, z: Vector) -> Ending:
    """Go on from the workspace's working set and point, until the work of the whole solve reaches `most_work`."""
    mode = denormals.flush()
    ending = _take_rounds(data, w, limits, most_work, x, y)
    w.outcome.is_infeasible = ending == Ending.INFEASIBLE
    if ending == Ending.INFEASIBLE:
        _leave_contradiction(data, w, x)
    if ending == Ending.INFEASIBLE or ending == Ending.SOLVED:
        fill_bound_multipliers(data, x, w.products, z)
    denormals.restore(mode)
    return ending


@unchecked
@lean_kernel
def solve(
    data: Data, w: Workspace, limits: Limits, block_steps: bool, most_work: int, x: Vector, y: Vector, z: Vector
) -> Ending:
    """Begin a solve. `block_steps` suit a working set that may be far from the solution's."""
    outcome = w.outcome
    outcome.changes = outcome.factorizations = outcome.work = outcome.pivot_work = outcome.widenings = 0
    for k in range(len(w.working_set)):
        w.earlier_working_set[k] = w.working_set[k]
    outcome.first_size = largest_entry(w.point[: len(x)])
    outcome.fewest_violations = 2 * len(w.working_set) if block_steps else 0
    return resume(data, w, limits, most_work, x, y, z)


@lean_kernel
def factor_base(data: Data, w: Workspace) -> Ending:
    """Factor the working set ahead of any solve, or ask for its factors."""
    ending = _load(data, w, Tolerance(0.0, 0.0, 0.0, 0.0), w.side)
    return _factor(data, w) if ending == Ending.GO_ON else ending


@lean_kernel
def add_candidate(data: Data, w: Workspace, k: int) -> None:
    """Ahead of any solve. There must be a free slot."""
    schur.add_candidate(data, w, k)


@lean_kernel
def candidate_work(w: Workspace) -> int:
    """To add one more."""
    return kkt.response_work(w)


@unchecked
@lean_kernel
def departure_work(w: Workspace) -> int:
    """To add and factor all constraints on which the working set differs from the base."""
    differing = missing = 0
    for k in range(len(w.working_set)):
        differs = kkt.differs_from_base(w, k)
        differing += differs
        missing += differs & (w.slot[k] == NO_SLOT)
    return missing * kkt.response_work(w) + differing**3 // 3
