"""The image kernels against NumPy, SciPy and OpenCV, and against images with a known warp."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tracking.pictures import (
    CAMERA,
    HEIGHT,
    NO_WARPS,
    NONE_TRACKED,
    POINTS,
    PYRAMID,
    RAYS,
    WARP,
    WIDTH,
    bilinear,
    moved,
    normalized,
    offsets,
    picture,
    pixel_errors,
    pyramid_of,
)

from mcvo.tracking import klt
from mcvo.tracking.corners import CornerGrid
from mcvo.tracking.features import stretch
from mcvo.tracking.pyramid import LEVELS, sample_square, sample_warped, square_grid
from mcvo.tracking.templates import SIZE, centre_corners, cut_templates, fit_templates
from mcvo.tracking.valid_region import ValidRegion

SMALL = np.random.default_rng(1).uniform(0, 255, (30, 40)).astype(np.float32)
positions = st.tuples(st.floats(-3, 43), st.floats(-3, 33))
warps = st.lists(st.floats(-1.5, 1.5), min_size=4, max_size=4).map(lambda v: np.reshape(v, (2, 2)))


def test_a_pixel_of_level_0_is_halved_at_each_level():
    v, u = np.indices((HEIGHT, WIDTH))
    blob = 250 * np.exp(-((u - 201.3) ** 2 + (v - 148.6) ** 2) / 800)
    for level, image in enumerate(pyramid_of(blob)):
        m = cv2.moments(image)
        centroid = np.array([m["m10"], m["m01"]]) / m["m00"]
        assert centroid * 2**level == pytest.approx((201.3, 148.6), abs=0.05)


@given(positions, st.integers(2, 15))
def test_a_square_patch_is_bilinear_with_the_border_repeated(position, size):
    patch = np.empty(size**2, np.float32)
    inside = sample_square(SMALL, *position, size, patch)
    assert inside == (0 <= position[0] <= 39 and 0 <= position[1] <= 29)
    if inside:
        assert patch == pytest.approx(bilinear(SMALL, position + offsets(size)), abs=0.01)


@given(positions, warps, st.integers(2, 9))
def test_a_warped_patch_is_bilinear_and_never_reads_past_the_image(position, A, size):
    patch = np.empty(size**2, np.float32)
    pixels = position + offsets(size) @ A.T
    room = min(pixels.min(), (np.array([39, 29]) - pixels).min())
    if sample_warped(SMALL, *position, A, square_grid(size), patch):
        assert room > -1e-9
        assert patch == pytest.approx(bilinear(SMALL, pixels), abs=0.01)
    else:
        assert room < 0.02


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e30])
def test_a_non_finite_or_huge_position_or_warp_is_rejected(bad):
    patch = np.empty(16, np.float32)
    assert not sample_square(SMALL, bad, 10.0, 4, patch)
    assert not sample_warped(SMALL, 10.0, bad, np.eye(2), square_grid(4), patch)
    assert not sample_warped(SMALL, 10.0, 10.0, np.full((2, 2), bad), square_grid(4), patch)


@given(warps.filter(lambda A: np.linalg.det(A) > 1e-3))
def test_stretch_is_the_extreme_singular_value(A):
    largest, least = np.linalg.svd(A, compute_uv=False)
    assert stretch(A[None])[0] == pytest.approx(max(largest, 1 / least))


def test_klt_tracks_a_long_shift_through_a_change_of_exposure():
    shift = np.array([17.3, -11.6])
    after = pyramid_of(0.5 * picture(shift=shift) + 20)
    found = klt.track(PYRAMID, after, POINTS, POINTS, LEVELS - 1)
    assert np.mean(pixel_errors(found, POINTS + shift) < 0.5) > 0.95


def test_a_template_fit_finds_the_warp_whatever_the_gain_and_offset():
    image = pyramid_of(0.7 * picture(WARP, (3.3, -2.6)) + 30)[0]
    truth = moved(POINTS, WARP, (3.3, -2.6))
    fit = fit_templates(image, cut_templates(PYRAMID[0], POINTS), truth + 0.8, NO_WARPS)
    assert np.median(pixel_errors(fit.pixels, truth)) < 0.03
    assert pixel_errors(fit.pixels, truth).max() < 0.15
    assert np.median(np.abs(fit.warps - WARP)) < 0.01


def test_a_template_fit_reaches_the_correlation_of_opencvs_ecc():
    noise = np.random.default_rng(2).normal(0, 3, (HEIGHT, WIDTH))
    image = pyramid_of(picture(WARP) + noise)[0]
    truth = moved(POINTS, WARP, (0, 0))
    fit = fit_templates(image, cut_templates(PYRAMID[0], POINTS), truth + 0.5, NO_WARPS)
    criteria = (cv2.TERM_CRITERIA_COUNT, 30, 0)
    differences = []
    for point, true, pixel, A, correlation in zip(
        POINTS, truth, fit.pixels, fit.warps, fit.correlation, strict=True
    ):
        template = bilinear(PYRAMID[0], point + offsets(SIZE))
        patch = bilinear(image, pixel + offsets(SIZE) @ A.T)
        assert correlation == pytest.approx(normalized(template) @ normalized(patch), abs=1e-3)
        start = np.column_stack([WARP, true - WARP @ np.full(2, SIZE // 2)]).astype(np.float32)
        square = template.reshape(SIZE, SIZE).astype(np.float32)
        best, M = cv2.findTransformECC(square, image, start, cv2.MOTION_AFFINE, criteria, None, 1)
        assert correlation > best - 2e-3
        differences.append(np.linalg.norm(M @ (SIZE // 2, SIZE // 2, 1) - pixel))
    assert np.median(differences) < 0.03


def test_the_fit_covariance_is_consistent_with_the_image_noise():
    rng = np.random.default_rng(3)
    chi_squared = []
    for _ in range(10):
        image = PYRAMID[0] + rng.normal(0, 2, (HEIGHT, WIDTH)).astype(np.float32)
        exact = np.rint(POINTS)  # Between pixels, interpolation would smooth the noise.
        fit = fit_templates(image, cut_templates(PYRAMID[0], exact), exact, NO_WARPS)
        error = fit.pixels - exact
        chi_squared += list(np.einsum("ni,nij,nj->n", error, np.linalg.inv(fit.covariance), error))
    assert np.mean(chi_squared) / 2 == pytest.approx(1, abs=0.3)


def test_a_template_matches_neither_a_blank_nor_what_lies_outside_the_image():
    templates = cut_templates(PYRAMID[0], POINTS)
    blank = fit_templates(np.full_like(PYRAMID[0], 90), templates, POINTS, NO_WARPS)
    outside = fit_templates(PYRAMID[0], templates, POINTS + WIDTH, NO_WARPS)
    assert np.all(blank.correlation < 0.1)
    assert np.all(outside.correlation == -1)


def test_corners_match_opencv_shi_tomasi_maxima_with_the_strongest_first():
    corners = CornerGrid(ValidRegion(CAMERA, RAYS), 100, 0.1).detect(PYRAMID, NONE_TRACKED, 80)
    scores = cv2.cornerMinEigenVal(PYRAMID[1], blockSize=5, ksize=1)
    u, v = (corners / 2).astype(int).T
    assert len(corners) == 80
    assert np.all(np.diff(scores[v, u]) < 1e-4 * scores.max())
    assert np.mean(scores[v, u] == cv2.dilate(scores, np.ones((3, 3)))[v, u]) > 0.7


@pytest.mark.parametrize(("factor", "count"), [(0.99, 1), (1.01, 0)])
def test_the_corner_threshold_is_a_slope_in_grey_levels(factor, count):
    spot = pyramid_of(cv2.circle(np.zeros((HEIGHT, WIDTH)), (200, 150), 3, 200, -1))
    by_y, by_x = np.gradient(spot[1])
    tensor = [[cv2.blur(a * b, (5, 5)) for a in (by_x, by_y)] for b in (by_x, by_y)]
    slope = np.sqrt(np.linalg.eigvalsh(np.transpose(tensor, (2, 3, 0, 1)))[..., 0].max())
    grid = CornerGrid(ValidRegion(CAMERA, RAYS), 100, factor * slope)
    assert len(grid.detect(spot, NONE_TRACKED, 1)) == count


def test_new_corners_keep_away_from_tracks_and_from_the_mask():
    mask = np.tile(np.arange(WIDTH) >= 150, (HEIGHT, 1))
    grid = CornerGrid(ValidRegion(replace(CAMERA, mask=mask), RAYS), 100, 0.1)
    corners = grid.detect(PYRAMID, POINTS, 40)
    assert len(corners) == 40
    assert corners[:, 0].min() > 150 + SIZE // 2
    assert np.linalg.norm(corners[:, None] - POINTS, axis=2).min() > SIZE / 2


def test_only_the_later_of_two_close_pixels_is_crowded():
    grid = CornerGrid(ValidRegion(CAMERA, RAYS), 100, 0.1)
    pixels = np.array([[50.0, 50], [54, 50], [58, 50], [200, 50], [200, 51]])
    assert grid.crowded(pixels).tolist() == [False, True, False, False, True]


def test_a_corner_moves_to_the_tip_of_its_l():
    intensities = np.full((HEIGHT, WIDTH), 50.0)
    intensities[150:, 200:] = 200
    centred = centre_corners(pyramid_of(intensities)[0], np.array([[202.0, 152.0], [203.0, 150.0]]))
    assert np.abs(centred - (199.5, 149.5)).max() < 1
