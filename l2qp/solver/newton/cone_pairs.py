"""The arithmetic of `pairs.py` for a slack s and a multiplier z that lie in a second-order cone.

Such a vector (t, r) has the two eigenvalues t ± ‖r‖, and the product of two is u∘v = (uᵀv, u₀v₁ + v₀u₁). Steps are
taken under the scaling W of Nesterov and Todd, in which both become one point λ = W⁻¹s = Wz. W multiplies by `scale`,
and then stretches along one edge of the cone and shrinks as much along the opposite one. Vectors have an entry for
each row of a cone, so the cones' offsets index them directly.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Vector, helper, subroutine, unsigned
from l2qp.linalg.sparse import Csr
from l2qp.problem.cones import projected, tail, tail_dot, tail_norm

LEAST_EIGENVALUE = 2.0**-52  # Of the larger one. Rounding hides whatever is less.


class ConePairs(NamedTuple):
    offsets: Indices
    z: Vector  # The ends of the point, of Ax, and of b.
    values: Vector
    level: Vector
    s: Vector
    miss: Vector  # By how much s exceeds the true slack.
    edge: Vector  # The tail of the edge that W stretches, with length 1.
    scaled: Vector  # λ
    ds: Vector  # These two are scaled as well.
    dz: Vector
    target: Vector  # What ds + dz is to be.
    earlier_target: Vector
    room: Vector
    degree: Vector  # These five have an entry for each cone. It gets the μ of so many pairs.
    scale: Vector
    stretch: Vector
    radius: Vector  # The geometric mean of the eigenvalues of λ.
    overshoot: Vector  # The last step was so many times as long as the cone allows, or else this is 1.


def new_cone_pairs(offsets: Indices, y: Vector, Ax: Vector, b: Vector, power: float) -> ConePairs:
    """The degree of a cone is the length of its tail to this power."""
    first, degrees = len(b) - offsets[-1], np.maximum(offsets[1:] - offsets[:-1] - 1, 1) ** power
    for_rows, for_cones = np.empty((9, offsets[-1])), np.empty((4, len(offsets) - 1))
    return ConePairs._make((offsets, y[first:], Ax[first:], b[first:], *for_rows, degrees, *for_cones))


@helper
def count(cones: ConePairs) -> int:
    return len(cones.offsets) - 1


@helper
def _span(cones: ConePairs, k: int) -> tuple[int, int]:
    return cones.offsets[unsigned(k)], cones.offsets[unsigned(k + 1)]


@helper
def _all(head: int, end: int) -> range:
    return range(unsigned(head), unsigned(end))


@helper
def _radius(v: Vector, head: int, end: int) -> float:
    norm = tail_norm(v, head, end)
    return np.sqrt(max(v[head] - norm, LEAST_EIGENVALUE * norm) * (v[head] + norm))


@helper
def _apply(cones: ConePairs, head: int, end: int, scale: float, stretch: float, v: Vector, out: Vector) -> None:
    """out = Wv, for a W with these two numbers. It may be v."""
    along = tail_dot(cones.edge, v, head, end)
    longer, shorter = 0.5 * (v[head] + along) * stretch, 0.5 * (v[head] - along) / stretch
    out[head] = scale * (longer + shorter)
    for i in tail(head, end):
        out[i] = scale * (v[i] + (longer - shorter - along) * cones.edge[i])


@helper
def rounded_corner(kink: float, square: float) -> float:
    """Of max(2·kink, 0), so that the result times its excess over 2·kink is `square`."""
    larger = abs(kink) + np.sqrt(kink * kink + square)
    return larger if kink > 0 else square / larger


@subroutine
def _smooth(s: Vector, z: Vector, head: int, end: int, weight: float, mu: float) -> None:
    """The projection of s − z/weight with the corners of both eigenvalues rounded, which leaves s∘z at exactly μ."""
    for i in _all(head, end):
        s[i] = 0.5 * (s[i] - z[i] / weight)
    norm = tail_norm(s, head, end)
    upper, lower = rounded_corner(s[head] + norm, mu / weight), rounded_corner(s[head] - norm, mu / weight)
    s[head], z[head] = 0.5 * (upper + lower), 0.5 * (mu / upper + mu / lower)
    for i in tail(head, end):
        s[i] *= 0.5 * (upper - lower) / norm if norm > 0.0 else 0.0
        z[i] = -mu / (upper * lower) * s[i]


@subroutine
def center(cones: ConePairs, weight: float, mu: float) -> None:
    for i in range(len(cones.s)):
        cones.s[i] = cones.values[i] - cones.level[i]
    for k in range(count(cones)):
        head, end = _span(cones, k)
        _smooth(cones.s, cones.z, head, end, weight, mu * cones.degree[k])


@subroutine
def errors(cones: ConePairs, weight: float) -> tuple[float, float]:
    """The largest move of a projected step, and the sum of their squares."""
    largest, total, room = 0.0, 0.0, cones.room
    for k in range(count(cones)):
        (head, end), squares = _span(cones, k), 0.0
        for i in _all(head, end):
            room[i] = cones.z[i] / weight - (cones.values[i] - cones.level[i])
        room[head], factor = projected(room[head], tail_norm(room, head, end))
        for i in _all(head, end):
            squares += (cones.z[i] / weight - (room[i] if i == head else factor * room[i])) ** 2
        largest, total = max(largest, np.sqrt(squares)), total + squares
    return largest, total


@subroutine
def sum_of_heads(cones: ConePairs, width: float) -> tuple[float, float]:
    """Of the slacks that are at most this wide, and of the multipliers."""
    slacks = multipliers = 0.0
    for head in cones.offsets[:-1]:
        slack = cones.values[head] - cones.level[head]
        slacks, multipliers = slacks + (slack if 0.0 < slack <= width else 0.0), multipliers + max(cones.z[head], 0.0)
    return slacks, multipliers


@subroutine
def least_eigenvalue(cones: ConePairs, v: Vector) -> float:
    least = np.inf
    for k in range(count(cones)):
        head, end = _span(cones, k)
        least = min(least, v[head] - tail_norm(v, head, end))
    return least


@subroutine
def lift(cones: ConePairs, primal: float, dual: float, far: float) -> None:
    """The multipliers of a cone whose slack is further inside than `far` shrink."""
    for k in range(count(cones)):
        head, end = _span(cones, k)
        cones.s[head] += primal
        cones.z[head] += dual
        factor = min(far / (cones.s[head] - tail_norm(cones.s, head, end)), 1.0)
        for i in _all(head, end):
            cones.z[i] *= factor


@helper
def _find_scaling(cones: ConePairs, k: int, head: int, end: int) -> None:
    s, z, edge = cones.s, cones.z, cones.edge
    of_s, of_z = _radius(s, head, end), _radius(z, head, end)
    for i in tail(head, end):
        edge[i] = s[i] / of_s - z[i] / of_z
    length, alignment = tail_norm(edge, head, end), (s[head] * z[head] + tail_dot(s, z, head, end)) / (of_s * of_z)
    for i in tail(head, end):
        edge[i] = edge[i] / length if length > 0.0 else 0.0
    mean = np.sqrt(0.5 + 0.5 * max(alignment, 1.0))
    slant = length / (2 * mean)
    cones.scale[k], cones.stretch[k] = np.sqrt(of_s / of_z), slant + np.sqrt(1.0 + slant * slant)
    cones.radius[k] = np.sqrt(of_s * of_z)
    _apply(cones, head, end, cones.scale[k], cones.stretch[k], z, cones.scaled)
    cones.scaled[head] = np.sqrt(
        of_s * of_z + tail_dot(cones.scaled, cones.scaled, head, end)
    )  # Inside, come what may.


@subroutine
def linearize(cones: ConePairs, delta: float, K: Csr, shifts: Vector) -> float:
    """Write −W² − δ into a `ConeSystem`. Returns the sum of all sᵀz."""
    first, total = len(shifts) - len(cones.s), 0.0
    for k in range(count(cones)):
        head, end = _span(cones, k)
        _find_scaling(cones, k, head, end)
        scale, stretch = cones.scale[k], cones.stretch[k]
        longer = scale * np.sqrt(0.5 * (stretch * stretch - 1.0))
        shorter, own = longer / stretch, K.indptr[2 * k] - head
        shifts[2 * k], shifts[2 * k + 1], cones.overshoot[k] = 1.0, -1.0, 1.0
        for i in range(head, end):
            ties = (longer, shorter) if i == head else (longer * cones.edge[i], -shorter * cones.edge[i])
            K.values[own + i], K.values[own + end - head + i] = ties
            K.values[K.indptr[first + i]], K.values[K.indptr[first + i] + 1] = ties
            shifts[first + i] = -scale * scale - delta
            cones.miss[i] = cones.s[i] - (cones.values[i] - cones.level[i])
            cones.ds[i] = cones.dz[i] = 0.0
            total += cones.scaled[i] ** 2
    return total


@helper
def _add_quotient(cones: ConePairs, k: int, head: int, end: int, v: Vector, out: Vector) -> None:
    """Add the u with λ∘u = v."""
    point = cones.scaled
    top = (point[head] * v[head] - tail_dot(point, v, head, end)) / cones.radius[k] ** 2
    out[head] += top
    for i in tail(head, end):
        out[i] += (v[i] - top * point[i]) / point[head]


@subroutine
def aim(cones: ConePairs, mu: float) -> None:
    """At s∘z = μ, less the last step's second-order term, divided by each cone's overshoot."""
    ds, dz, wanted = cones.ds, cones.dz, cones.room
    for k in range(count(cones)):
        head, end = _span(cones, k)
        wanted[head] = mu * cones.degree[k] - (ds[head] * dz[head] + tail_dot(ds, dz, head, end)) / cones.overshoot[k]
        cones.target[head] = -cones.scaled[head]
        for i in tail(head, end):
            wanted[i], cones.target[i] = -(ds[head] * dz[i] + dz[head] * ds[i]) / cones.overshoot[k], -cones.scaled[i]
        _add_quotient(cones, k, head, end, wanted, cones.target)


@subroutine
def recenter(cones: ConePairs, primal: float, dual: float, least: float, most: float) -> None:
    """Aim the eigenvalues of the products that steps of these lengths would leave back into this range."""
    point, product = cones.scaled, cones.room
    for k in range(count(cones)):
        head, end = _span(cones, k)
        s_head, z_head = point[head] + primal * cones.ds[head], point[head] + dual * cones.dz[head]
        top = s_head * z_head
        for i in tail(head, end):
            s, z = point[i] + primal * cones.ds[i], point[i] + dual * cones.dz[i]
            top, product[i] = top + s * z, s_head * z + z_head * s
        norm = tail_norm(product, head, end)
        low, high = least * cones.degree[k], most * cones.degree[k]
        upper = max(min(max(top + norm, low), high) - (top + norm), -high)
        lower = max(min(max(top - norm, low), high) - (top - norm), -high)
        product[head] = 0.5 * (upper + lower)
        for i in tail(head, end):
            product[i] *= 0.5 * (upper - lower) / norm if norm > 0.0 else 0.0
        _add_quotient(cones, k, head, end, product, cones.target)


@subroutine
def fill_side(cones: ConePairs, share: float, side: Vector) -> None:
    """`side` and the `step` below begin at the first row of the cones."""
    for k in range(count(cones)):
        head, end = _span(cones, k)
        _apply(cones, head, end, cones.scale[k], cones.stretch[k], cones.target, side)
    for i in range(len(side)):
        side[i] += share * cones.miss[i]


@helper
def _least_move(cones: ConePairs, k: int, head: int, end: int, move: Vector) -> float:
    """The least eigenvalue of the move, relative to λ. A whole step ends on the boundary if it is −1."""
    point, radius, squares = cones.scaled, cones.radius[k], 0.0
    top = (point[head] * move[head] - tail_dot(point, move, head, end)) / radius
    factor = (top + move[head]) / (point[head] + radius)
    for i in tail(head, end):
        squares += (move[i] - factor * point[i]) ** 2
    return (top - np.sqrt(squares)) / radius


@subroutine
def complete(cones: ConePairs, step: Vector) -> float:
    """Write ds and dz. Returns the largest overshoot."""
    largest = 1.0
    for k in range(count(cones)):
        head, end = _span(cones, k)
        _apply(cones, head, end, -cones.scale[k], cones.stretch[k], step, cones.dz)
        for i in _all(head, end):
            cones.ds[i] = cones.target[i] - cones.dz[i]
        least = min(_least_move(cones, k, head, end, cones.ds), _least_move(cones, k, head, end, cones.dz))
        cones.overshoot[k] = max(1.0, -least)
        largest = max(largest, -least)
    return largest


@helper
def gap_after(cones: ConePairs, primal: float, dual: float) -> float:
    total = 0.0
    for i in range(len(cones.scaled)):
        total += (cones.scaled[i] + primal * cones.ds[i]) * (cones.scaled[i] + dual * cones.dz[i])
    return total


@subroutine
def move(cones: ConePairs, primal: float) -> None:
    """Of s, as z moves with the point."""
    for k in range(count(cones)):
        head, end = _span(cones, k)
        _apply(cones, head, end, primal * cones.scale[k], cones.stretch[k], cones.ds, cones.room)
    for i in range(len(cones.s)):
        cones.s[i] += cones.room[i]
