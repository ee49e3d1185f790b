"""One suite for every lens model."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcvo.geometry.rays import tangent_basis, unit
from mcvo.rig import Lens, models
from mcvo.rig.lens import equidistant_rays

K = (300.0, 302.0, 376.5, 241.0)
"""fx, fy, cx and cy, in pixels."""
CAMERA_MATRIX = np.array([[K[0], 0, K[2]], [0, K[1], K[3]], [0, 0, 1]])
RADTAN = (-0.28, 0.07, 2e-4, -3e-4, 0.004)
RATIONAL = (0.6, 0.05, 2e-4, -3e-4, 0.001, 0.9, 0.2, 0.01)
PRISM_AND_TILT = (1e-3, -2e-4, -1e-3, 3e-4, 0.02, -0.01)
CHEBYSHEV = tuple(np.random.default_rng(0).normal(0, 0.003, 14))

# Each lens, and an angle off axis in degrees up to which it must work.
LENSES = {
    "pinhole": (models.Pinhole(*K), 85),
    "radtan": (models.Pinhole(*K, RADTAN), 60),
    "rational": (models.Pinhole(*K, RATIONAL), 60),
    "tilted": (models.Pinhole(*K, RATIONAL + PRISM_AND_TILT), 60),
    "kannala-brandt": (models.KannalaBrandt(*K, (-0.012, 0.004, -0.0015, 0.0001)), 110),
    "equidistant": (models.Chebyshev(*K), 170),
    "chebyshev": (models.Chebyshev(*K, CHEBYSHEV), 110),
    "unified": (models.Unified(*K, (1.9, -0.2, 0.3, 5e-4, -4e-4)), 110),
    "double-sphere": (models.DoubleSphere(*K, (-0.17, 0.59)), 110),
    "eucm": (models.ExtendedUnified(*K, (0.63, 1.04)), 110),
    "fov": (models.FieldOfView(*K, (0.93,)), 110),
    "scaramuzza": (models.Scaramuzza(*K, (1e-3, -2e-3, 0.0, -0.36, 0.04, -0.03)), 110),
}
each_lens = pytest.mark.parametrize("name", LENSES)


def cone(degrees, count=500):
    """Return rays up to an angle off axis, the axis itself and the rim included."""
    rng = np.random.default_rng(1)
    azimuth = rng.uniform(-np.pi, np.pi, count)
    angle = np.linspace(0, np.radians(degrees), count)
    return equidistant_rays(angle[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)]))


def test_the_suite_has_every_model():
    assert {type(lens) for lens, _ in LENSES.values()} == set(Lens.__subclasses__())


@each_lens
def test_unproject_inverts_project(name):
    lens, max_degrees = LENSES[name]
    pixels, in_domain = lens.project(cone(max_degrees))
    rays, found = lens.unproject(pixels)
    assert in_domain.all()
    assert found.all()
    np.testing.assert_allclose(rays, cone(max_degrees), atol=1e-7)


@each_lens
def test_no_two_valid_rays_share_a_pixel(name):
    lens, _ = LENSES[name]
    pixels, valid = lens.project(cone(180, 4000))
    valid &= np.abs(pixels).max(axis=1) < 1e5
    rays, found = lens.unproject(pixels[valid])
    assert found.mean() > 0.99
    np.testing.assert_allclose(rays[found], cone(180, 4000)[valid][found], atol=1e-4)


@each_lens
@given(pixels=arrays(float, (8, 2), elements=st.floats(-3000, 3000) | st.floats()))
def test_any_pixel_gives_a_true_ray_or_none(name, pixels):
    lens, _ = LENSES[name]
    rays, found = lens.unproject(pixels)
    np.testing.assert_allclose(np.linalg.norm(rays, axis=1), 1)
    np.testing.assert_allclose(lens.pixels_of(rays[found]), pixels[found], atol=1e-2)


@each_lens
def test_the_jacobian_is_the_inverse_of_that_of_unproject(name):
    lens, max_degrees = LENSES[name]
    rays = cone(max_degrees)
    pixels = lens.pixels_of(rays)
    steps = [
        lens.unproject(pixels + d)[0] - lens.unproject(pixels - d)[0] for d in 0.05 * np.eye(2)
    ]
    ray_per_pixel = tangent_basis(rays) @ np.stack(steps, axis=-1) / 0.1
    assert np.abs(lens.jacobian(rays) @ ray_per_pixel - np.eye(2)).max() < 1e-3


@each_lens
def test_ray_covariance_matches_the_scatter_of_noisy_pixels(name):
    lens, max_degrees = LENSES[name]
    ray = cone(0.9 * max_degrees)[-1:]
    covariance = np.array([[0.3, 0.1], [0.1, 0.15]])
    pixels = np.random.default_rng(2).multivariate_normal(lens.pixels_of(ray)[0], covariance, 4000)
    scatter = np.cov(tangent_basis(ray)[0] @ lens.unproject(pixels)[0].T)
    ratios = np.linalg.eigvals(np.linalg.solve(lens.ray_covariance(ray, covariance)[0], scatter))
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@each_lens
def test_no_rays_give_no_pixels(name):
    lens, _ = LENSES[name]
    assert lens.project(np.zeros((0, 3)))[0].shape == (0, 2)
    assert lens.unproject(np.zeros((0, 2)))[0].shape == (0, 3)
    assert lens.jacobian(np.zeros((0, 3))).shape == (0, 2, 2)


@pytest.mark.parametrize("name", ["radtan", "rational", "tilted", "kannala-brandt"])
def test_pixels_and_jacobians_match_opencv(name):
    lens = LENSES[name][0]
    rays = cone(60)
    arguments = rays[:, None], np.zeros(3), np.zeros(3), CAMERA_MATRIX, np.array(lens.coefficients)
    if name == "kannala-brandt":
        pixels, J = cv2.fisheye.projectPoints(*arguments)
        by_point = J[:, 11:14]
    else:
        pixels, J = cv2.projectPoints(*arguments)
        by_point = J[:, 3:6]
    expected = by_point.reshape(-1, 2, 3) @ np.swapaxes(tangent_basis(rays), 1, 2)
    np.testing.assert_allclose(lens.pixels_of(rays), pixels[:, 0], atol=1e-8)
    np.testing.assert_allclose(lens.jacobian(rays), expected, atol=1e-3)


def test_the_unified_model_is_opencvs_pinhole_seen_from_behind_the_centre():
    lens = LENSES["unified"][0]
    rays = cone(110)
    xi, *distortion = lens.coefficients
    behind = np.array([0, 0, xi])
    pixels, _ = cv2.projectPoints(rays, np.zeros(3), behind, CAMERA_MATRIX, np.array(distortion))
    np.testing.assert_allclose(lens.pixels_of(rays), pixels[:, 0], atol=1e-8)


def closed_form_ray(lens, u, v):
    """Unproject by the published inverses (Usenko et al. 2018; Scaramuzza's cam2world)."""
    r2 = u * u + v * v
    if isinstance(lens, models.Scaramuzza):
        shear_x, shear_y, *a = lens.coefficients
        u, v = np.linalg.solve([[1, shear_x], [shear_y, 1]], [u, v])
        return u, v, np.polynomial.polynomial.polyval(np.hypot(u, v), [1, *a])
    if isinstance(lens, models.FieldOfView):
        w = lens.coefficients[0]
        r = np.sqrt(r2)
        scale = np.sin(r * w) / (2 * r * np.tan(w / 2))
        return u * scale, v * scale, np.cos(r * w)
    if lens.name == "eucm":
        xi = 0.0
        alpha, beta = lens.coefficients
    else:
        xi, alpha = lens.coefficients
        beta = 1
    z = (1 - beta * alpha**2 * r2) / (alpha * np.sqrt(1 - (2 * alpha - 1) * beta * r2) + 1 - alpha)
    scale = (z * xi + np.sqrt(z * z + (1 - xi * xi) * r2)) / (z * z + r2)
    return scale * u, scale * v, scale * z - xi


@pytest.mark.parametrize("name", ["double-sphere", "eucm", "fov", "scaramuzza"])
def test_models_that_opencv_lacks_agree_with_their_published_inverses(name):
    lens = LENSES[name][0]
    rays = cone(110)[1:]
    u, v = ((lens.pixels_of(rays) - K[2:]) / K[:2]).T
    np.testing.assert_allclose(unit(np.column_stack(closed_form_ray(lens, u, v))), rays, atol=1e-9)


def test_a_chebyshev_term_is_the_product_of_the_polynomials_of_its_orders():
    coefficients = np.zeros(14)
    coefficients[7 + models.Chebyshev.terms(3).index((2, 1))] = 0.01
    lens = models.Chebyshev(1, 1, 0, 0, tuple(coefficients))
    a, b = np.array([1.5, 0.6]) / lens.SPAN
    pixel = lens.pixels_of(equidistant_rays(np.array([[1.5, 0.6]])))
    np.testing.assert_allclose(pixel, [[1.5, 0.6 + 0.01 * (2 * a * a - 1) * b]])


@pytest.mark.parametrize(
    ("lens", "limit"),
    [
        (models.Pinhole(*K), np.pi / 2),
        (models.Pinhole(*K, (-0.3, 0, 0, 0)), np.arctan(0.9**-0.5)),
        (models.KannalaBrandt(*K, (-0.1, 0, 0, 0)), 0.3**-0.5),
        (models.Unified(*K, (2.0,)), np.arccos(-1 / 2.0)),
        (models.Unified(*K, (0.8,)), np.arccos(-0.8)),
        (models.ExtendedUnified(*K, (0.7, 1.0)), np.arccos(-0.3 / 0.7)),
    ],
)
def test_the_domain_ends_where_the_image_folds_or_diverges(lens, limit):
    assert limit - np.radians(0.6) < lens.max_angle <= limit
    assert not lens.project(equidistant_rays(np.array([[limit + 0.01, 0]])))[1].any()
