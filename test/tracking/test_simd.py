"""The SIMD instructions, the filters and the pixel table, against reference implementations."""

import cv2
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from tracking.pictures import CAMERA, bilinear, normalized, pixel_errors

from mcvo.geometry.poses import angle, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.simulation import reference_rig
from mcvo.tracking import simd
from mcvo.tracking.features import Features, predict_in_view
from mcvo.tracking.pyramid import (
    build_pyramid,
    compare,
    dot,
    normalize,
    patch_and_gradients,
    project_out_brightness,
)
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.rotation import fit_rotation, rotation_lower_bound


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0, 255, shape).astype(np.float32)


@numba.njit
def with_vectors(image, points, result):
    x = simd.load(points, 0)
    y = simd.load(points, 8)
    simd.store(result, 0, simd.bilinear(image, x, y))
    simd.store(result, 8, simd.root(x * y + 2.0) - simd.filled(1.5) * x)
    return simd.total(x)


def test_vector_operations_match_numpy():
    image = noise(30, 40)
    points = noise(2, 8) / 10
    result = np.empty((2, 8), np.float32)
    x, y = points
    assert with_vectors(image, points, result) == pytest.approx(x.sum())
    assert result[0] == pytest.approx(bilinear(image, points.T), abs=1e-3)
    assert result[1] == pytest.approx(np.sqrt(x * y + 2) - 1.5 * x, abs=1e-4)


@pytest.mark.parametrize("image", [np.zeros((30, 40)), noise(40, 30).T], ids=["double", "strided"])
def test_vector_loads_reject_the_wrong_type_or_layout(image):
    with pytest.raises(numba.TypingError):
        with_vectors(image, noise(2, 8) / 10, noise(2, 8))


@given(st.integers(1, 70), st.integers(1, 70))
def test_a_pyramid_of_any_size_matches_opencv(height, width):
    image = noise(height, width).astype(np.uint8)
    taps = np.float32([0.2, 0.6, 0.2])
    expected = cv2.sepFilter2D(image, cv2.CV_32F, taps, taps)
    for level in build_pyramid(image):
        np.testing.assert_allclose(level, expected, atol=1e-3)
        expected = cv2.pyrDown(expected)


@given(st.integers(3, 200))
def test_patch_sums_of_any_length_match_numpy(n):
    patch = noise(n)
    other = noise(n, seed=1)
    template = normalized(other).astype(np.float32)
    expected = patch.mean(), np.linalg.norm(patch - patch.mean()), normalized(patch) @ template
    assert compare(patch, template) == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert dot(patch, other) == pytest.approx(patch @ other, rel=1e-5)
    normalize(other)
    assert other == pytest.approx(template, abs=1e-4)
    rest = patch - patch.mean() - patch @ template * template
    project_out_brightness(patch, template)
    assert patch == pytest.approx(rest, abs=0.01)


def test_a_faint_bright_patch_keeps_its_correlation():
    faint = 250 + noise(169) / 255
    assert compare(faint, normalized(faint.astype(float)).astype(np.float32))[2] > 0.999


@given(st.integers(2, 20))
def test_gradients_are_central_differences_of_the_normalized_patch(size):
    bordered = noise(size + 2, size + 2)
    parts = np.empty((3, size**2), np.float32)
    patch_and_gradients(bordered.ravel(), size, *parts)
    inside = bordered[1:-1, 1:-1].ravel()
    slopes = np.gradient(bordered / np.linalg.norm(inside - inside.mean()))
    expected = [normalized(inside), *(slope[1:-1, 1:-1].ravel() for slope in slopes[::-1])]
    np.testing.assert_allclose(parts, expected, atol=1e-4)


@pytest.mark.parametrize("camera", [CAMERA, reference_rig(2).cameras[0]], ids=["narrow", "fisheye"])
@pytest.mark.parametrize("rotation_vector", [(0, 0, 0), (0.1, -0.3, 0.5), (0, np.pi, 0)])
def test_the_pixel_table_equals_the_lens_model(camera, rotation_vector):
    pixels = np.random.default_rng(0).uniform(4, (camera.width - 5, camera.height - 5), (2000, 2))
    rays, slopes, _ = RayTable(camera).look_up(pixels, np.zeros((len(pixels), 2, 2)))
    features = Features(*[None] * 8, rays, slopes, None)
    R = rotation_exp(rotation_vector)
    found, distortion, visible = predict_in_view(features, rays, R, camera)
    expected, in_view = camera.project(rays @ R.T)
    assert np.mean(visible != in_view) < 0.002
    assert np.all(pixel_errors(found, expected)[visible] < 0.02)
    steps = camera.project(unit(rays[:, None] + slopes) @ R.T)[0] - expected[:, None]
    assert np.all(np.abs(distortion - steps.swapaxes(1, 2))[visible] < 0.01)


@pytest.mark.parametrize("rotation_vector", [(0, 0, 0), (0.01, 0, -0.02), (0.5, -0.4, 1.0)])
def test_the_fitted_rotation_matches_scipy(rotation_vector):
    rng = np.random.default_rng(0)
    before = unit(rng.normal((0, 0, 2), 1, (200, 3)))
    after = unit(before @ rotation_exp(rotation_vector).T + rng.normal(0, 0.003, (200, 3)))
    expected = Rotation.align_vectors(after, before)[0].as_matrix()
    assert angle(fit_rotation(before, after).T @ expected) < 2e-4
    assert fit_rotation(before[:0], after[:0]) == pytest.approx(np.eye(3))


def test_the_rotation_lower_bound_matches_an_eigendecomposition():
    points = np.random.default_rng(0).normal(0, 10, (201, 3))
    before = unit(points)
    after = unit(points + 0.5) @ rotation_exp([0, 0.003, 0.01])
    normals = np.cross(before, after)
    expected = np.median(np.abs(normals @ np.linalg.eigh(normals.T @ normals)[1][:, 0]))
    assert rotation_lower_bound(before, after) == pytest.approx(expected, rel=1e-3)
    assert rotation_lower_bound(before, before) < 1e-12
