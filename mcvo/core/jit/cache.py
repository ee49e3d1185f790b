"""Compiled kernels on disk, in place of Numba's cache.

Numba's cache neither checks nor syncs its files, reads only a folder it can write, and misses a
change to a callee in another file.

Each signature of a kernel has one file: a SHA-256, then Numba's pickle of the machine code. The
hash also covers the file's name, the source, the options and the compiler's version, so that a
stale file and a damaged one fail the same check. Either is compiled again and replaced.
"""

import hashlib
import logging
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from mcvo.core.jit.compiler import prepare_to_load
from mcvo.core.jit.progress import Compilation
from mcvo.core.jit.sources import file_digest, source_digest

WRITING = threading.Lock()
"""Held while a partial file exists, so that a thread can end the process without leaving one."""
_CHECKSUM_BYTES = 32
"""The length of the SHA-256 digest at the start of each file."""


class KernelCache:
    """The cache of one kernel, with the methods that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, object]) -> None:
        if function.__closure__:
            raise TypeError(f"{function.__qualname__}: a kernel cannot be a closure")
        self._function = function
        self._options = options
        self._source = Path(function.__code__.co_filename)
        self._name = f"{function.__module__}.{function.__name__}"
        file_digest(function)  # The file may be edited between the import and the first call.
        Compilation.declared += 1

    @property
    def cache_path(self) -> str:
        """The folder that is tried first."""
        return str(cache_folders(self._source.parent)[0])

    def load_overload(self, signature: object, context: Any) -> Any:
        """Return the cached `CompileResult`, or None if the kernel has to be compiled."""
        prepare_to_load(context)
        name = self._file_name(signature, context.codegen())
        payload = self._read(name)
        compilation = Compilation.current
        if payload is None and compilation:
            has_waited = compilation.wait_for_turn()
            if has_waited:
                payload = self._read(name)
        if payload is not None:
            return CompileResult._rebuild(context, *pickle.loads(payload))
        if compilation and compilation.on_cacheable_miss and self._can_write():
            compilation.on_cacheable_miss()
        return None

    def save_overload(self, signature: object, result: Any) -> None:
        """Write a `CompileResult` to the first folder that takes it. If none does, only warn."""
        if result.library.has_dynamic_globals:
            raise TypeError(f"{self._name}: code that holds an address cannot be cached")
        payload = dumps(result._reduce())
        name = self._file_name(signature, result.codegen)
        error = self._write(name, self._checksum(name, payload) + payload)
        if error:
            _warn_of_no_cache(error.strerror)
        compilation = Compilation.current
        if compilation:
            compilation.compiled.add(self._name)
            compilation.save_error = compilation.save_error or error

    def flush(self) -> None:
        """Remove the kernel's files, for `recompile`."""
        for folder in cache_folders(self._source.parent):
            for path in folder.glob(f"{self._name}.*.kernel"):
                with suppress(OSError):
                    path.unlink()

    def _file_name(self, signature: object, codegen: Any) -> str:
        """Return a name that is unique to the signature, the processor and the Python version."""
        variant = (str(signature), codegen.magic_tuple(), sys.implementation.cache_tag)
        return f"{self._name}.{_short_hash(repr(variant))}.kernel"

    @cached_property
    def _fingerprint(self) -> bytes:
        """The compiler's version, the options and the source's digest."""
        options = {
            key: sorted(value) if isinstance(value, set) else value
            for key, value in self._options.items()
        }
        compiler = (numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK)
        return repr((compiler, sorted(options.items()))).encode() + source_digest(self._function)

    def _checksum(self, name: str, payload: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + name.encode() + payload).digest()

    def _read(self, name: str) -> bytes | None:
        """Return the payload of the first file of this name whose checksum is valid, if any."""
        for folder in cache_folders(self._source.parent):
            with suppress(OSError):
                content = (folder / name).read_bytes()
                payload = content[_CHECKSUM_BYTES:]
                if content[:_CHECKSUM_BYTES] == self._checksum(name, payload):
                    return payload
        return None

    def _can_write(self) -> bool:
        for folder in cache_folders(self._source.parent):
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return True
        return False

    def _write(self, name: str, content: bytes) -> OSError | None:
        """Write to the first folder that allows it. Return the last error if none does."""
        failure = None
        for folder in cache_folders(self._source.parent):
            try:
                with WRITING:
                    _write_synced(folder / name, content)
            except OSError as error:
                failure = error
            else:
                return None
        return failure


def cache_folders(source_folder: Path) -> list[Path]:
    """Return the cache folders for the modules in `source_folder`, in order of preference.

    That is NUMBA_CACHE_DIR alone if it is set, or else beside the source and in the user's cache.
    """
    subfolder = f"{source_folder.name}-{_short_hash(str(source_folder))}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, subfolder)]
    folders = [source_folder / "__pycache__"]
    with suppress(RuntimeError):  # A service's user may have no home.
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user_cache, "mcvo", subfolder))
    return folders


def _write_synced(path: Path, content: bytes) -> None:
    """Replace a file atomically, and return once it is synced to storage."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@cache
def _warn_of_no_cache(reason: str) -> None:
    logging.getLogger("mcvo").warning(
        f"the compiled kernels cannot be saved ({reason}), so each start compiles them again; "
        "set NUMBA_CACHE_DIR to a folder that can be written"
    )


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]
