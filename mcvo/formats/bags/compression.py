"""The codecs that bags use. Each gives what it can of data that stop short."""

import bz2
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_RECORD_BYTES = 2**30

_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"zstd": zstd.ZstdDecompressor,
    b"lz4": lz4.frame.LZ4FrameDecompressor,
    b"bz2": bz2.BZ2Decompressor,
}


def decompress(data: bytes, codec: bytes) -> bytes:
    """As much as can be decoded of a chunk or a message; nothing if it is garbled."""
    if codec in (b"", b"none"):
        return data
    try:
        return bytes(_DECOMPRESSORS[codec]().decompress(data, max_length=MAX_RECORD_BYTES))
    except (KeyError, OSError, RuntimeError, zstd.ZstdError):
        return b""


def unpack_file(path: Path, folder: Path) -> Path:
    """Decompress a .zstd file into a folder."""
    unpacked = folder / path.stem
    with zstd.open(path) as source, unpacked.open("wb") as target:
        with suppress(EOFError, zstd.ZstdError):  # Then it is read as a bag that was cut short.
            shutil.copyfileobj(source, target)
        return unpacked
