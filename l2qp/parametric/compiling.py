"""From a cvxpy problem to plain arrays: its family, and the places of its Parameters, Variables and duals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError
from l2qp.hosts.cvxpy_internals import Compiled, has_wrap, is_compact, nonzero_places
from l2qp.hosts.leaves import Leaf, Parameters, Picks
from l2qp.hosts.parametric import Family
from l2qp.parametric.answer import picks_of

LONGEST = 200  # Characters of an expression.


class Compilation(NamedTuple):
    family: Family
    is_convex: bool  # For all values that pass their checks.
    parameters: Parameters
    variables: list[Picks]  # From x, followed by the multipliers of cvxpy's rows.
    wants_duals: bool  # Whether any of those are among them.
    duals: dict[int, Picks | list[Picks]]  # By the id of the constraint. A cone has one for its heads and its tails.


def _listed(given: Any, own: list[Any], kind: str) -> list[Any]:
    if given is None:
        return own
    if not isinstance(given, list | tuple):
        raise ProblemError(f"{kind.lower()}s must be a list of the problem's {kind}s, not a {type(given).__name__}")
    known = set(map(id, own))
    if strays := [leaf for leaf in given if id(leaf) not in known]:
        raise ProblemError(f"{str(strays[0])[:LONGEST]} is not a {kind} of this problem")
    return list(given)


def _parts(node: Any) -> Iterator[Any]:
    """The innermost first."""
    for argument in node.args:
        yield from _parts(argument)
    yield node


def _not_dpp(problem: cp.Problem) -> ProblemError:
    """A quad_form of a Parameter is taken in the objective, so anything else is blamed first."""
    parts = [part for root in (*problem.constraints, problem.objective) for part in _parts(root)]
    faults = [part for part in parts if not part.is_dcp(dpp=True) and all(one.is_dcp(dpp=True) for one in part.args)]
    part = min(faults, key=lambda part: isinstance(part, cp.atoms.QuadForm), default=problem.objective)
    return ProblemError(
        f"the problem is not DPP, as {' '.join(str(part).split())[:LONGEST]} is not affine in its Parameters. "
        "Give a product or a function of Parameters a Parameter of its own, and its product with x a Variable"
    )


def _leaves(parameters: list[cp.Parameter]) -> list[Leaf]:
    leaves: list[Leaf] = []
    for parameter in parameters:
        attributes: dict[str, Any] = {
            name: value for name, value in parameter.attributes.items() if value is not None and value is not False
        }
        nonzeros = nonzero_places(parameter) if is_compact(parameter) else None
        attributes.pop("sparsity", None)
        if bounds := attributes.pop("bounds", None):
            sides = [
                np.broadcast_to(side, parameter.shape)[nonzeros or ...].ravel()
                for side in bounds
                if np.asarray(side).dtype.kind in "fiu"
            ]
            attributes |= {"bounds": sides} if len(sides) == 2 else {}
        size, first = len(nonzeros[0]) if nonzeros else parameter.size, leaves[-1].end if leaves else 0
        leaves.append(Leaf(parameter.name(), parameter.shape, first, size, attributes, nonzeros))
    return leaves


def may_be_infinite(family: Family) -> np.ndarray:
    """The entries of θ that are only in the sides of linear rows."""
    others = family.Q.entries, family.c, family.A.entries, family.b[family.b.shape[0] - family.cones[-1] :]
    return np.bincount(np.concatenate([part.indices for part in others]), minlength=family.c.shape[1]) == 0


def _duals(compiled: Compiled, rows: int) -> dict[int, Picks | list[Picks]]:
    """Only those that are entries of the rows' multipliers, as a second look with other numbers shows."""
    other = np.sqrt(np.arange(2.0, rows + 2))
    found, expected = dict[int, Picks | list[Picks]](), compiled.duals(other)
    for key, numbers in compiled.duals(np.arange(1.0, rows + 1)).items():
        pairs = zip(numbers, expected[key], strict=True) if isinstance(numbers, list) else [(numbers, expected[key])]
        picks = [(Picks.of(part), right) for part, right in pairs if part is not None]
        if picks and all(
            one.places.max(initial=0) < rows and np.allclose(one.take(other), right) for one, right in picks
        ):
            found[key] = [one for one, _ in picks] if isinstance(numbers, list) else picks[0][0]
    return found


def compile_problem(problem: Any, parameters: Any, variables: Any) -> Compilation:
    if not isinstance(problem, cp.Problem):
        raise ProblemError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    parameters = _listed(parameters, problem.parameters(), "Parameter")
    owners = {id(dual): (rule, k) for rule in problem.constraints for k, dual in enumerate(rule.dual_variables)}
    dual_variables = [rule.dual_variables[k] for rule, k in owners.values()] if variables is not None else []
    variables = _listed(variables, problem.variables() + dual_variables, "Variable")
    for parameter in problem.parameters():
        if (count := sum(parameter is one for one in parameters)) != 1:
            raise ProblemError(f"parameters must list the Parameter {parameter.name()} once, and not {count} times")
    if not problem.variables():
        raise ProblemError("the cvxpy problem has no variables")
    try:
        compiled = Compiled(problem)
    except cp.error.DPPError:
        raise _not_dpp(problem) from None
    except (cp.SolverError, cp.DCPError, cp.error.ParameterError, ValueError) as error:
        raise ProblemError(f"cvxpy cannot write this problem for l2qp: {error}") from error
    leaves = _leaves(parameters)
    count = (leaves[-1].end if leaves else 0) + 1
    sources = np.append(
        compiled.sources({one: leaf.numbers() for one, leaf in zip(parameters, leaves, strict=True)}), count
    )
    change = sp.csr_array((np.ones(len(sources)), sources - 1, np.arange(len(sources) + 1)), (len(sources), count))
    family = compiled.family.in_terms_of(change)._replace(maximize=isinstance(problem.objective, cp.Maximize))
    numbers, is_wrapped = compiled.variables(), has_wrap(problem)
    duals, picks = _duals(compiled, len(family.I_y)), list[Picks]()
    for one in variables:
        if id(one) in owners:
            rule, k = owners[id(one)]
            found = picks_of(duals, rule)
            picks.append((found[k] if isinstance(found, list) else found).moved(family.A.shape[1]))
        else:
            picks.append(Picks.of(numbers.get(one.id, np.zeros(one.shape))))
    wants_duals = not owners.keys().isdisjoint(map(id, variables))
    return Compilation(family, not is_wrapped, Parameters(leaves, may_be_infinite(family)), picks, wants_duals, duals)
