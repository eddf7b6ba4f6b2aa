"""The layers: primal-dual steps with a weight ρ for each constraint and an exact primal step, also known as ADMM.

With the state t = Cx − y/ρ and the projection Π onto the constraints, one layer is

    z = Π(t),    y = ρ(z − t),    x⁺ = argmin ½xᵀQx + cᵀx − yᵀCx + ½‖Cx − z‖²ᵨ,    t⁺ = t + λ(Cx⁺ − z).

x⁺ is found as a correction to x, by the family's factors, so their errors slow the steps but do not move the answer.
What a member's Q and A differ by from the family's is applied to the last point. Anderson's extrapolation follows each
layer. Nothing branches on a value, so the same lines serve NumPy, a CUDA graph and the gradients of training.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2qp.solver.metric.problems import TINY, Problems
from l2qp.solver.metric.system import Array

NAME = "layers"
BLOCK = 5  # Layers between two looks at the residuals.
MEMORY, RIDGE = 16, 1e-12  # Of the extrapolation.
# A member is slow where a constraint is on the side that it never took in training. So after this many layers, and
# whenever they have grown by half, the few that hold more than a share of its squared residual get new weights.
FIRST_REVIEW, MOST_CHANGED, CONSPICUOUS = 30, 16, 0.003
CHANGE, MOST_CHANGE = 30.0, 1e7  # In one review, and in all.


class State(NamedTuple):
    t: Array
    x: Array
    usual_values: Array  # Of x.
    weights: Array
    roots: Array  # Of the weights.
    # The last layer that was accepted: where it ended, and its move in the metric.
    end: Array
    move: Array
    length: Array  # Of that move, squared. It is infinite before the first.
    # How those two changed in the layers before it, and the products of the latter changes with each other.
    ends: Array
    moves: Array
    products: Array
    is_known: Array  # Which of those layers count.
    slot: Array  # Where the next one goes.
    # A member's own inverse is the family's less the sum of factor·direction·directionᵀ (Sherman and Morrison).
    directions: Array
    factors: Array
    point: Array  # The x and then the y of the last layer.
    residuals: Array  # There: the primal one, its size, the dual one, and its size.


def peak(table: Array, xp: Array) -> Array:
    return xp.amax(abs(table), 1) if table.shape[1] else table.sum(1)


class Layers:
    """`t` is where the members start."""

    def __init__(self, problems: Problems, t: Array) -> None:
        self.problems, self.system, self.taken, self._review_due = problems, problems.system, 0, FIRST_REVIEW
        size, n, array = t.shape[1], self.system.n, self.system.array
        x = problems.project(t)[:, self.system.m :] + 0.0
        self._identity, self._places = array(np.eye(MEMORY)), array(np.arange(size))
        self.state = State(
            t=t + 0.0,
            x=x,
            usual_values=problems.usual_values(x),
            weights=self._zeros(t, size) + self.system.weights,
            roots=self._zeros(t, size) + self.system.weights**0.5,
            end=self._zeros(t, size),
            move=self._zeros(t, size),
            length=self._zeros(t, 1) + math.inf,
            ends=self._zeros(t, MEMORY, size),
            moves=self._zeros(t, MEMORY, size),
            products=self._zeros(t, MEMORY, MEMORY),
            is_known=self._zeros(t, MEMORY) > 0,
            slot=array(np.zeros(1, np.int64)),
            directions=self._zeros(t, 0, n),
            factors=self._zeros(t, 0),
            point=self._zeros(t, size),
            residuals=self._zeros(t, 4),
        )

    def _zeros(self, like: Array, *shape: int) -> Array:
        return self.system.xp.zeros((len(like), *shape), dtype=like.dtype, device=like.device)

    def advance(self, count: int) -> np.ndarray:
        """Returns each member's residuals. This is where the host waits for a device."""
        if self.taken >= self._review_due:
            self._review_due += self._review_due // 2
            self._review_weights()
        read = [*self.problems.arrays, self._identity]
        block = functools.partial(copy.copy(self).block, self.state, count)  # A graph keeps it as it is now.
        self.state = self.system.run_block(count, block, self.state, read)
        self.taken += count
        return self.system.on_host(self.state.residuals)

    def points(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their x and y, on the host."""
        both = self.system.on_host(self.state.point[self.system.array(members)])
        return both[:, : self.system.n], both[:, self.system.n :]

    def keep(self, members: np.ndarray) -> None:
        """Drop the others."""
        chosen, slot = self.system.array(members), self.state.slot
        self.state = State._make(array if array is slot else array[chosen] for array in self.state)
        self.problems = self.problems.only(chosen)

    def block(self, state: State, count: int, norm: Callable[[Array, Array], Array] = peak) -> State:
        """Without a layer, it only measures the start."""
        for _ in range(max(count, 1)):
            z = self.problems.project(state.t)
            y = state.weights * (z - state.t)
            state = self._extrapolate(self.primal_step(state, z, y), z) if count else state
        return self._measured(state, z, y, norm)

    def primal_step(self, state: State, z: Array, y: Array) -> State:
        problems, near = self.problems, z[:, self.system.m :]
        pull = y - state.weights * (problems.own_values(state.usual_values, near) - z)
        slope = problems.gradient(state.x, near) - problems.own_forces(problems.usual_forces(pull), y)
        x = state.x - self._solve(state, slope)
        return state._replace(x=x, usual_values=problems.usual_values(x))

    def _solve(self, state: State, table: Array) -> Array:
        solved, directions = self.system.solve(table), state.directions
        if not directions.shape[1]:
            return solved
        return solved - ((state.factors[:, None] * (table[:, None] @ directions.mT)) @ directions)[:, 0]

    def _extrapolate(self, state: State, z: Array) -> State:
        """End the layer. If the last extrapolation has made the move longer, go back and forget the history."""
        system, xp, slot = self.system, self.system.xp, state.slot
        step = system.relaxation * (self.problems.own_values(state.usual_values, z[:, system.m :]) - z)
        move = state.roots * step
        length = (move * move).sum(1)[:, None]
        is_good = (length <= state.length) | ~state.is_known.any(1)[:, None]
        end, move = xp.where(is_good, state.t + step, state.end), xp.where(is_good, move, state.move)
        ends, moves, products = map(system.writable, (state.ends, state.moves, state.products))
        change = move - state.move
        ends[:, slot], moves[:, slot] = (end - state.end)[:, None], change[:, None]
        both = xp.stack([change, move], 1) @ moves.mT
        products[:, slot], products[:, :, slot] = both[:, :1], both[:, :1].mT
        is_known = (state.is_known | (self._identity[slot] > 0)) & is_good & (state.length < math.inf)
        known = products * (is_known[:, None] & is_known[..., None])
        ridge = RIDGE * (known * self._identity).sum((1, 2)) + TINY
        shares = system.solve_small(known + ridge[:, None, None] * self._identity, both[:, 1] * is_known)
        return state._replace(
            t=end - (shares[:, None] @ ends)[:, 0],
            end=end,
            move=move,
            length=xp.where(is_good, length, math.inf),
            is_known=is_known,
            slot=(slot + 1) % MEMORY,
        )

    def _measured(self, state: State, z: Array, y: Array, norm: Callable[[Array, Array], Array]) -> State:
        """A variable whose bound has a multiplier is put on that bound."""
        problems, xp, m = self.problems, self.system.xp, self.system.m
        low, high, is_active = problems.low[:, m:], problems.high[:, m:], y != 0
        x = xp.where(is_active[:, m:], z[:, m:], state.x.clip(low, high))
        values, slope = problems.own_values(problems.usual_values(x), x), problems.gradient(x, x)
        forces = problems.own_forces(self.system.At(y[:, :m]), y)
        gradient, misses = slope - forces, values - xp.where(is_active, z, problems.project(values))
        is_held = xp.where(gradient > 0, x <= low, x >= high)
        size = xp.maximum(xp.maximum(abs(problems.c), abs(slope - problems.c)), abs(forces))
        residuals = [norm(part, xp) for part in (misses, values[:, :m], gradient * ~is_held, size)]
        return state._replace(point=xp.concatenate([x, y[:, :m]], 1), residuals=xp.stack(residuals, 1))

    def _review_weights(self) -> None:
        system, xp, state = self.system, self.system.xp, self.state
        squares, z = state.move**2, self.problems.project(state.end)
        squares = squares * (system.is_inequality & (squares > CONSPICUOUS * state.length))
        if not (count := min(int(system.on_host((squares > 0).sum(1)).max()), MOST_CHANGED)):
            return
        wanted = xp.where(z != state.end, state.weights * CHANGE, state.weights / CHANGE)
        wanted, weights = wanted.clip(system.weights / MOST_CHANGE, system.weights * MOST_CHANGE), state.weights
        first, room = state.factors.shape[1], system.room_for(state.factors.shape[1] + count) - state.factors.shape[1]
        state = state._replace(
            directions=xp.concatenate([state.directions, self._zeros(z, room, system.n)], 1),
            factors=xp.concatenate([state.factors, self._zeros(z, room)], 1),
        )
        for k in range(first, first + count):
            is_chosen = (self._places == squares.argmax(1)[:, None]) & (squares > 0)
            row = self.problems.usual_forces(is_chosen * xp.ones_like(z))
            rise, direction = ((wanted - weights) * is_chosen).sum(1), self._solve(state, row)
            state.directions[:, k], state.factors[:, k] = direction, rise / (1 + rise * (row * direction).sum(1))
            weights, squares = xp.where(is_chosen, wanted, weights), squares * ~is_chosen
        is_changed = (weights != state.weights).any(1)[:, None]
        self.state = state._replace(
            t=xp.where(is_changed, z + (state.end - z) * state.weights / weights, state.t),
            weights=weights,
            roots=weights**0.5,
            length=xp.where(is_changed, math.inf, state.length),
            is_known=state.is_known & ~is_changed,
        )
