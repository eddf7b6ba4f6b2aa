"""Model files: safetensors with a format version and a checksum. docs/model-format.md is the specification."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from l2qp.errors import ModelError
from l2qp.machine.atomic import replacing

FORMAT, VERSION = "l2qp-model", 5
LATER_KEYS = {"sets": 2, "folded": 3}  # With the version that brought each.
MAX_BYTES = 2**30

Arrays = dict[str, np.ndarray]


def _checksum(arrays: Arrays, config: str) -> str:
    value = zlib.crc32(config.encode())
    for name in sorted(arrays):
        value = zlib.crc32(arrays[name].tobytes(), zlib.crc32(name.encode(), value))
    return f"{value:08x}"


def encode(arrays: Arrays, config: dict[str, Any]) -> bytes:
    arrays, text = {name: np.ascontiguousarray(array) for name, array in arrays.items()}, json.dumps(config)
    metadata = {"format": FORMAT, "format_version": str(VERSION), "config": text, "crc32": _checksum(arrays, text)}
    return safetensors.numpy.save(arrays, metadata)


def write(path: str | os.PathLike[str], content: bytes) -> None:
    try:
        with replacing(path) as file:
            file.write(content)
    except OSError as error:
        raise ModelError(f"cannot write the model file {path}: {error.strerror}") from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail now, and not when training is done."""
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        cause = "it is a folder" if target.is_dir() else f"its folder {target.parent} is missing or read-only"
        raise ModelError(f"cannot write the model file {path}: {cause}")


def read(path: str | os.PathLike[str], max_bytes: float) -> bytes:
    try:
        with open(path, "rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > max_bytes:
                raise ModelError(f"the model file {path} has {size} bytes, more than max_bytes={max_bytes:.0f}")
            return file.read(size)
    except OSError as error:
        raise ModelError(f"cannot read the model file {path}: {error.strerror}") from error


def decode(content: bytes, path: str | os.PathLike[str]) -> tuple[Arrays, dict[str, Any]]:
    metadata = _metadata(content, path)
    version = str(metadata.get("format_version"))
    if version not in map(str, range(1, VERSION + 1)):
        newer = version.isdecimal() and int(version) > VERSION
        advice = "it was saved by a newer l2qp, so upgrade to open it" if newer else "the file is damaged"
        raise ModelError(f"the model file {path} has format version {version}, not 1 to {VERSION}: {advice}")
    try:
        arrays = safetensors.numpy.load(content)
        if _checksum(arrays, metadata["config"]) != metadata["crc32"]:
            raise ValueError("its checksum does not match")
        return arrays, json.loads(metadata["config"]) | {
            key: None for key, since in LATER_KEYS.items() if int(version) < since
        }
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"the model file {path} is truncated or damaged: {error}") from error


def _metadata(content: bytes, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The library gives the metadata only for a path, and the file there may have been replaced since."""
    if len(content) < 9:
        raise ModelError(f"the model file {path} is empty or truncated")
    if content[8:9] != b"{":
        raise ModelError(f"{path} is not an l2qp model file: it is not in the safetensors format")
    try:
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__")
    except (ValueError, RecursionError):
        raise ModelError(f"the model file {path} is truncated or damaged: its header cannot be read") from None
    if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
        raise ModelError(f"{path} is not an l2qp model file: it holds tensors saved by another program")
    return metadata
