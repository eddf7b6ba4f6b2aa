"""Nested dissection by METIS, if pymetis is installed.

METIS keeps the interpreter's lock, seeds the C library's generator and sets signal handlers. It therefore runs in a
process of its own, which also lets the time limit and Ctrl-C end it.
"""

import functools
import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from l2qp.jit import WideIndices
from l2qp.linalg.sparse import Csr

POLL_SECONDS = 0.02
GAIN = 0.4  # Of the work to factor, as far as can be known beforehand.
START_WORK, ENTRY_WORK = 2e8, 500  # For the process, and for each entry and row of the matrix.
DISSECT = """
import array, sys, pymetis
words = array.array("q", sys.stdin.buffer.read())
size = words[0]
graph = pymetis.CSRAdjacency(words[1 : size + 2], words[size + 2 :])
sys.stdout.buffer.write(array.array("q", pymetis.nested_dissection(graph)[0]))
"""


@functools.cache
def can_dissect() -> bool:
    return bool(sys.executable and not getattr(sys, "frozen", False) and importlib.util.find_spec("pymetis"))


def dissection_work(K: Csr) -> float:
    return START_WORK + ENTRY_WORK * (len(K.values) + K.columns)


def is_worth_dissecting(K: Csr, work: float) -> bool:
    """Given the work of all its factorisations in the order of minimum degree."""
    return dissection_work(K) < GAIN * work < np.inf and can_dissect()


def nested_dissection(K: Csr, tick: Callable[[], None]) -> WideIndices | None:
    """By METIS. None if that fails."""
    off_diagonal = K.indices != np.repeat(np.arange(K.columns), np.diff(K.indptr))
    indptr = np.concatenate([[0], np.cumsum(off_diagonal)])[K.indptr]
    graph = np.concatenate([[K.columns], indptr, K.indices[off_diagonal]], dtype=np.int64).tobytes()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        process = subprocess.Popen([sys.executable, "-P", "-c", DISSECT], env=environment, **streams)
    except OSError:
        return None
    with ThreadPoolExecutor(1) as pool:
        try:
            reply = pool.submit(process.communicate, graph)
            while not wait([reply], POLL_SECONDS).done:
                tick()
        finally:
            process.kill()
    output = reply.result()[0]
    return np.frombuffer(output, np.int64) if len(output) == 8 * K.columns else None
