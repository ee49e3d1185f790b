"""Hash all the source that goes into a compiled kernel, to detect a stale cache file."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np


@cache
def file_digest(function: Callable[..., Any]) -> bytes:
    """Return the SHA-256 of the function's file, as it was at the first call."""
    return hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).digest()


def source_digest(function: Callable[..., Any]) -> bytes:
    """Hash the function's file and the constants that it reads, and likewise for its callees."""
    digest = hashlib.sha256()
    functions = [function]
    for caller in functions:
        digest.update(file_digest(caller))
        for value in _globals_read(caller):
            callee = _python_function(value)
            if callee is None:
                digest.update(_constant_bytes(value))
            elif callee not in functions and _package(callee) == _package(function):
                functions.append(callee)
    return digest.digest()


def _globals_read(function: Callable[..., Any]) -> Iterator[object]:
    """Yield the values of the code's global names, and of `module.name` in the same package."""
    names = _names(function.__code__)
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and _package(value) == _package(function):
            yield from (vars(value).get(attribute) for attribute in names)
        else:
            yield value


def _names(code: CodeType) -> list[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


def _python_function(value: object) -> Callable[..., Any] | None:
    """Return the Python function behind a kernel, an intrinsic or a plain function, else None."""
    function = getattr(value, "__wrapped__", value)
    return function if inspect.isfunction(function) else None


def _package(item: ModuleType | Callable[..., Any]) -> str:
    name = item.__name__ if isinstance(item, ModuleType) else item.__module__
    return name.partition(".")[0]


def _constant_bytes(value: object) -> bytes:
    """Serialize a global number, tuple or array, which Numba copies into the machine code."""
    if isinstance(value, tuple):
        return b",".join(map(_constant_bytes, value))
    if isinstance(value, np.ndarray | np.generic | int | float):
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    return b""
