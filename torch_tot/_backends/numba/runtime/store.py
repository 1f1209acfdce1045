"""Compiled code on disk: one file for each kernel, which is read wherever it lies and trusted only if it is whole.

Numba's own cache would not do. It ignores a folder that it cannot write, fails on a damaged file, watches only the
entry point's own source, and in older versions goes by the time of that source, which a container's image rounds.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.misc.appdirs import user_cache_dir

_CORE = Path(__file__).parents[1]
_SUFFIX = ".nbc"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# What `_processor` gives under `NUMBA_CPU_NAME=generic`.
_ANY_PROCESSOR = "generic "


def _source_digest() -> str:
    suffix = Path(__file__).suffix  # An installation may have only `.pyc` files.
    files = sorted([*_CORE.glob(f"*/**/*{suffix}"), *_CORE.parent.glob(f"constants{suffix}")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


# Read on import: the files may change while a process runs the code that they held.
_SOURCE = _source_digest()


def short_digest(text: str) -> str:
    """Part of a file's name that stands for `text`."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _processor() -> str:
    """The processor that Numba compiles for, which is this one unless the environment names another."""
    name, features = numba.config.CPU_NAME or binding.get_host_cpu_name(), numba.config.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system.
            features = f"{binding.get_host_cpu_features().flatten()} {numba.config.ENABLE_AVX}"
    return f"{name} {features}"


def folders(processor: str | None = None) -> list[Path]:
    """Where the code of this source, these versions and a processor may lie, in the order of preference."""
    versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__, llvmlite.__version__
    target = binding.get_process_triple(), processor or _processor(), int(numba.config.OPT), numba.config.BOUNDSCHECK
    roots = (
        [numba.config.CACHE_DIR] if numba.config.CACHE_DIR else [_CORE / "__pycache__", user_cache_dir("numba", False)]
    )
    return [Path(root, f"torch_tot-{short_digest(f'{_SOURCE} {versions} {target}')}") for root in roots]


def writable_folder() -> Path | None:
    """The first of the `folders` that can be written."""
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def names() -> set[str]:
    """The kernels that have a whole file."""
    return {path.stem for folder in folders() for path in _files(folder) if _read(path) is not None}


def load(name: str, context: Any) -> Any:
    """Numba's result of compiling the kernel `name`, or `None` if no file gives it."""
    result = _load_from(folders(), name, context)
    if result is None and writable_folder() is None:
        # Code for any processor is slower, but better than compiling in every process.
        return _load_from(folders(_ANY_PROCESSOR), name, context)
    return result


def save(name: str, result: Any, folder: Path) -> None:
    """Write a kernel's file in one step, so that no process reads a part of it. A full disk only leaves it unsaved."""
    draft = folder / f"{name}.{os.urandom(8).hex()}.draft"
    with contextlib.suppress(Exception), global_compiler_lock:
        try:
            payload = serialize.dumps(result._reduce())
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(folder / f"{name}{_SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)


def _load_from(places: list[Path], name: str, context: Any) -> Any:
    for folder in places:
        if (payload := _read(folder / f"{name}{_SUFFIX}")) is not None:
            # Whatever keeps a file from loading, compiling again mends it.
            with contextlib.suppress(Exception), global_compiler_lock:
                context.refresh()
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
    return None


def _files(folder: Path) -> list[Path]:
    try:
        return list(folder.glob(f"*{_SUFFIX}"))
    except OSError:
        return []


def _read(path: Path) -> bytes | None:
    """What a file holds, if its checksum agrees. Damaged machine code would load, and then crash the process."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None
