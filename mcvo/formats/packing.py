"""Serialize any dataclass as an outline in JSON and the raw contents of its arrays.

Nothing here names a field, so a new field needs no change. Unlike pickle, unpacking builds only the
classes that the expected types mention.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

UNPACKING_ERRORS = (ValueError, TypeError, LookupError, OverflowError, RecursionError)
_SCALARS = {bool, int, float, str, type(None)}
_COPIED_BYTES = 4096
"""Up to this size, copying an array costs less than exporting a view of it."""
_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def serialize(value: object) -> tuple[bytes, list[memoryview]]:
    """Return the outline and array blocks of nested dataclasses, enums, containers and scalars.

    The containers are tuples, lists and dicts.
    """
    blocks: list[memoryview] = []
    return _ENCODER.encode(_outline(value, blocks)).encode(), blocks


def deserialize(
    outline: bytes, blocks: memoryview, kinds: tuple[type, ...], skip_unknown: bool = False
) -> Any:
    """Invert `serialize`. The value may hold `kinds`, and the classes that their fields mention.

    A missing field gets its default. With `skip_unknown`, unknown fields are left out, and a value
    of an unknown class becomes None. Anything else raises one of `UNPACKING_ERRORS`.
    """
    return _Reader(blocks, _classes(kinds), skip_unknown).read(json.loads(outline))


def _outline(value: Any, blocks: list[memoryview]) -> Any:
    """Return a scalar as it is, and all else as a list that begins with its kind.

    The contents of arrays are appended to `blocks`.
    """
    if isinstance(value, np.ndarray):
        blocks.append(_bytes_of(value))
        return ["array", _dtype_name(value.dtype), value.shape]
    kind: type = type(value)
    if kind in _SCALARS:
        return value
    if is_dataclass(kind):
        parts = {name: _outline(getattr(value, name), blocks) for name in _field_names(kind)}
        return [kind.__name__, parts]
    if isinstance(value, Enum):
        return [kind.__name__, value.value]
    if isinstance(value, dict):
        return ["dict", *(_outline(item, blocks) for item in value.items())]
    if isinstance(value, tuple | list):
        name = "tuple" if isinstance(value, tuple) else "list"
        return [name, *[_outline(item, blocks) for item in value]]
    return value.item() if isinstance(value, np.generic) else value


def _bytes_of(array: NDArray[Any]) -> memoryview:
    """Return an array's contents in row order. A small one is copied, which is quicker."""
    if array.nbytes <= _COPIED_BYTES:
        return memoryview(array.tobytes())
    return array.ravel().view(np.uint8).data


@cache
def _dtype_name(dtype: np.dtype[Any]) -> str:
    return dtype.str


class _Reader:
    """Rebuilds a value from its outline, taking its arrays from the blocks in order."""

    def __init__(self, blocks: memoryview, classes: dict[str, type], skip_unknown: bool) -> None:
        self._blocks = blocks
        self._classes = classes
        self._skip_unknown = skip_unknown

    def read(self, outline: Any) -> Any:
        match outline:
            case ["array", dtype, shape]:
                values = np.frombuffer(self._blocks, dtype, math.prod(shape))
                self._blocks = self._blocks[values.nbytes :]
                return values.reshape(shape).copy()  # Aligned and writable, as kernels expect.
            case ["tuple" | "list" | "dict" as kind, *items]:
                return {"tuple": tuple, "list": list, "dict": dict}[kind](map(self.read, items))
            case [name, dict(parts)]:
                return self._build(name, parts)
            case [name, member]:
                return None if self._is_skipped(name) else self._classes[name](member)
        return outline

    def _build(self, name: str, outlines: dict[str, Any]) -> Any:
        kind = None if self._is_skipped(name) else self._classes[name]
        # The fields of a skipped value are read too, as its arrays lie before the next value's.
        parts = {key: self.read(outline) for key, outline in outlines.items()}
        if kind is None:
            return None
        if self._skip_unknown:
            parts = {key: parts[key] for key in _field_names(kind) if key in parts}
        return kind(**parts)

    def _is_skipped(self, name: str) -> bool:
        return self._skip_unknown and name not in self._classes


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind) if field.init)


@cache
def _classes(kinds: tuple[type, ...]) -> dict[str, type]:
    return {found.__name__: found for kind in kinds for found in _mentioned(kind)}


def _mentioned(hint: Any) -> Iterator[type]:
    """Yield the dataclasses and enums in a type hint, and recursively in their fields."""
    inner = get_args(hint)
    if isinstance(hint, type) and (is_dataclass(hint) or issubclass(hint, Enum)):
        yield hint
        inner = tuple(get_type_hints(hint).values()) if is_dataclass(hint) else ()
    for part in inner:
        yield from _mentioned(part)
