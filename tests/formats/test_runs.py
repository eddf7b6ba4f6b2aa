"""An MPS file gives the same problem, or the same error, in runs of lines and line by line."""

import random

import numpy as np
import pytest

import l2qp
from l2qp.formats import mps, mps_runs
from l2qp.formats.common import Limit, LineError
from l2qp.problem.qp import data_of

WORDS = ["nan", "1_0", "inf", "1D2", "-3", "1e999", "$", "*", "x1", "r2", "cost", "N", "UP", "MI", "BV", "RHS", "ROWS"]
WORDS += ["'MARKER'", "ENDATA", "NAME", "é", "\xa0", "\x0c", "٣", "\n", "\r", "set", "QSECTION", ""]


def sample(rng):
    n = m = 12
    lines = ["NAME test", "ROWS", *(f" {rng.choice('EGL')} r{i}" for i in range(m)), " N cost", "COLUMNS"]
    for j in range(n):
        lines += [" M 'MARKER' 'INTORG'"] * (j == 6) + [f" x{j} cost {j - 4} r{j} 1.5", f" x{j} r{(j + 1) % m} -2e0"]
    lines += [" M 'MARKER' 'INTEND'", "RHS", *(f" set r{i} {i}" for i in range(m))]
    lines += ["RANGES", *(f" r{i} {i - 3}" for i in range(m)), "BOUNDS"]
    for _ in range(n):
        kind = rng.choice(["UP", "UP", "LO", "FX", "FR", "MI", "PL"])
        lines += [f" {kind} set x{rng.randrange(n)} {rng.randint(-3, 3) if kind in ('UP', 'LO', 'FX') else ''}"]
    return [*lines, "QUADOBJ", *(f" x{j} x{j} 4 x{(j + 1) % n} 1" for j in range(n)), "ENDATA"]


def damaged(lines, rng):
    for _ in range(rng.randrange(3)):
        k, kind = rng.randrange(len(lines)), rng.randrange(5)
        words = lines[k].split(" ")
        place = rng.randrange(len(words))
        words[place : place + kind % 2] = [rng.choice(WORDS)]
        lines[k : k + 1] = [" ".join(words)] if kind < 3 else [lines[k]] * 2 if kind == 3 else [lines[k].lstrip()]
    return rng.choice(["\n", "\r\n"]).join(lines).encode()


def outcome(content):
    try:
        Q, c, A, *rest = data_of(mps.parse(content, Limit(np.inf), relax_integers=True))
    except l2qp.Error as error:
        return str(error)
    return [part.tolist() for part in (Q.dense(), c, A.dense(), *rest)]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("piece", [mps_runs.PIECE, 300])
def test_both_ways_agree(piece, monkeypatch):
    rng, taken, took = random.Random(piece), [], mps_runs.RunReader._took
    files = [damaged(sample(rng), rng) for _ in range(400)]
    monkeypatch.setattr(mps_runs, "PIECE", piece)
    monkeypatch.setattr(mps_runs.RunReader, "_took", lambda *call: taken.append(took(*call)) or taken[-1])
    in_runs = list(map(outcome, files))

    def refuse(*_):
        raise LineError("")

    monkeypatch.setattr(mps_runs.RunReader, "read_text", refuse)
    assert in_runs == list(map(outcome, files))
    assert np.mean(taken) > 0.8 and 100 < sum(isinstance(one, str) for one in in_runs) < 300
