"""Convert encoded images, and pixels of any depth, to 8-bit grey."""

import io
import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import PIL.Image
from numpy.typing import NDArray

from mcvo.core.arrays import Image
from mcvo.errors import InputError
from mcvo.formats import limits, png

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp"}


class BitDepth:
    """How many of its 16 bits one camera uses. Keep one for each camera.

    Drivers put 10, 12 or 14 bits into 16 without saying so. The depth is the least that has held
    every image so far, so it never follows the brightness of the scene down and up again.
    """

    def __init__(self) -> None:
        self.bits = 8

    def to_8_bits(self, pixels: NDArray[Any]) -> Image:
        """Convert unsigned pixels of 8 or 16 bits to a contiguous 8-bit array."""
        if pixels.dtype.itemsize == 1:
            return np.ascontiguousarray(pixels, np.uint8)
        if self.bits < 16:
            used = int(np.bitwise_or.reduce(pixels, axis=None))
            left_aligned = used > 0 and used % 16 == 0 and pixels.min() < pixels.max()
            needed = 16 if left_aligned else used.bit_length()
            self.bits = max(self.bits, needed + needed % 2)
        return np.ascontiguousarray(pixels >> (self.bits - 8), np.uint8)


def decode_file_bytes(data: bytes, where: object, depth: BitDepth | None = None) -> Image:
    """Decode a PNG, JPEG or other image file to 8-bit grey, ignoring any EXIF rotation."""
    grey = png.decode_grey(data, where)
    if grey is not None:
        return grey
    limits.check_image_size(*_declared_size(data, where), where)
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None or pixels.dtype.kind != "u" or pixels.dtype.itemsize > 2:
        raise InputError(f"{where}: the image is damaged, or its pixels are not of 8 or 16 bits")
    return (depth or BitDepth()).to_8_bits(pixels)


def read_image(path: Path, depth: BitDepth | None = None) -> Image:
    """Read an image file as 8-bit grey."""
    try:
        return decode_file_bytes(path.read_bytes(), path, depth)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def encode_image(image: Image, suffix: str) -> bytes:
    """Encode an image as the bytes of a ".png" or ".jpg" file."""
    return cv2.imencode(suffix, image)[1].tobytes()


def warm_up_decoder() -> None:
    """Compile the PNG kernel or load it from the cache, which the first image would wait for."""
    decode_file_bytes(encode_image(np.zeros((16, 16), np.uint8), ".png"), "a blank image")


def _declared_size(data: bytes, where: object) -> tuple[int, int]:
    """Read the width and height from the header alone, which OpenCV cannot without decoding."""
    try:
        with warnings.catch_warnings(action="ignore"), PIL.Image.open(io.BytesIO(data)) as image:
            return image.size
    except PIL.Image.DecompressionBombError as error:
        megapixels = limits.MAX_IMAGE_PIXELS // 10**6
        raise InputError(f"{where}: the image is over the limit of {megapixels} MP") from error
    except (OSError, ValueError) as error:
        raise InputError(f"{where}: not a PNG, JPEG or other known kind of image") from error
