"""A batch of a family's members: in shares for the threads, and in chunks that bound the memory."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.batch import layered
from l2qp.errors import ProblemError
from l2qp.hosts.conversion import Converted
from l2qp.hosts.leaves import Batch, Picks
from l2qp.hosts.parametric import Family, Member, Members
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.parametric.tables import AffineProblems
from l2qp.problem.qp import QP
from l2qp.session import Session
from l2qp.solver.metric.family import Network
from l2qp.solver.plan.pivoting import allows_stack
from l2qp.solver.result import Result, Status
from l2qp.solver.working_set import members as compiled
from l2qp.solver.working_set.results import result_of
from l2qp.solver.working_set.stack import Summary, new_answers

CHUNK_ENTRIES = 2_000_000  # Of the tables of the members that a thread has in hand.
NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)
ARRAYS = ("x", "y", "z", "active_rows", "active_bounds")  # Of a `Result`.


class Lane(NamedTuple):
    """What one thread keeps from batch to batch."""

    members: Members
    session: Session


class Chunk(NamedTuple):
    """Its tables may be sparse. `others` has the results of a session, without the arrays that are in the tables."""

    first: int
    x: Any
    multipliers: Any  # y is among them.
    z: Any
    active_rows: np.ndarray  # As bits.
    active_bounds: Any
    summaries: np.ndarray
    others: dict[int, Result]
    seconds: float  # For each member that has no result there.


def _dense(table: Any) -> np.ndarray:
    return table.toarray() if sp.issparse(table) else table


class Results(Sequence[Result]):
    """Of a batch. Each is made when it is read."""

    def __init__(self, size: int, variables: list[Picks], members: Members) -> None:
        self._variables, self._sense = variables, -1.0 if members.family.maximize else 1.0
        self._y_places, self._is_packed = members.y_places, size > chunk_size(members.family)
        self.status, self.objective = np.empty(size, object), np.empty(size)
        self.status.fill(Status.OPTIMAL)
        self.values = tuple(_table_for(picks, size) for picks in variables)
        self._chunks: list[Chunk] = []
        self.device_note = ""

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, member: Any) -> Any:
        if isinstance(k := range(len(self))[member], range):
            return [self[one] for one in k]
        result = self._result(k)
        result.device_note = result.device_note or self.device_note
        return result

    def _result(self, k: int) -> Result:
        chunk = next(chunk for chunk in self._chunks if 0 <= k - chunk.first < len(chunk.summaries))
        own, tables = k - chunk.first, (chunk.x, chunk.multipliers, chunk.z, chunk.active_bounds)
        x, multipliers, z, bounds = (_dense(table[[own]])[0] for table in tables)
        y = multipliers[self._y_places]
        rows = np.unpackbits(chunk.active_rows[own], count=len(y)).view(bool)
        if other := chunk.others.get(own):
            arrays: dict[str, Any] = dict(zip(ARRAYS, (x, y, z, rows, bounds), strict=True))
            return other if len(other.x) else dataclasses.replace(other, **arrays)
        summary = Summary._make(chunk.summaries[own].tolist())._replace(objective=float(self.objective[k]))
        return result_of((x, y, z), (rows, bounds), summary, None, "previous", "", 1.0, chunk.seconds)

    def pick_multipliers(self, picks: Picks) -> np.ndarray:
        picked = _table_for(picks, len(self))
        for chunk in self._chunks:
            picked[chunk.first : chunk.first + len(chunk.summaries)] = picks.take(_dense(chunk.multipliers))
        picked[(self.status == NO_SOLUTION[0]) | (self.status == NO_SOLUTION[1])] = np.nan
        return picked

    def add(self, first: int, tables: compiled.Tables, others: dict[int, Result], seconds: float) -> None:
        x, _, z, rows, bounds, summaries = tables.answers
        own = slice(first, first + len(summaries))
        self.objective[own] = self._sense * Summary._make(summaries.T).objective
        for table, picks in zip(self.values, self._variables, strict=True):
            table[own] = picks.take(np.hstack([x, tables.multipliers]) if picks.reaches(x.shape[1]) else x)
        for k, result in others.items():
            self.status[first + k], self.objective[first + k] = result.status, result.objective
            for table in self.values if result.status in NO_SOLUTION else ():
                table[first + k] = np.nan
        x, multipliers, z, bounds = map(self._packed, (x, tables.multipliers, z, bounds))
        self._chunks.append(Chunk(first, x, multipliers, z, np.packbits(rows, 1), bounds, summaries, others, seconds))

    def _packed(self, table: np.ndarray) -> Any:
        """Most multipliers are zero."""
        is_smaller = self._is_packed and np.count_nonzero(table) * (table.itemsize + 4) < table.nbytes
        return sp.csr_array(table) if is_smaller else table


def _table_for(picks: Picks, size: int) -> np.ndarray:
    return np.empty((size, *picks.places.shape), float if picks.imaginary is None else complex)


def chunk_size(family: Family) -> int:
    return max(CHUNK_ENTRIES // (family.c.shape[1] + 2 * sum(family.A.shape)), 1)


def solve_share(
    lane: Lane, batch: Batch, share: range, results: Results, advance: Callable[[int], Any], abandon: threading.Event
) -> None:
    for first, tables in _chunks(lane, batch, share, chunk_size(lane.members.family)):
        count, others, k, seconds = len(tables.thetas), dict[int, Result](), 0, 0.0
        while k < count:
            if abandon.is_set():
                return
            began, member = now(), member_of(lane, tables.thetas[k], first + k)
            others[k], began = _written(lane, tables, k, member, lane.session.solve(member.qp, began)), now()
            end = _solve_following(lane, member, tables, k + 1) if isinstance(member, Member) else k + 1
            advance(end - k)
            k, seconds = end, seconds + now() - began
        results.add(first, tables, others, seconds / max(count - len(others), 1))


def solve_share_by_layers(
    network: Network,
    maps: AffineProblems,
    lane: Lane,
    batch: Batch,
    share: range,
    results: Results,
    advance: Callable[[int], Any],
    abandon: threading.Event,
) -> None:
    @functools.lru_cache(maxsize=1)
    def member(k: int, first: int) -> Converted:
        return member_of(lane, tables.thetas[k], first + k)

    def qp_of(k: int) -> QP:
        return member(k, first).qp

    for first, tables in _chunks(lane, batch, share, layered.chunk_size(network)):
        others = dict[int, Result]()
        for k, result in layered.solve_by_layers(network, maps.at(tables.thetas), qp_of, lane.session, abandon):
            others[k] = _written(lane, tables, k, member(k, first), result)
            advance(1)
        if abandon.is_set():
            return
        results.add(first, tables, others, 0.0)


def _chunks(lane: Lane, batch: Batch, share: range, size: int) -> Iterator[tuple[int, compiled.Tables]]:
    rows, n = lane.members.family.A.shape
    for first in range(share.start, share.stop, size):
        count = min(size, share.stop - first)
        answers, thetas = new_answers(count, n, lane.members.rows), batch.thetas(range(first, first + count))
        yield first, compiled.Tables(thetas, answers, np.empty((count, rows)))


def member_of(lane: Lane, theta: Vector, number: int) -> Converted:
    try:
        return lane.session.member_of(lane.members, theta.copy())
    except ProblemError as error:
        raise ProblemError(f"member {number}: {error}") from None


def _written(lane: Lane, tables: compiled.Tables, k: int, member: Converted, result: Result) -> Result:
    """Its arrays go into the tables, and the rest of it is returned."""
    tables.multipliers[k] = member.multipliers(result.y, result.z)
    fits = np.array_equal(result.y, tables.multipliers[k, lane.members.y_places])
    for name, table in zip(ARRAYS, tables.answers[: len(ARRAYS)], strict=True):
        table[k] = getattr(result, name) if fits or name == "x" else 0
    if fits:
        vars(result := Result(**vars(result))).update(dict.fromkeys(ARRAYS, ()))
    return result


def _solve_following(lane: Lane, member: Member, tables: compiled.Tables, first: int) -> int:
    """Without Python, if the working-set method alone has solved the one before."""
    members, session = lane
    memory, has_plain_Q = session.memory, members.is_convex or not len(member.maps.Q.places)
    is_ready = memory.last and memory.last.by_working_set and memory.last.is_optimal
    if memory.engine and is_ready and has_plain_Q and allows_stack(session.settings):
        return compiled.go_on(memory.engine, member, first, tables)
    return first
