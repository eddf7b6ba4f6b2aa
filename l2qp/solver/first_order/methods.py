"""Restarted PDQP and the restarted Halpern method: when to restart, and with which weight."""

import math
from abc import ABC, abstractmethod

import numpy as np

from l2qp.jit import Vector
from l2qp.optimality.residuals import Residuals
from l2qp.solver.first_order import rules
from l2qp.solver.first_order.iterates import AVERAGE, CURRENT, HalpernIterates, Iterates, PdqpIterates, Reading
from l2qp.solver.primal_weight import bounded

PDQP_LONGEST_SHARE = 0.36
HALPERN_LONGEST_SHARE = (0.5, 0.2)  # Before and after the merit has fallen tenfold.
SIGMA_DAMPING = 0.05


class Method(ABC):
    iterates: Iterates

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.k = self.t = 0  # Steps since the last restart, and in all.
        self.previous = math.inf

    def load(self, x: Vector, y: Vector) -> None:
        self.iterates.load(x, y)
        self.k, self.previous = 0, math.inf

    def advance(self, count: int) -> None:
        self._advance(count)
        self.k += count
        self.t += count

    @abstractmethod
    def _advance(self, count: int) -> None: ...

    @abstractmethod
    def candidates(self) -> dict[int, Residuals]:
        """Measure the points that could be returned, before scaling."""

    @abstractmethod
    def restart_if_due(self) -> None:
        """Decide on the measurements just taken."""


class Pdqp(Method):
    """The accelerated primal-dual hybrid gradient method of Lu and Yang."""

    iterates: PdqpIterates

    def __init__(self, iterates: PdqpIterates, norms: tuple[float, float], weight: float) -> None:
        super().__init__(weight)
        self.iterates, self.norms = iterates, norms
        self.eta = 0.0

    def load(self, x: Vector, y: Vector) -> None:
        super().load(x, y)
        self.anchor = self.iterates.read(CURRENT)

    def _advance(self, count: int) -> None:
        schedule = np.empty((count, 5))
        self.eta = rules.pdqp_schedule(schedule, self.k, self.eta, self.weight, *self.norms)
        self.iterates.advance(schedule)

    def candidates(self) -> dict[int, Residuals]:
        self.readings = {which: self.iterates.read(which) for which in (AVERAGE, CURRENT)}
        return {which: reading.unscaled for which, reading in self.readings.items()}

    def _merit(self, reading: Reading) -> float:
        primal, dual, gap = reading.scaled.relative()
        return max(self.weight * primal, dual / self.weight, gap)

    def restart_if_due(self) -> None:
        merit, which = min((self._merit(reading), which) for which, reading in self.readings.items())
        if rules.restart_due(merit, self._merit(self.anchor), self.previous, self.k / self.t, PDQP_LONGEST_SHARE):
            self.weight = rules.updated_weight(self.weight, *self.iterates.restart(which))
            self.anchor, self.k, self.previous = self.readings[which], 0, math.inf
        else:
            self.previous = merit


class Halpern(Method):
    """The Halpern–Peaceman–Rachford method of Chen et al. Its penalty σ is the inverse of the primal weight."""

    iterates: HalpernIterates

    def __init__(self, iterates: HalpernIterates, weight: float) -> None:
        super().__init__(weight)
        self.iterates = iterates
        self.first = self.best = math.inf
        self.best_sigma = 1 / weight

    def _advance(self, count: int) -> None:
        self.iterates.advance(self.k, count, 1 / self.weight)

    def candidates(self) -> dict[int, Residuals]:
        return {CURRENT: self.iterates.read(CURRENT).unscaled}

    def restart_if_due(self) -> None:
        sigma = 1 / self.weight
        at_restart, merit = (move.merit(sigma) for move in self.iterates.moves(sigma))
        if self.first == math.inf:
            self.first = at_restart
        if merit < self.best:
            self.best, self.best_sigma = merit, sigma
        longest = HALPERN_LONGEST_SHARE[self.best < 0.1 * self.first]
        if rules.restart_due(merit, at_restart, self.previous, self.k / self.t, longest):
            target = rules.best_sigma(sigma, *self.iterates.restart(sigma)[:4])
            trust = math.exp(-SIGMA_DAMPING * merit / self.best) if self.best > 0 else 0.0
            self.weight = bounded(1 / (target**trust * self.best_sigma ** (1 - trust)))
            self.k, self.previous = 0, math.inf
        else:
            self.previous = merit
