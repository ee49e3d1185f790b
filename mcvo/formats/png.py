"""Decode the usual camera PNG, 8-bit grey, with libdeflate, in under half of OpenCV's time."""

import struct

import deflate
import numpy as np

from mcvo.core.arrays import Bytes, Image
from mcvo.core.jit.decorators import inner_kernel
from mcvo.formats import limits

_START = b"\x89PNG\r\n\x1a\n\0\0\0\x0dIHDR"
_GREY = b"\x08\0\0\0\0"
"""Bit depth, colour type, compression, filtering and interlacing."""


def decode_grey(data: bytes, where: object) -> Image | None:
    """Decode an 8-bit grey PNG. Return None for any other kind of file, or a damaged one."""
    if not data.startswith(_START) or data[24:29] != _GREY:
        return None
    width, height = struct.unpack_from(">II", data, len(_START))
    limits.check_image_size(width, height, where)
    try:
        inflated = deflate.zlib_decompress(_idat_stream(memoryview(data)), height * (width + 1))
        rows = np.frombuffer(inflated, np.uint8).reshape(height, width + 1)
    except (deflate.DeflateError, struct.error, ValueError):
        return None
    image = np.zeros((height + 1, width), np.uint8)
    if not image.size > width > 0:
        return None
    is_valid = _unfilter(rows, image)
    return image[1:] if is_valid else None


def _idat_stream(data: memoryview) -> bytes:
    """Join the contents of the IDAT chunks. A chunk is its length, kind, content and checksum."""
    parts = []
    start = 8
    kind = b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, start)
        end = start + 8 + length
        if struct.unpack_from(">I", data, end)[0] != deflate.crc32(data[start + 4 : end]):
            raise ValueError("a wrong checksum")
        if kind == b"IDAT":
            parts.append(data[start + 8 : end])
        start = end + 4
    return b"".join(parts)


@inner_kernel
def _unfilter(rows: Bytes, image: Image) -> bool:
    """Undo PNG's row filters into `image` (H + 1, W), whose first row stays zero.

    Each of `rows` (H, 1 + W) is a filter's number (0 none, 1 sub, 2 up, 3 average, 4 Paeth), and
    then each pixel minus its prediction from earlier pixels. Return False for an unknown filter.
    """
    for v in range(len(rows)):
        method = rows[v, 0]
        residuals = rows[v][1:]
        above = image[v]
        current = image[v + 1]
        left = np.int64(0)
        corner = np.int64(0)
        if method == 0 or method == 2:
            for u in range(len(current)):
                current[u] = residuals[u] + (above[u] if method else 0)
        elif method == 1:
            for u in range(len(current)):
                left = left + np.int64(residuals[u])
                current[u] = left
        elif method == 3:
            for u in range(len(current)):
                left = (np.int64(residuals[u]) + ((left + np.int64(above[u])) >> 1)) & 255
                current[u] = left
        elif method == 4:
            for u in range(len(current)):
                up = np.int64(above[u])
                left = (np.int64(residuals[u]) + _paeth(left, up, corner)) & 255
                current[u] = left
                corner = up
        else:
            return False
    return True


@inner_kernel
def _paeth(left: np.int64, up: np.int64, corner: np.int64) -> np.int64:
    """Return the Paeth predictor: whichever of the three is nearest to left + up - corner."""
    by_left = abs(up - corner)
    by_up = abs(left - corner)
    by_corner = abs(left + up - 2 * corner)
    other = up if by_up <= by_corner else corner
    return left if by_left <= min(by_up, by_corner) else other
