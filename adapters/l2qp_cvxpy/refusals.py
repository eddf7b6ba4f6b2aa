"""Why a problem is refused, in terms of the user's own expressions, and which solver takes it."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.constraints import PSD, ExpCone, OpRelEntrConeQuad, PowCone3D, PowConeND

LONGEST = 100  # Characters of an expression.
KINDS = {
    ExpCone: "exponential cones",
    PSD: "semidefinite cones",
    OpRelEntrConeQuad: "semidefinite cones",
    PowCone3D: "power cones",
    PowConeND: "power cones",
}
TAKEN = "l2qp takes linear constraints and second-order cones, with continuous variables"


def _parts(node: Any) -> Iterator[Any]:
    """The innermost first."""
    for argument in node.args:
        yield from _parts(argument)
    yield node


def _shown(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= LONGEST else f"{text[: LONGEST // 2]} ... {text[-LONGEST // 2 :]}"


def _needed_by(part: Any) -> str | None:
    """The kind of cone that this variable, atom or constraint needs by itself, if it is one that is refused."""
    if isinstance(part, cp.Variable):
        return KINDS[PSD] if part.attributes["PSD"] or part.attributes["NSD"] else None
    if isinstance(part, cp.Constraint):
        return KINDS.get(type(part))
    lists = {"EXP_ATOMS": ExpCone, "PSD_ATOMS": PSD, "POWCONE_ATOMS": PowCone3D, "POWCONE_ND_ATOMS": PowConeND}
    kinds = (KINDS[cone] for name, cone in lists.items() if type(part) in getattr(cp.atoms, name, ()))
    return next(kinds, None) if part.variables() else None


def reason(problem_form: Any) -> str:
    """The problem itself has a private name. Without it, the reason names no expression."""
    problem = getattr(problem_form, "_problem", None)
    roots = [problem.objective.expr, *problem.constraints] if problem else []
    if problem_form.is_mixed_integer():
        whole = [x for root in roots for x in root.variables() if x.attributes["integer"] or x.attributes["boolean"]]
        sets = [root for root in roots if isinstance(root, cp.constraints.FiniteSet)]
        cause = (
            f"the variable {whole[0].name()} is" if whole else f"{_shown(sets[0])} is" if sets else "some variables are"
        )
        return f"{TAKEN}, but {cause} integer. Use a mixed-integer solver: HIGHS for a linear program, or else SCIP"
    found = ((part, kind) for root in roots for part in _parts(root) if (kind := _needed_by(part)))
    others = sorted({KINDS[cone] for cone in problem_form.cones() if cone in KINDS}) or ["other cones"]
    part, kind = next(found, ("this problem", " and ".join(others)))
    return f"{TAKEN}, but {_shown(part)} needs {kind}. Use solver=cp.CLARABEL, or cp.SCS"
