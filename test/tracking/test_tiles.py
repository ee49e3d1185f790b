"""Smoothed tiles against OpenCV's filter over the whole image."""

import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcvo.core.arrays import read_only
from mcvo.tracking.pyramid import build_pyramid
from mcvo.tracking.tiles import tiles_around

IMAGE = read_only(np.random.default_rng(0).integers(0, 256, (40, 60), np.uint8))
TAPS = np.float32([0.2, 0.6, 0.2])
MARGIN = 50
"""Pixels of NaN around the reference image, which cover the farthest tile."""
PADDED = np.pad(cv2.sepFilter2D(IMAGE, cv2.CV_32F, TAPS, TAPS), MARGIN, constant_values=np.nan)


@given(st.floats(-20, 80), st.floats(-20, 60), st.sampled_from([8, 16, 48]))
def test_a_tile_is_its_part_of_the_smoothed_image_and_nan_outside(x, y, side):
    tiles, offsets = tiles_around(IMAGE, np.array([[30.0, 20.0], [x, y]]), side)
    left, top = (MARGIN - offsets[1] + (0, side)).astype(int)
    expected = PADDED[top : top + side, left : left + side]
    np.testing.assert_allclose(tiles[side:], expected, atol=1e-3)
    centre = np.array([0, side]) + (side - 1) / 2
    assert np.abs(offsets[1] + (x, y) - centre).max() <= 0.5 + 1e-9


def test_the_tile_of_a_non_finite_or_huge_pixel_is_nan():
    tiles, _ = tiles_around(IMAGE, np.array([[np.nan, 5.0], [5.0, np.inf], [1e30, 5.0]]))
    assert np.isnan(tiles).all()


def test_the_coarser_levels_do_not_need_a_smoothed_level_0():
    image, *levels = build_pyramid(IMAGE, smooths_level_0=False)
    assert np.shares_memory(image, IMAGE)
    np.testing.assert_equal(levels, list(build_pyramid(IMAGE)[1:]))
