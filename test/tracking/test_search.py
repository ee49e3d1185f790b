"""The search kernels, against reference implementations."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from tracking.pictures import (
    CAMERA,
    HEIGHT,
    NO_WARPS,
    POINTS,
    PYRAMID,
    RAYS,
    WIDTH,
    bilinear,
    normalized,
    offsets,
    picture,
    pixel_errors,
    pyramid_of,
)

from mcvo.geometry.poses import angle, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.simulation import reference_rig
from mcvo.tracking import klt, search, stereo
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.rotation import rotation_lower_bound, search_rotation
from mcvo.tracking.valid_region import ValidRegion


def reference_klt(before, after, pixel):
    """Run Gauss-Newton on the shift, the gain and the offset, to convergence."""
    grid = offsets(klt.SIZE)
    found = pixel.copy()
    template = bilinear(before, pixel + grid)
    slopes = [
        (bilinear(before, pixel + grid + d) - bilinear(before, pixel + grid - d)) / 2
        for d in np.eye(2)
    ]
    J = np.column_stack([*slopes, template, np.ones(len(grid))])
    for _ in range(20):
        *shift, gain, _ = np.linalg.lstsq(J, bilinear(after, found + grid), rcond=None)[0]
        found -= np.array(shift) / gain
    return found


def test_klt_equals_plain_least_squares():
    after = pyramid_of(0.7 * picture(shift=(1.3, -0.8)) + 20)
    expected = [2 * reference_klt(PYRAMID[1], after[1], pixel / 2) for pixel in POINTS]
    assert pixel_errors(klt.track(PYRAMID, after, POINTS, POINTS, 1), expected).max() < 0.1


def test_the_epipolar_search_finds_the_two_highest_peaks_of_a_plain_correlation():
    source = PYRAMID[1]
    target = pyramid_of(picture(shift=(14.6, 0)))[1]
    pixels = POINTS / 2
    grid = offsets(8)
    curves = pixels[:, None] + np.outer(np.linspace(0, 30, 7), (1, 0))
    found, best, second = stereo._correlate(source, target, pixels, NO_WARPS, curves)
    assert pixel_errors(found, np.add(pixels, (7.3, 0))).max() < 0.2
    differences = []
    for pixel, *heights in zip(pixels[:20], best, second, strict=False):
        template = normalized(bilinear(source, pixel + grid))
        shifts = np.outer(np.arange(-1, 29.4, 0.125), (1, 0))
        scores = np.array(
            [template @ normalized(bilinear(target, pixel + d + grid)) for d in shifts]
        )
        peaks = [
            -1,
            *np.sort(scores[1:-1][(scores[1:-1] > scores[:-2]) & (scores[1:-1] > scores[2:])]),
        ]
        differences.append(np.subtract(heights, (peaks[-1], peaks[-2])))
    assert np.quantile(np.abs(differences), 0.8, axis=0).max() < 0.02


def test_unknown_values_come_from_the_nearest_known_one():
    rng = np.random.default_rng(0)
    known = rng.random(len(POINTS)) < 0.3
    values = rng.normal(size=(len(POINTS), 3))
    expected = values[known][KDTree(POINTS[known]).query(POINTS)[1]]
    np.testing.assert_array_equal(search._fill_from_nearest(POINTS, known, values), expected)
    assert not search._fill_from_nearest(POINTS, known & False, values).any()


@pytest.mark.parametrize("camera", [CAMERA, reference_rig(2).cameras[0]], ids=["narrow", "fisheye"])
def test_the_ray_table_equals_the_lens_model(camera):
    pixels = np.random.default_rng(0).uniform(4, (camera.width - 5, camera.height - 5), (2000, 2))
    covariance = np.tile([[0.04, 0.01], [0.01, 0.09]], (len(pixels), 1, 1))
    rays, _, propagated = RayTable(camera).look_up(pixels, covariance)
    known = np.isfinite(rays[:, 0])
    in_view = camera.unproject(pixels)[1]
    assert in_view[known].all()
    assert known.sum() > 0.95 * in_view.sum()
    assert pixel_errors(camera.project(rays[known])[0], pixels[known]).max() < 1e-3
    expected = camera.lens.ray_covariance(rays[known], covariance[known])
    np.testing.assert_allclose(propagated[known], expected, atol=2e-3 * expected.max())


def test_the_ray_of_a_patch_is_the_mean_of_its_rays():
    camera = reference_rig().cameras[0]
    rng = np.random.default_rng(0)
    pixels = rng.uniform((200, 100), (550, 380), (200, 2))
    axes = rng.normal(0, 3, (200, 2, 2))
    corners = (pixels + axes @ signs for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)))
    expected = camera.project(unit(sum(camera.unproject(each)[0] for each in corners)))[0]
    found = RayTable(camera).mean_pixels(pixels, axes)
    shifts = pixel_errors(pixels, expected)
    assert shifts.max() > 0.05
    assert np.all(pixel_errors(found, expected) < 0.001 + 0.05 * shifts)


def test_a_pixel_outside_the_image_has_no_ray():
    pixels = np.array([[-1, 5], [5, 1e9], [np.nan, 5], [5, np.inf]])
    assert np.isnan(RAYS.look_up(pixels, NO_WARPS[:4])[0]).all()


@pytest.mark.parametrize("degrees", [(0, 25, 0), (-12, 5, 0), (4, -8, 17)])
def test_a_rotation_is_found_from_the_images_alone(degrees):
    R = rotation_exp(np.radians(degrees))
    pixels = np.indices((HEIGHT, WIDTH))[::-1].reshape(2, -1).T.astype(float)
    sources, visible = CAMERA.project(CAMERA.unproject(pixels)[0] @ R)
    rotated = np.where(visible, bilinear(PYRAMID[0], sources), picture(seed=1).ravel())
    after = pyramid_of(0.6 * rotated.reshape(HEIGHT, WIDTH))
    guess = search_rotation(CAMERA, ValidRegion(CAMERA, RAYS).half_size_mask, PYRAMID, after)
    assert np.degrees(angle(guess.T @ R)) < 2


def test_a_translation_does_not_count_as_rotation():
    points = np.random.default_rng(0).normal(0, 10, (200, 3))
    moved = points + np.array([0.5, -0.2, 0.1])
    assert rotation_lower_bound(unit(points), unit(moved)) < 1e-9
    rotated = unit(moved) @ rotation_exp([0, 0, 0.02])
    assert 0.002 < rotation_lower_bound(unit(points), rotated) < 0.02
