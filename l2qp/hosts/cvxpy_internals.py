"""All that the maps of a family need from cvxpy, which makes none of it public.

cvxpy compiles a problem into a *program*: matrices that take θ to the flattened data of min ½xᵀPx + qᵀx + d over
Ax + b in some cones. A *chain* of reductions leads there, and renames and repacks Parameters and Variables on its way.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp

from l2qp.errors import Error
from l2qp.hosts.affine import AffineMatrix
from l2qp.hosts.parametric import Family
from l2qp.jit import Vector
from l2qp.problem.cones import offsets_of
from l2qp.version import CVXPY_NAME


class MissingName(Error):
    """This version of cvxpy has other internals."""


@contextlib.contextmanager
def _internals() -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        raise MissingName(
            f"cvxpy {cp.__version__} lacks a part that the maps of Parameters need ({error!r})"
        ) from error


def _terms(tensor: Any, count: int) -> tuple[np.ndarray, sp.csr_array]:
    """The flat places that have a term, in order, and a row over θ for each term."""
    terms = sp.coo_array((0, count) if tensor is None else tensor)
    size = terms.nnz
    return terms.row.astype(np.int64), sp.csr_array((terms.data, terms.col, np.arange(size + 1)), (size, count))


def _sum_by_place(places: np.ndarray, terms: sp.csr_array, size: int) -> sp.csr_array:
    total = sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (size, len(places))) @ terms
    total.eliminate_zeros()
    return total


def _canonical_rows(program: Any) -> np.ndarray:
    """For each of the program's. It has all heads of a constraint before all their tails."""
    zero, nonneg = program.cone_dims.zero, program.cone_dims.nonneg
    parts, first = [nonneg + np.arange(zero), np.arange(nonneg)], zero + nonneg
    for rule in program.constr_map[cp.SOC]:
        rows = first + np.arange(rule.size).reshape(rule.args[0].size, -1)
        parts, first = [*parts, rows[:, 0], rows[:, 1:].ravel()], first + rule.size
    return np.concatenate(parts)


@_internals()
def family_of(program: Any) -> Family:
    if program.formatted:
        raise KeyError("rows that are not formatted")
    n, count, sizes, order = program.x.size, program.total_param_size + 1, program.cone_dims, _canonical_rows(program)
    m, (places, terms) = len(order), _terms(program.A, count)
    columns, rows = np.divmod(places, max(m, 1))
    terms.data = terms.data * np.where(rows < sizes.zero, -1.0, 1.0)
    entries, sides = np.flatnonzero(columns < n), np.flatnonzero(columns == n)
    A = AffineMatrix.of(order[rows[entries]], columns[entries], terms[entries], (m, n))
    b = -_sum_by_place(order[rows[sides]], terms[sides], m)
    places, terms = _terms(program.P, count)
    pairs = np.divmod(places, n)
    Q = AffineMatrix.of(np.append(*pairs), np.append(*pairs[::-1]), sp.vstack([terms, terms], "csr") / 2, (n, n))
    costs = _sum_by_place(*_terms(program.q, count), n + 1)
    return Family(Q, costs[:n], costs[n:], A, b, np.arange(m) < sizes.nonneg, offsets_of(sizes.soc))


class ParameterValues:
    """Reads θ off a program's Parameters."""

    @_internals()
    def __init__(self, program: Any) -> None:
        self._parameters = sorted(program.parameters, key=lambda parameter: program.param_id_to_col[parameter.id])

    def __call__(self) -> Vector | None:
        """None while one has no value."""
        values = [parameter.value for parameter in self._parameters]
        if any(value is None for value in values):
            return None
        return np.concatenate([*(_dense(value).ravel("F") for value in values), (1.0,)], dtype=float)


def _dense(value: Any) -> np.ndarray:
    return value if type(value) is np.ndarray else value.toarray() if sp.issparse(value) else np.asarray(value)


class Compiled:
    """A problem's program, with the ways in and out of it. Those are found by sending 1, 2, 3, … through the chain."""

    def __init__(self, problem: cp.Problem) -> None:
        """The problem itself is left alone, with all that it has cached."""
        self._problem = cp.Problem(problem.objective, problem.constraints)
        data, self._chain, self._inverse = self._problem.get_problem_data(CVXPY_NAME, enforce_dpp=True)
        with _internals():
            self._program = data[keys.PARAM_PROB]
        self.family = family_of(self._program)

    @_internals()
    def sources(self, numbered: dict[cp.Parameter, np.ndarray]) -> np.ndarray:
        """For each entry of θ but the last, the number that it has in these. A compact one holds its nonzeros alone."""
        program, values = self._program, {one.id: numbers for one, numbers in numbered.items() if not is_compact(one)}
        for reduction in self._chain.reductions:
            values = reduction.param_forward(values)
        renamed = self._chain.compose_param_id_map()
        for one in filter(is_compact, numbered):
            values |= dict(
                zip(renamed[one.id], (numbered[one].real, numbered[one].imag)[one.is_imag() :], strict=False)
            )
        sources = np.zeros(program.total_param_size)
        for parameter in program.parameters:
            first = program.param_id_to_col[parameter.id]
            sources[first : first + parameter.size] = np.ravel(values[parameter.id], "F")
        return sources.astype(int)

    @_internals()
    def variables(self) -> dict[int, np.ndarray]:
        """By its id, each Variable's value where x is 1, 2, 3, …"""
        values = self._program.split_solution(np.arange(1.0, self._program.x.size + 1))
        for reduction in reversed(self._chain.reductions):
            values = reduction.var_forward(values)
        return {
            one.id: _dense(values.get(one.id, 0.0)).reshape(one.shape) for one in self._problem.variables() if one.size
        }

    @_internals()
    def duals(self, multipliers: Vector) -> dict[int, Any]:
        """By its id, each constraint's dual value, given those of the program's rows."""
        from cvxpy.reductions.solution import Solution

        x, duals = self._program.x, dual_values(self._program.constraints, multipliers)
        solution = Solution(keys.OPTIMAL, 0.0, {x.id: np.zeros(x.size)}, duals, {})
        for reduction, inverse in reversed(list(zip(self._chain.reductions[:-1], self._inverse, strict=False))):
            solution = reduction.invert(solution, inverse)
        found = {}
        for rule in self._problem.constraints:
            if rule.id in (solution.dual_vars or ()):
                (twin := rule.copy()).save_dual_value(solution.dual_vars[rule.id])
                found[rule.id] = twin.dual_value
        return found


def is_compact(parameter: cp.Parameter) -> bool:
    return bool(parameter.attributes["diag"] or parameter.attributes["sparsity"])


@_internals()
def nonzero_places(parameter: cp.Parameter) -> tuple[np.ndarray, ...]:
    """Of a compact Parameter."""
    return np.diag_indices(parameter.shape[0]) if parameter.attributes["diag"] else tuple(parameter.sparse_idx)


def dual_values(constraints: list[Any], multipliers: Vector) -> dict[int, Any]:
    """By their ids, as cvxpy takes them from a solver."""
    values, first = {}, 0
    for rule in constraints:
        size = rule.size
        values[rule.id] = float(multipliers[first]) if size == 1 else multipliers[first : first + size]
        first += size
    return values
