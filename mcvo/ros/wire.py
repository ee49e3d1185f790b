"""The stages' dataclasses as bytes, whatever their fields: an outline in JSON, then the arrays.

Nothing here names a field, so a new one travels without further ado. Unlike pickle, unpacking
builds only the classes that the expected type mentions.
"""

import json
import math
import struct
from array import array
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np

from mcvo.errors import InputError

FORMAT_VERSION = 3
"""Each version only adds fields that have defaults, so older messages are read as they are."""
_HEAD = struct.Struct("<4sII")
_MAGIC = b"mcvo"


def pack(value: object) -> "array[int]":
    """Dataclasses, enums, arrays, tuples, lists, dicts and scalars, nested in any way."""
    return array("B", b"".join(pieces(value)))


def pieces(value: object) -> list[memoryview]:
    """The bytes of `pack`, with the arrays not yet copied."""
    blocks: list[memoryview] = []
    outline = json.dumps(_outline(value, blocks), separators=(",", ":")).encode()
    return [memoryview(_HEAD.pack(_MAGIC, FORMAT_VERSION, len(outline)) + outline), *blocks]


def unpack(data: "array[int] | memoryview", *kinds: type) -> Any:
    """What `pack` was given. It may hold `kinds`, and what their fields' types mention."""
    try:
        magic, version, length = _HEAD.unpack_from(data)
        if magic != _MAGIC or not 1 <= version <= FORMAT_VERSION:
            raise ValueError(f"it is not in mcvo's format {FORMAT_VERSION}")
        view = memoryview(data)[_HEAD.size :]
        return _Reader(view[length:], _classes(kinds)).read(json.loads(bytes(view[:length])))
    except (struct.error, ValueError, TypeError, LookupError, RecursionError) as error:
        raise InputError(
            f"unreadable message ({error!s:.80}); are all nodes of one version of mcvo?"
        ) from None


def _outline(value: Any, blocks: list[memoryview]) -> Any:
    """A scalar as it is, and all else as a list that begins with its kind."""
    if isinstance(value, np.ndarray):
        blocks.append(value.ravel().view(np.uint8).data)
        return ["array", value.dtype.str, value.shape]
    if isinstance(value, Enum):
        return [type(value).__name__, value.value]
    if is_dataclass(value):
        parts = {f.name: _outline(getattr(value, f.name), blocks) for f in fields(value) if f.init}
        return [type(value).__name__, parts]
    if isinstance(value, dict):
        return ["dict", *(_outline(item, blocks) for item in value.items())]
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return [kind, *(_outline(item, blocks) for item in value)]
    return value.item() if isinstance(value, np.generic) else value


class _Reader:
    """Follows an outline, and takes its arrays from the blocks in turn."""

    def __init__(self, blocks: memoryview, classes: dict[str, type]) -> None:
        self._blocks, self._classes = blocks, classes

    def read(self, outline: Any) -> Any:
        match outline:
            case ["array", dtype, shape]:
                values = np.frombuffer(self._blocks, dtype, math.prod(shape))
                self._blocks = self._blocks[values.nbytes :]
                return values.reshape(shape).copy()  # Aligned and writable, as kernels expect.
            case ["tuple" | "list" | "dict" as kind, *items]:
                return {"tuple": tuple, "list": list, "dict": dict}[kind](map(self.read, items))
            case [name, dict(parts)]:
                return self._classes[name](**{key: self.read(part) for key, part in parts.items()})
            case [name, member]:
                return self._classes[name](member)
        return outline


@cache
def _classes(kinds: tuple[type, ...]) -> dict[str, type]:
    return {found.__name__: found for kind in kinds for found in _mentioned(kind)}


def _mentioned(hint: Any) -> Iterator[type]:
    inner = get_args(hint)
    if isinstance(hint, type) and (is_dataclass(hint) or issubclass(hint, Enum)):
        yield hint
        inner = tuple(get_type_hints(hint).values()) if is_dataclass(hint) else ()
    for part in inner:
        yield from _mentioned(part)
