"""Further processes that compile kernels into the cache, as Numba compiles on one core.

Nothing waits for them. They work through the list from one end, and their parent from the other, so one that fails
or never starts costs only time.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from l2qp.jit import cache
from l2qp.machine.cores import available_cores

BYTES_PER_PROCESS = 6000  # Of bytecode. Less than this is compiled before another process is ready to begin.
MOST_PROCESSES = 4
PROGRAM = """
import importlib, sys
from l2qp.jit.kernels import KERNELS
for name in sys.argv[1:]:
    importlib.import_module(name.rpartition(".")[0])
    if not KERNELS[name].cache.exists():
        KERNELS[name].compile()
"""


@contextlib.contextmanager
def sharing(sizes: dict[str, int]) -> Iterator[list[str]]:
    """Start workers on the kernels of these sizes, and yield the order in which the caller should take them."""
    names = sorted(sizes)  # The kernels of a module share the most.
    count = min(available_cores(), MOST_PROCESSES, 1 + sum(sizes.values()) // BYTES_PER_PROCESS) - 1
    processes = []
    try:
        if count and sys.executable and not getattr(sys, "frozen", False) and cache.writable_folder():
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            for k in range(count):
                with contextlib.suppress(OSError):
                    command = [sys.executable, "-P", "-c", PROGRAM, *names[::-1][k::count]]
                    streams: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                    processes.append(subprocess.Popen(command, env=environment, **streams))
        yield names
    finally:
        for process in processes:
            process.kill()
            process.wait()
