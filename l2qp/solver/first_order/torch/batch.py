"""The PyTorch back end for a batch. Each member is a column of the state, and looks like a back end of its own."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.jit import Table, Vector
from l2qp.reduce.prepared import Prepared
from l2qp.solver.first_order.iterates import AVERAGE, BLOCK, CURRENT, Reading, step_work
from l2qp.solver.first_order.rules import Move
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

NOTHING = -1


class Batch(ABC):
    """Requests of the columns are collected on the host, and carried out for all at once before the next block."""

    primal: Tensor
    candidates: tuple[int, ...]

    def __init__(self, problems: list[Prepared], device: torch.device, column: type["Column"]) -> None:
        self.problem = TensorProblem(problems[0], device, [prepared.scaled for prepared in problems])
        self.columns: list[Any] = [column(self, k, step_work(problems[0].scaled)) for k in range(len(problems))]
        self.ys = self.problem.l.new_zeros(3, *self.problem.floor.shape)
        self.kept = torch.zeros_like(self.problem.l), torch.zeros_like(self.problem.floor)
        self._clear()

    @property
    @abstractmethod
    def xs(self) -> Tensor: ...

    @abstractmethod
    def _steps(self, count: int) -> None: ...

    def _clear(self) -> None:
        self.restarts, self.keeps = np.full((2, len(self.columns)), NOTHING)

    def settle(self) -> None:
        requests = np.array([self.keeps, self.restarts])
        if (requests == NOTHING).all():
            return
        keeps, restarts = self.problem.upload(requests)
        for which in self.candidates:
            for copy, state in zip(self.kept, (self.xs, self.ys), strict=True):
                copy.copy_(torch.where(keeps == which, state[which], copy))
        for which in self.candidates:
            for state in (self.primal, self.ys) if (self.restarts == which).any() else ():
                state.copy_(torch.where(restarts == which, state[which], state))
        self._clear()

    def advance(self, count: int) -> None:
        self.settle()
        self._steps(count)
        readings = torch.stack([self.problem.measure(self.xs[k], self.ys[k]).T for k in self.candidates]).tolist()
        self.readings = dict(zip(self.candidates, readings, strict=True))

    def keep_only(self, columns: list[Any]) -> None:
        """Drop the finished members, once they are a quarter of the batch."""
        if columns and len(columns) <= 0.75 * len(self.columns):
            self.settle()
            self._select(self.problem.upload(np.array([column.index for column in columns])))
            self.columns = columns
            for index, column in enumerate(columns):
                column.index = index
            self._clear()

    def _select(self, chosen: Tensor) -> None:
        self.problem.select_members(chosen)
        self.primal, self.ys = self.primal[..., chosen], self.ys[..., chosen]
        self.kept = self.kept[0][:, chosen], self.kept[1][:, chosen]


class Column:
    speed = np.inf  # It is never asked for part of a block.

    def __init__(self, batch: Any, index: int, work: float) -> None:
        self.batch, self.index, self.step_work = batch, index, work
        self.device = str(batch.problem.device)
        self.loaded: Reading | None = None

    def load(self, x: Vector, y: Vector) -> None:
        batch, problem = self.batch, self.batch.problem
        batch.settle()
        primal, dual = problem.upload(x)[:, None], problem.upload(y)[:, None]
        batch.primal[..., self.index], batch.ys[..., self.index] = self._state(primal, dual)[..., 0], dual[:, 0]
        self.loaded = Reading.of(problem.measure(primal, dual, slice(self.index, self.index + 1))[:, 0].tolist())

    def _state(self, x: Tensor, y: Tensor) -> Tensor:
        return x

    def read(self, which: int) -> Reading:
        return self.loaded or Reading.of(self.batch.readings[which][self.index])

    def keep(self, which: int) -> None:
        self.batch.keeps[self.index] = which

    def kept(self) -> tuple[Vector, Vector]:
        which = self.batch.keeps[self.index]
        return self._download(*self.batch.kept) if which == NOTHING else self.point(which)

    def point(self, which: int) -> tuple[Vector, Vector]:
        return self._download(self.batch.xs[which], self.batch.ys[which])

    def _download(self, xs: Tensor, ys: Tensor) -> tuple[Vector, Vector]:
        return xs[:, self.index].cpu().numpy().copy(), ys[:, self.index].cpu().numpy().copy()

    def adapt(self, error: float) -> None:
        """The members share their matrices, so none can skip rows."""


class PdqpColumn(Column):
    def advance(self, schedule: Table) -> None:
        self.loaded, self.batch.schedule[: len(schedule), :, self.index] = None, schedule

    def restart(self, which: int) -> tuple[float, float]:
        self.batch.restarts[self.index] = which
        return tuple(self.batch.distances[which][self.index])


class PdqpBatch(Batch):
    candidates = (CURRENT, AVERAGE)

    def __init__(self, problems: list[Prepared], device: torch.device) -> None:
        super().__init__(problems, device, PdqpColumn)
        self.primal, self.schedule = (
            self.problem.l.new_zeros(3, *self.problem.l.shape),
            np.zeros((BLOCK, 5, len(problems))),
        )

    @property
    def xs(self) -> Tensor:
        return self.primal

    def _steps(self, count: int) -> None:
        pdqp_steps(self.problem, self.xs, self.ys, self.problem.upload(self.schedule[:count, :, : len(self.columns)]))
        moves = [(state[:ANCHOR] - state[ANCHOR]).square().sum(1).sqrt() for state in (self.xs, self.ys)]
        self.distances = torch.stack(moves, 2).tolist()


class HalpernColumn(Column):
    def _state(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([x, x, self.batch.problem.Q(x), self.batch.problem.At(y)])

    def advance(self, k: int, count: int, sigma: float) -> None:
        self.loaded, self._restarted, self.batch.numbers[:, self.index] = None, k == 0, (k, sigma)

    def moves(self, sigma: float) -> tuple[Move, Move]:
        first, now, _ = self.batch.moves[self.index]
        if self._restarted:
            self._first = Move(*first)
        return self._first, Move(*now)

    def restart(self, sigma: float) -> Move:
        self.batch.restarts[self.index] = BAR
        return Move(*self.batch.moves[self.index][2])


class HalpernBatch(Batch):
    candidates = (BAR,)

    def __init__(self, problems: list[Prepared], device: torch.device, bounds: tuple[float, float]) -> None:
        super().__init__(problems, device, HalpernColumn)
        self.primal, self._bounds = self.problem.l.new_zeros(3, 4, *self.problem.l.shape), bounds
        self.numbers = np.ones((2, len(problems)))

    @property
    def xs(self) -> Tensor:
        return self.primal[:, X]

    def _steps(self, count: int) -> None:
        (k, sigma), state = self.numbers[:, : len(self.columns)], (self.problem, self.primal, self.ys)
        pulls, sigma = self.problem.upload(1 / (k + np.arange(1, count + 1)[:, None])), self.problem.upload(sigma)
        halpern_steps(*state, pulls[:1], sigma, self._bounds)
        first = halpern_move(*state, PLAIN, sigma, self._bounds)
        halpern_steps(*state, pulls[1:], sigma, self._bounds)
        last = [halpern_move(*state, origin, sigma, self._bounds) for origin in (PLAIN, ANCHOR)]
        self.moves = torch.stack([first, *last]).permute(2, 0, 1).tolist()
