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

from l2qp.errors import Error, ProblemError
from l2qp.hosts.affine import AffineMatrix, constant_part, varies
from l2qp.hosts.parametric import Family
from l2qp.jit import Vector
from l2qp.problem.cones import offsets_of
from l2qp.version import CVXPY_NAME

Terms = tuple[np.ndarray, sp.csr_array]  # Flat places in a matrix, by columns, and a row over θ for each.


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


def _terms(tensor: Any, count: int) -> Terms:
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


def _formatted_rows(sizes: Any) -> np.ndarray:
    """The same for a program that is formatted, whose cones have each head before its tail."""
    linear = sizes.zero + sizes.nonneg
    return np.r_[sizes.nonneg : linear, : sizes.nonneg, linear : linear + sum(sizes.soc)]


def _family(P: Terms, q: Terms, A: Terms, n: int, sizes: Any, order: np.ndarray, signs: np.ndarray) -> Family:
    """Each of cvxpy's rows has its place in `order`, and a sign."""
    m, (places, terms) = len(order), A
    columns, rows = np.divmod(places, max(m, 1))
    terms.data = terms.data * np.repeat(signs[rows], np.diff(terms.indptr))
    entries, sides = np.flatnonzero(columns < n), np.flatnonzero(columns == n)
    matrix = AffineMatrix.of(order[rows[entries]], columns[entries], terms[entries], (m, n))
    b, pairs = -_sum_by_place(order[rows[sides]], terms[sides], m), np.divmod(P[0], n)
    Q = AffineMatrix.of(np.append(*pairs), np.append(*pairs[::-1]), sp.vstack([P[1], P[1]], "csr") / 2, (n, n))
    costs = _sum_by_place(*q, n + 1)
    return Family(Q, costs[:n], costs[n:], matrix, b, np.arange(m) < sizes.nonneg, offsets_of(sizes.soc))


@_internals()
def family_of(program: Any) -> Family:
    count, sizes = program.total_param_size + 1, program.cone_dims
    P, q, A = (_terms(tensor, count) for tensor in (program.P, program.q, program.A))
    order = _formatted_rows(sizes) if program.formatted else _canonical_rows(program)
    negated = 0 if program.formatted else sizes.zero  # Formatting has negated the equalities.
    return _family(P, q, A, program.x.size, sizes, order, np.where(np.arange(len(order)) < negated, -1.0, 1.0))


def _stored(matrix: Any, count: int) -> Terms:
    """Those of a matrix as cvxpy stores it for a solver: by columns, and without the places that are always zero."""
    if matrix.reduced_mat is None or matrix.problem_data_index is None:
        return _terms(None, count)
    rows, starts, (height, width) = matrix.problem_data_index
    return rows + height * np.repeat(np.arange(width), np.diff(starts)), sp.csr_array(matrix.reduced_mat)


@_internals()
def family_of_layer(context: Any) -> tuple[Family, list[np.ndarray]]:
    """Of cvxpylayers. Its θ holds those stored entries of P, q and A that vary, whose places are returned too."""
    sizes, (n, count) = context.cone_dims, (context.q.shape[0] - 1, context.q.shape[1])
    if sizes.exp or sizes.psd or sizes.p3d or sizes.pnd:
        raise ProblemError("l2qp takes no other cones than second-order ones, so leave this layer to DIFFCP")
    stored = (
        _stored(context.reduced_P, count),
        (np.arange(n + 1), sp.csr_array(context.q)),
        _stored(context.reduced_A, count),
    )
    varying = [np.flatnonzero(varies(terms)) for _, terms in stored]
    parts, first, total = [], 0, sum(map(len, varying))
    for (places, terms), own in zip(stored, varying, strict=True):
        values, columns = constant_part(terms), np.full(len(places), total)
        values[own], columns[own], first = 1.0, first + np.arange(len(own)), first + len(own)
        parts.append((places, sp.csr_array((values, columns, np.arange(len(places) + 1)), (len(places), total + 1))))
    order = _formatted_rows(sizes)
    return _family(parts[0], parts[1], parts[2], n, sizes, order, np.ones(len(order))), varying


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
        backend = None if problem.parameters() else keys.SCIPY_CANON_BACKEND  # cvxpy's own choice would make no maps.
        compiled = self._problem.get_problem_data(CVXPY_NAME, enforce_dpp=True, canon_backend=backend)
        data, self._chain, self._inverse = compiled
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


def has_wrap(part: Any) -> bool:
    """Whether this problem or objective has an atom such as `psd_wrap`, whose claim cvxpy does not check."""
    return any("wrap" in str(atom) for atom in part.atoms())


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
