"""A problem with cones in the units that suit it: one for each variable and row, and a boost for each rotated cone.

They bring the entries, the sides and the costs as near 1 as least squares on their logarithms can (Curtis and Reid). So
they are the same in whatever units the problem came. All are powers of two, so the problem is exactly the one posed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Indices, Vector
from l2qp.linalg.sparse import Csr, diagonal
from l2qp.problem.cones import cone_of_rows, head_rows
from l2qp.problem.data import Data
from l2qp.problem.rotated import boosted, paired_entries, rotated_rows, with_u_and_v, with_u_and_v_rows
from l2qp.reduce.scaling import Scaling

HINT = 0.01  # The weight of a side or a cost, once the sizes of cones at a point are known. An entry has 1.
FIT_STEPS, FIT_TOLERANCE = 200, 1e-5
LARGEST_POWER = 300  # Squares of numbers in such units still exist.


class Units(NamedTuple):
    """x is multiplied by D, the rows are divided by E and the objective by its own, and then the cones are boosted."""

    D: Vector
    E: Vector
    boosts: Vector
    objective: float
    heads: np.ndarray  # Of the rotated cones.
    partners: np.ndarray

    def matrices(self, data: Data) -> tuple[Csr, Csr]:
        Q, A = Scaling(self.D, self.E).apply_to_matrices(data.Q, data.A)
        of_heads, of_partners, pairs = paired_entries(A, self.heads, self.partners)
        A = A._replace(values=boosted(A.values, of_heads, of_partners, self.boosts[pairs]))
        return Q._replace(values=Q.values / self.objective), A

    def apply(self, data: Data, Q: Csr, A: Csr) -> Data:
        """Given its `matrices`."""
        scaled = Scaling(self.D, self.E).apply_to_vectors(data, Q, A)
        return scaled._replace(c=scaled.c / self.objective, b=boosted(scaled.b, self.heads, self.partners, self.boosts))

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return x * self.D, boosted(y * self.E / self.objective, self.heads, self.partners, 1 / self.boosts)

    def unfold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return x / self.D, boosted(y, self.heads, self.partners, self.boosts) * self.objective / self.E

    def over(self, other: "Units") -> "Units":
        """From those units to these."""
        ratios = self.D / other.D, self.E / other.E, self.boosts / other.boosts, self.objective / other.objective
        return Units(*ratios, self.heads, self.partners)

    def magnifying_at_most(self, most: float) -> "Units":
        """These with all of x made smaller, until some variable is multiplied by no more than `most`, or than 1."""
        factor = min(2 ** np.round(np.log2(max(most, 1.0))) / self.D.min(), 1.0)
        return self._replace(D=factor * self.D, E=self.E / factor, objective=self.objective / factor)

    def largest_factor(self) -> float:
        """On a variable or a boost. The unit of a row changes no verdict, and equilibration sets it anew."""
        return float(2 ** np.abs(np.log2(np.append(self.D, self.boosts))).max())


def as_posed(data: Data, partners: Indices) -> Units:
    heads, partners = rotated_rows(data, partners)
    return Units(np.ones(data.n), np.ones(data.m), np.ones(len(heads)), 1.0, heads, partners)


def _row_sizes(data: Data, posed: Units) -> sp.csr_array:
    """The logarithm of each row's size, from those of the rows that are free to have their own.

    The rest of a rotated cone has the mean of its u and its v, and all of a plain cone has the size of its head.
    """
    rows, owners, heads = np.arange(data.m), cone_of_rows(data.cones, data.m), head_rows(data.cones, data.m)
    seconds = rows.copy()
    seconds[posed.heads] = posed.partners
    first, second = np.where(owners < 0, rows, heads[owners]), np.where(owners < 0, rows, seconds[heads[owners]])
    for own in (posed.heads, posed.partners):
        first[own] = second[own] = own
    return sp.csr_array((np.full(2 * data.m, 0.5), (np.tile(rows, 2), np.append(first, second))), (data.m, data.m))


@np.errstate(all="ignore")
def fitted_units(data: Data, posed: Units, known: Vector | None, tick: Callable[[], None]) -> Units:
    """`known` has the sizes that a point gives to some heads and their partners, and is 0 in all other rows."""
    n, m, A, hint = data.n, data.m, data.A, 1.0 if known is None else HINT
    values = with_u_and_v_rows(A, posed.heads, posed.partners).values
    rows = np.repeat(np.arange(m), np.diff(A.indptr))
    lengths = np.bincount(rows, values != 0, m)
    # The unknowns are the logarithms of the sizes of the variables, of the rows, and of the objective.
    of_x, objective = sp.eye_array(n, n + m + 1, format="csr"), sp.eye_array(1, n + m + 1, k=n + m, format="csr")
    of_rows, of_objective = _row_sizes(data, posed) @ sp.eye_array(m, n + m + 1, k=n), objective[np.zeros(n, int)]
    equations: list[tuple[sp.csr_array, Vector, Any]] = [
        # What each number of the data should be the size of, that number, and its weight.
        (of_rows[rows] - of_x[A.indices], values, 1.0),
        (of_rows, with_u_and_v(data.b, posed.heads, posed.partners), np.where(lengths > 0, hint, 1.0)),
        (of_x, data.l, hint),
        (of_x, data.u, hint),
        (of_objective - of_x, data.c, hint),
        (of_objective / 2 - of_x, np.sqrt(diagonal(data.Q)[0]), hint),
        (of_rows, np.zeros(m) if known is None else known, float(A.nnz)),
    ]
    matrix, logs = (
        sp.vstack([part[0] for part in equations], "csr"),
        np.log2(np.abs(np.concatenate([part[1] for part in equations]))),
    )
    weights = np.concatenate([np.broadcast_to(weight, len(numbers)) for _, numbers, weight in equations]) * np.isfinite(
        logs
    )
    weighted = matrix.T @ sp.diags_array(weights)
    normal, side = weighted @ matrix, weighted @ np.where(weights > 0, logs, 0.0)
    scales = sp.diags_array(1 / np.sqrt(normal.diagonal() + HINT))
    sizes = (
        scales
        @ sp.linalg.cg(
            scales @ normal @ scales, scales @ side, rtol=FIT_TOLERANCE, maxiter=FIT_STEPS, callback=lambda _: tick()
        )[0]
    )
    variables, rows = sizes[:n], of_rows @ sizes
    boosts = (rows[posed.partners] - rows[posed.heads]) / 2
    rows[posed.heads] = rows[posed.partners] = rows[posed.heads] + boosts
    rows[data.linear_rows :] = np.repeat(rows[head_rows(data.cones, m)], np.diff(data.cones))
    D, E, boosts, (level,) = (
        np.exp2(part.clip(-LARGEST_POWER, LARGEST_POWER).round()) for part in (-variables, rows, boosts, sizes[-1:])
    )
    return Units(D, E, boosts, float(level), posed.heads, posed.partners)
