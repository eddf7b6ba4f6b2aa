"""Compiled kernels on disk, one file each, named by all that went into them.

Numba's own cache goes by file times, overlooks changes to callees, and does not read a folder that it cannot write.
"""

import contextlib
import functools
import os
import pickle
import sys
import zlib
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import compiler, serialize
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.misc.appdirs import user_cache_dir

from l2qp.atomic import replacing

HERE = Path(__file__).parent


@functools.cache
def folders() -> list[Path]:
    """All are read, and the first that allows it is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "l2qp")]
    return [HERE / "__pycache__", Path(user_cache_dir("l2qp", False))]


def can_be_written() -> bool:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
    return any(os.access(folder, os.W_OK) for folder in folders())


@functools.cache
def _toolchain() -> str:
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    settings = cpu_target.target_context.codegen().magic_tuple(), os.environ.get("NUMBA_BOUNDSCHECK")
    records = path.read_bytes() if (path := HERE / "records.py").is_file() else b""  # It generates code.
    return f"{zlib.crc32(repr((versions, settings, records)).encode()):08x}"


def _without_bitcode(compiled: Any) -> tuple[Any, ...]:
    """No kernel is linked into another, so loading needs only the names of its entry points, in half the time."""
    match compiled._reduce():
        case (title, "object", (code, _)), *rest:
            names = compiled.fndesc.llvm_func_name, compiled.fndesc.llvm_cpython_wrapper_name
            stubs = binding.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}' for name in names))
            return (title, "object", (code, stubs.as_bitcode())), *rest
        case other:
            return other


class Cache:
    """Of one kernel, with the methods that Numba's dispatcher calls."""

    def __init__(self, name: str, digest: str) -> None:
        self._file = f"{name}-{digest}-{_toolchain()}.kernel"

    def exists(self) -> bool:
        return any(os.path.exists(folder / self._file) for folder in folders())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A damaged file counts as none."""
        for folder in folders():
            try:
                content = (folder / self._file).read_bytes()
            except OSError:
                continue
            if content[4:] and content[:4] == zlib.crc32(content[4:]).to_bytes(4):
                rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(content[4:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        content = serialize.dumps(_without_bitcode(compiled))
        for folder in folders():
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with replacing(folder / self._file) as file:
                    file.write(zlib.crc32(content).to_bytes(4) + content)
                return
