"""Compiled kernels on disk, one file each, named by all that went into them.

Numba's own cache goes by file times, overlooks changes to callees, and does not read a folder that it cannot write.
Loading a file runs its code, so none is loaded from where another user could have put it.
"""

import contextlib
import functools
import os
import stat
import sys
import zlib
from pathlib import Path

import llvmlite
import numba

from l2qp.jit import internals
from l2qp.machine.atomic import replacing

HERE = Path(__file__).parent
CODE_GENERATORS = ("internals.py", "records.py", "denormals.py", "simd.py")
FOLDER_MODE, FILE_MODE = 0o755, 0o644


@functools.cache
def folders() -> list[Path]:
    """All are read, and the first that allows it is written."""
    beside_the_package = HERE / "__pycache__" / "kernels"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "l2qp"), beside_the_package]
    return [beside_the_package, Path(internals.user_cache_dir("l2qp", False))]


@functools.cache
def _trusted_users() -> set[int]:
    """Whoever owns the package could change its code anyway."""
    return {0, os.geteuid(), os.stat(__file__).st_uid}


def _is_private(status: os.stat_result) -> bool:
    """Whether only trusted users can write to it. Windows has no such bits, and keeps a user's folders private."""
    if sys.platform == "win32":
        return True
    return status.st_uid in _trusted_users() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _exists_privately(path: str | Path) -> bool:
    try:
        return _is_private(os.stat(path))
    except OSError:
        return False


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(FOLDER_MODE, parents=True, exist_ok=True)
        if _exists_privately(folder) and os.access(folder, os.W_OK):
            return folder
    return None


@functools.cache
def _toolchain() -> str:
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    settings = internals.processor(), os.environ.get("NUMBA_BOUNDSCHECK")
    generators = [path.read_bytes() for name in CODE_GENERATORS if (path := HERE / name).is_file()]
    return f"{zlib.crc32(repr((versions, settings, generators)).encode()):08x}"


class Cache:
    """The file of one kernel. It begins with a checksum of the rest."""

    def __init__(self, name: str, digest: str) -> None:
        self._file = f"{name}-{digest}-{_toolchain()}.kernel"

    def _paths(self) -> list[str]:
        return [f"{folder}{os.sep}{self._file}" for folder in folders() if _exists_privately(folder)]

    def exists(self) -> bool:
        return any(map(_exists_privately, self._paths()))

    def read(self) -> bytes | None:
        """A damaged file counts as none."""
        for path in self._paths():
            with contextlib.suppress(OSError), open(path, "rb") as file:
                if _is_private(os.fstat(file.fileno())):  # The open file, as the path may lead elsewhere by now.
                    checksum, content = file.read(4), file.read()
                    if content and checksum == zlib.crc32(content).to_bytes(4):
                        return content
        return None

    def write(self, content: bytes) -> None:
        if folder := writable_folder():
            with contextlib.suppress(OSError), replacing(folder / self._file, FILE_MODE) as file:
                file.write(zlib.crc32(content).to_bytes(4) + content)
