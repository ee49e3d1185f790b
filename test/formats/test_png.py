"""The fast decoder of grey PNG files, compared with OpenCV's."""

import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcvo.errors import InputError
from mcvo.formats.images import decode_file_bytes, encode_image
from mcvo.formats.png import decode_grey

GREY = np.random.default_rng(0).integers(0, 256, (24, 33), np.uint8)


def chunk(kind, content=b""):
    checksum = struct.pack(">I", zlib.crc32(kind + content))
    return struct.pack(">I", len(content)) + kind + content + checksum


def png_of(filters, residuals=GREY, height=None):
    """Build a grey PNG from filter numbers and any residuals, split over two IDAT chunks."""
    stream = zlib.compress(np.column_stack([filters, residuals]).astype(np.uint8).tobytes())
    header = struct.pack(">IIB4x", residuals.shape[1], height or len(residuals), 8)
    chunks = (b"IHDR", header), (b"tEXt", b"a\0b"), (b"IDAT", stream[:9]), (b"IDAT", stream[9:])
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*each) for each in chunks) + chunk(b"IEND")


@given(st.lists(st.integers(0, 4), min_size=24, max_size=24), st.sampled_from([1, 64]))
def test_any_mix_of_filters_gives_opencvs_pixels(filters, coarseness):
    data = png_of(filters, GREY // coarseness)  # Few values make Paeth's ties common.
    expected = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(decode_grey(data, ""), expected)


@pytest.mark.parametrize("pixels", [np.dstack([GREY] * 3), GREY * np.uint16(257)])
def test_colour_and_16_bits_are_left_to_opencv(pixels):
    data = encode_image(pixels, ".png")
    assert decode_grey(data, "") is None
    np.testing.assert_array_equal(decode_file_bytes(data, ""), GREY)


@pytest.mark.parametrize(
    "data",
    [png_of([5] * 24), png_of([0] * 24, height=25), png_of([0] * 24)[:200], png_of([0] * 24)[:30]],
    ids=["unknown filter", "too few rows", "cut in the pixels", "cut in the header"],
)
def test_a_damaged_file_is_refused_by_name(data):
    with pytest.raises(InputError, match=r"^a\.png: "):
        decode_file_bytes(data, "a.png")


@given(st.integers(33, 880), st.integers(1, 255))
def test_any_changed_byte_is_detected(position, change):
    data = bytearray(png_of([0] * 24))
    data[position] ^= change
    assert decode_grey(bytes(data), "") is None
