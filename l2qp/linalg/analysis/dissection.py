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
START_WORK, ENTRY_WORK = 1.5e8, 500  # For the process, and for each entry and row of the graph.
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


def dissection_work(graph: Csr) -> float:
    return START_WORK + ENTRY_WORK * (len(graph.indices) + graph.columns)


def nested_dissection(graph: Csr, tick: Callable[[], None]) -> WideIndices | None:
    """Of a graph without a diagonal. None if METIS fails."""
    words = np.concatenate([[graph.columns], graph.indptr, graph.indices], dtype=np.int64).tobytes()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        process = subprocess.Popen([sys.executable, "-P", "-c", DISSECT], env=environment, **streams)
    except OSError:
        return None
    with ThreadPoolExecutor(1) as pool:
        try:
            reply = pool.submit(process.communicate, words)
            while not wait([reply], POLL_SECONDS).done:
                tick()
        finally:
            process.kill()
    output = reply.result()[0]
    return np.frombuffer(output, np.int64) if len(output) == 8 * graph.columns else None
