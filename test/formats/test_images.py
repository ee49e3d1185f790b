import struct
import zlib
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from mcvo.errors import InputError
from mcvo.formats.images import BitDepth, decode_file_bytes, encode_image
from mcvo.formats.ros_messages import decode_image

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)


def message(encoding, pixels, padding=0):
    rows = np.pad(pixels.reshape(6, -1).view(np.uint8), ((0, 0), (0, padding)))
    big = pixels.dtype.byteorder == ">"
    layout = {"height": 6, "width": 8, "step": rows.shape[1], "is_bigendian": big}
    return SimpleNamespace(encoding=encoding, data=rows.tobytes(), **layout)


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("mono8", GREY),
        ("8UC1", GREY),
        ("mono16", GREY * np.uint16(257)),
        ("mono16", (GREY.astype(np.uint16) * 16 + 3).astype(">u2")),
        ("rgb8", np.dstack([GREY] * 3)),
        ("bgra8", np.dstack([GREY] * 4)),
        ("yuv422", np.dstack([0 * GREY, GREY])),
        ("yuv422_yuy2", np.dstack([GREY, 0 * GREY])),
    ],
)
def test_raw_images_become_grey(encoding, pixels, padding):
    np.testing.assert_array_equal(decode_image(message(encoding, pixels, padding)), GREY)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_bayer_image_of_pure_red_gives_the_luminance_of_red(pattern):
    mosaic = np.tile(np.array([200 * (c == "r") for c in pattern], np.uint8).reshape(2, 2), (3, 4))
    assert decode_image(message(f"bayer_{pattern}8", mosaic))[2, 2] == round(0.299 * 200)


def test_the_scale_of_16_bit_images_does_not_follow_a_darkening_scene():
    depth = BitDepth()
    assert depth.to_8_bits(np.array([[4095, 801]], np.uint16)).tolist() == [[255, 50]]
    assert depth.to_8_bits(np.array([[17, 801]], np.uint16)).tolist() == [[1, 50]]


def test_unknown_encodings_and_short_data_are_rejected():
    with pytest.raises(InputError, match="'32FC1' is not supported"):
        decode_image(message("32FC1", GREY.astype(np.float32)))
    with pytest.raises(InputError, match="48 bytes with step 8 are not a 8 x 6 rgb8 image"):
        decode_image(message("rgb8", GREY))


def test_a_huge_image_is_refused_before_it_is_decoded(monkeypatch):
    png = encode_image(GREY, ".png")
    header = b"IHDR" + struct.pack(">II", 20_000, 100) + png[24:29]
    monkeypatch.delattr(cv2, "imdecode")
    with pytest.raises(InputError, match="20000 x 100 is outside the limits"):
        decode_file_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:], "")
