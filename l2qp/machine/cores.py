"""How many cores this process may use."""

import functools
import math
import os
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


@functools.cache
def cpu_quota(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> float:
    """The least, in cores, that a Linux control group allows: the process's own, or one above it."""
    quota = math.inf
    for line in ["::/", ":cpu:/", *_read(membership).splitlines()]:
        _, controllers, group = line.split(":", 2)
        for path in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            folder = root / controllers / path
            words = (_read(folder / "cpu.max") or _read(folder / "cpu.cfs_quota_us")).split()
            words += _read(folder / "cpu.cfs_period_us").split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def available_cores() -> int:
    """Threads that spin while they wait would use up a quota, so a fraction of a core is not counted."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, cpu_quota())))


def available_threads() -> int:
    """The cores, or OMP_NUM_THREADS if that is lower."""
    cores, asked = available_cores(), os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) else cores
