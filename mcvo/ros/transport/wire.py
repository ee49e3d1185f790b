"""The stages' dataclasses as the bytes of a message: a head, an outline, then the arrays."""

import struct
from array import array
from typing import Any

from mcvo.errors import InputError
from mcvo.formats.packing import UNPACKING_ERRORS, deserialize, serialize

FORMAT_VERSION = 3
"""The format's version. Each only adds fields with defaults, so older messages stay readable."""
_HEAD = struct.Struct("<4sII")
_MAGIC = b"mcvo"


def pack(value: object) -> "array[int]":
    """Serialize dataclasses, enums, arrays, tuples, lists, dicts and scalars, nested in any way."""
    return array("B", b"".join(pieces(value)))


def pieces(value: object) -> list[memoryview]:
    """Return the bytes of `pack` in pieces, without copying the arrays."""
    outline, blocks = serialize(value)
    return [memoryview(_HEAD.pack(_MAGIC, FORMAT_VERSION, len(outline)) + outline), *blocks]


def unpack(data: "array[int] | memoryview", *kinds: type) -> Any:
    """Invert `pack`. The value may hold `kinds`, and the types that their fields mention."""
    try:
        magic, version, length = _HEAD.unpack_from(data)
        if magic != _MAGIC or not 1 <= version <= FORMAT_VERSION:
            raise ValueError(f"it is not in mcvo's format {FORMAT_VERSION}")
        view = memoryview(data)[_HEAD.size :]
        return deserialize(bytes(view[:length]), view[length:], kinds)
    except (struct.error, *UNPACKING_ERRORS) as error:
        raise InputError(
            f"unreadable message ({error!s:.80}); are all nodes of one version of mcvo?"
        ) from None
