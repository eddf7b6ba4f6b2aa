"""The PyTorch back end: float64 on any device. Numbers cross to and from the device at checks only."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.jit import Table, Vector
from l2qp.solver.first_order.iterates import BLOCK, Reading
from l2qp.solver.first_order.rules import Move
from l2qp.solver.first_order.torch.graphs import Block
from l2qp.solver.first_order.torch.steps import (
    ANCHOR,
    BAR,
    PLAIN,
    TensorProblem,
    X,
    halpern_move,
    halpern_steps,
    pdqp_steps,
)

GPU_SPEED = 200.0


class TensorIterates:
    """`xs[which]` and `ys[which]` are the candidates."""

    xs: Tensor

    def __init__(self, problem: TensorProblem, step_work: float) -> None:
        self.problem, self.step_work = problem, step_work
        self.device = str(problem.device)
        self.speed = 1.0 if problem.device.type == "cpu" else GPU_SPEED
        self._kept = torch.zeros_like(problem.l), torch.zeros_like(problem.floor)
        self.ys = problem.floor.new_zeros(3, len(problem.floor))
        self._block = Block(problem.device, problem.capturable)

    def read(self, which: int) -> Reading:
        return Reading.of(self._numbers_of(self.problem.measure(self.xs[which], self.ys[which])))

    def _numbers_of(self, tensor: Tensor) -> Any:
        """Every number that steers the method comes to the host through here."""
        return self.problem.agreed(tensor).tolist()

    def keep(self, which: int) -> None:
        self._kept[0].copy_(self.xs[which])
        self._kept[1].copy_(self.ys[which])

    def kept(self) -> tuple[Vector, Vector]:
        return _download(self._kept[0]), _download(self._kept[1])

    def point(self, which: int) -> tuple[Vector, Vector]:
        return _download(self.xs[which]), _download(self.ys[which])

    def adapt(self, error: float) -> None:
        """A captured graph needs fixed shapes, so there are no short cuts here."""


def _download(tensor: Tensor) -> Vector:
    return tensor.cpu().numpy().copy()


class TensorPdqp(TensorIterates):
    def __init__(self, problem: TensorProblem, step_work: float) -> None:
        super().__init__(problem, step_work)
        self.xs, self._schedule = problem.l.new_zeros(3, len(problem.l)), problem.l.new_zeros(BLOCK, 5)

    def load(self, x: Vector, y: Vector) -> None:
        self.xs[:], self.ys[:] = self.problem.upload(x), self.problem.upload(y)

    def advance(self, schedule: Table) -> None:
        count = len(schedule)
        self._schedule[:count].copy_(torch.from_numpy(schedule))
        if count == BLOCK:
            self._block.run(self.steps, [self.xs, self.ys])
        else:
            self.steps(count)

    def steps(self, count: int = BLOCK) -> None:
        pdqp_steps(self.problem, self.xs, self.ys, self._schedule[:count])

    def restart(self, which: int) -> tuple[float, float]:
        primal, dual = ((state[which] - state[ANCHOR]).square().sum() for state in (self.xs, self.ys))
        self.xs[:], self.ys[:] = self.xs[which].clone(), self.ys[which].clone()
        primal_move, dual_move = self._numbers_of(torch.stack([primal, self.problem.sum_over_rows(dual)]).sqrt())
        return primal_move, dual_move


class TensorHalpern(TensorIterates):
    def __init__(self, problem: TensorProblem, step_work: float, bounds: tuple[float, float]) -> None:
        super().__init__(problem, step_work)
        self._bounds = bounds
        self._primal = problem.l.new_zeros(3, 4, len(problem.l))
        self.xs = self._primal[:, X]
        self._numbers, self._first = problem.l.new_zeros(BLOCK + 1), problem.l.new_zeros(5)
        self._sigma, self._pulls = self._numbers[0], self._numbers[1:]

    def load(self, x: Vector, y: Vector) -> None:
        primal, dual = self.problem.upload(x), self.problem.upload(y)
        self._primal[:], self.ys[:] = torch.stack([primal, primal, self.problem.Q(primal), self.problem.At(dual)]), dual

    def advance(self, k: int, count: int, sigma: float) -> None:
        self._numbers.copy_(torch.from_numpy(np.append(sigma, 1 / np.arange(k + 1, k + BLOCK + 1))))
        if count == BLOCK:
            self._block.run(self.steps, [self._primal, self.ys, self._first])
        else:
            self.steps(count)

    def steps(self, count: int = BLOCK) -> None:
        state = self.problem, self._primal, self.ys
        halpern_steps(*state, self._pulls[:1], self._sigma, self._bounds)
        self._first.copy_(torch.where(self._pulls[0] == 1, self._move(PLAIN), self._first))
        halpern_steps(*state, self._pulls[1:count], self._sigma, self._bounds)

    def _move(self, origin: int) -> Tensor:
        return halpern_move(self.problem, self._primal, self.ys, origin, self._sigma, self._bounds)

    def moves(self, sigma: float) -> tuple[Move, Move]:
        first, now = self._numbers_of(torch.stack([self._first, self._move(PLAIN)]))
        return Move(*first), Move(*now)

    def restart(self, sigma: float) -> Move:
        move = Move(*self._numbers_of(self._move(ANCHOR)))
        for state in (self._primal, self.ys):
            state[PLAIN] = state[ANCHOR] = state[BAR]
        return move
