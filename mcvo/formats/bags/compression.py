"""The codecs that bags use. Truncated data are decoded as far as possible."""

import bz2
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_RECORD_BYTES = 2**30
"""The largest chunk or message, so that a damaged length cannot exhaust the memory."""
_MAX_KEPT_BYTES = 2**30
"""The disk space for decompressed copies that are kept between readings."""

_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"zstd": zstd.ZstdDecompressor,
    b"lz4": lz4.frame.LZ4FrameDecompressor,
    b"bz2": bz2.BZ2Decompressor,
}


def decompress(data: bytes, codec: bytes) -> bytes:
    """Return as much as can be decoded of a chunk or a message, and b"" if it is corrupt."""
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


class Unpacker:
    """Makes decompressed copies of a bag's .zstd files, in the folder for temporary files.

    The first copies are kept for the next reading, until they fill a gigabyte. The others are
    deleted after use, so that a long recording needs room for only a few of its parts.
    """

    def __init__(self) -> None:
        self._kept: dict[Path, Path] = {}
        self._kept_bytes = 0

    @contextmanager
    def unpacked(self, path: Path) -> Iterator[Path]:
        """Yield the file itself if it is not compressed, and otherwise a decompressed copy."""
        if path.suffix != ".zstd":
            yield path
        elif path in self._kept or self._kept_bytes < _MAX_KEPT_BYTES:
            yield self._kept.get(path) or self._keep(path)
        else:
            with tempfile.TemporaryDirectory(prefix="mcvo-") as folder:
                yield unpack_file(path, Path(folder))

    def _keep(self, path: Path) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="mcvo-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._kept[path] = unpack_file(path, folder)
        self._kept_bytes += self._kept[path].stat().st_size
        return self._kept[path]
