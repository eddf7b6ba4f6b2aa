"""The values that a user has set on cvxpy's Variables, as entries of x."""

from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.cvx_attr2constr import lower_value

from l2qp.jit import Vector

Places = list[tuple[cp.Variable, slice]]

LEFT = "_left_by_l2qp"  # It is kept on the Variable, which several problems may share.


def places(problem: cp.Problem, chain: Chain, data: dict[str, Any]) -> Places:
    """Where each of the problem's real Variables is in x."""
    program, renamed, found = data[keys.PARAM_PROB], chain.compose_var_id_map(), []
    for variable in problem.variables():
        inner = renamed.get(variable.id, [variable.id])[0]
        if (first := program.var_id_to_col.get(inner)) is not None and not variable.is_complex():
            found.append((variable, slice(first, first + program.id_to_var[inner].size)))
    return found


def set_by_user(variables: Places, n: int) -> Vector | None:
    """x, with NaN where there is no value. None if all the values are those that l2qp left."""
    x, is_new = np.full(n, np.nan), False
    for variable, place in variables:
        if variable._value is not None:
            x[place] = np.ravel(lower_value(variable), order="F") + 0.0  # cvxpy may have changed the sign of a zero.
            is_new |= x[place].tobytes() != getattr(variable, LEFT, None)
    return x if is_new else None


def note_left(variables: Places, x: Vector) -> None:
    for variable, place in variables:
        setattr(variable, LEFT, (x[place] + 0.0).tobytes())
