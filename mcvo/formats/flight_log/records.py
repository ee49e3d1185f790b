"""The records of a flight log, and their bytes. docs/results.md gives the layout.

Classes and fields are stored by name. So one that a log mentions must keep its name, and a new
field needs a default. test/formats/data holds a log of each format version to prove it.
"""

import struct
import sys
import zlib
from contextlib import suppress
from dataclasses import dataclass
from inspect import getmembers, isclass
from typing import Any, Self

import mcvo
from mcvo.backend.inputs import BackendInput
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.config_file import flatten, with_settings
from mcvo.formats.packing import UNPACKING_ERRORS, deserialize, serialize
from mcvo.result import SavedMap
from mcvo.rig import Lens, Rig, models

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FILE_NAME = "flight.mcvolog"
FORMAT_VERSION = 1
"""Rises only with a change that an earlier mcvo would misread, and not with a new field."""
MAGIC = b"mcvolog\n"
_CHECKSUM = struct.Struct("<I")
_SIZES = struct.Struct("<IIQ")
"""The format version, the bytes of the outline, and those of the compressed content."""
_CONTENT_START = len(MAGIC) + _CHECKSUM.size + _SIZES.size
"""The offset of the compressed content in a record, in bytes."""
_MAX_CONTENT_BYTES = 4 << 30
"""The most that one record may decompress to, which bounds the memory for a bad one."""
_COMPRESSION_LEVEL = -1
"""The Zstandard level. On arrays of floats, level 1 takes half as long again to save 2 %."""


@dataclass(frozen=True)
class Header:
    """The first record that each process writes to a log."""

    run_id: int
    rig: Rig
    settings: dict[str, Any]
    """The settings by dotted key."""
    mcvo_version: str = ""

    @classmethod
    def of(cls, run_id: int, rig: Rig, config: Config) -> Self:
        """Return the header for a run of this version of mcvo."""
        return cls(run_id, rig, flatten(config), mcvo.__version__)

    def config(self) -> Config:
        """Return the logged settings that this mcvo accepts, with defaults for all others."""
        config = Config()
        for key, value in self.settings.items():
            with suppress(InputError):
                config = with_settings(config, {key: value}, FILE_NAME)
        return config


LogRecord = Header | SavedMap | BackendInput
_LENSES = [kind for _, kind in getmembers(models, isclass) if issubclass(kind, Lens)]
_KINDS = (Header, SavedMap, BackendInput, *_LENSES)


def encode(record: LogRecord) -> bytes:
    """Return a record's bytes in the file: magic, checksum, sizes and compressed content."""
    outline, blocks = serialize(record)
    content = zstd.compress(b"".join([outline, *blocks]), level=_COMPRESSION_LEVEL)
    checked = _SIZES.pack(FORMAT_VERSION, len(outline), len(content)) + content
    return MAGIC + _CHECKSUM.pack(zlib.crc32(checked)) + checked


def record_end(data: Any, start: int) -> int | None:
    """Return where the record that begins at `start` ends, or None if truncated or damaged."""
    if start + _CONTENT_START > len(data):
        return None
    (checksum,) = _CHECKSUM.unpack_from(data, start + len(MAGIC))
    checked = start + len(MAGIC) + _CHECKSUM.size
    end: int = start + _CONTENT_START + _SIZES.unpack_from(data, checked)[2]
    return end if end <= len(data) and zlib.crc32(data[checked:end]) == checksum else None


def decode(data: bytes) -> LogRecord | None:
    """Invert `encode`. Return None for a kind of record that a later mcvo has added."""
    version, outline_bytes, _ = _SIZES.unpack_from(data, len(MAGIC) + _CHECKSUM.size)
    if version > FORMAT_VERSION:
        raise InputError(f"it has format {version}, but this mcvo reads up to {FORMAT_VERSION}")
    try:
        content = zstd.ZstdDecompressor().decompress(data[_CONTENT_START:], _MAX_CONTENT_BYTES)
        blocks = memoryview(content)[outline_bytes:]
        record = deserialize(content[:outline_bytes], blocks, _KINDS, skip_unknown=True)
    except (zstd.ZstdError, *UNPACKING_ERRORS) as error:
        raise InputError(f"a record is unreadable ({error!s:.80})") from None
    return record if isinstance(record, LogRecord) else None
