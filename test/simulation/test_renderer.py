import cv2
import numpy as np
import pytest

from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.rig import Camera
from mcvo.rig.models import DoubleSphere, Pinhole
from mcvo.simulation import Flight, Scenario, reference_rig
from mcvo.simulation.renderer import Renderer
from mcvo.simulation.scenes import build_world
from mcvo.simulation.world import Panel, World

FISHEYE = reference_rig().cameras[0]
PINHOLE = Camera("pinhole", Pinhole(200, 201, 161.2, 118.7, (-0.2, 0.05, 1e-3, -1e-3)), 323, 241)
SPHERE = Camera("sphere", DoubleSphere(110, 110, 150.3, 149.1, (-0.2, 0.59)), 300, 300)
T_MAP_CAM = pose(rotation_exp([0.3, -1.1, 0.4]), (3.0, -2.0, 5.0))


def panel_at(camera, pixel, half_angle, texture, slant=0.0):
    """Return a square that is centred on a pixel's ray, 4 m away."""
    ray = T_MAP_CAM[:3, :3] @ camera.unproject(np.array([pixel]))[0][0]
    across = unit(np.cross([0.2, 1.0, 0.1], ray))
    down = np.cross(ray, across) * np.cos(slant) + ray * np.sin(slant)
    across = 8 * half_angle * across
    down = 8 * half_angle * down
    return Panel(T_MAP_CAM[:3, 3] + 4 * ray - (across + down) / 2, across, down, texture)


def centroid(light):
    return np.array([(light * axis).sum() for axis in np.indices(light.shape)[::-1]]) / light.sum()


def brute_force_centroid(camera, panel, near):
    """Return the centroid of an image made from 8 x 8 rays a pixel, without mip map or kernel."""
    steps = (np.arange(-128, 128) + 0.5) / 8
    pixels = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) + near
    rays = camera.lens.unproject(pixels)[0] @ T_MAP_CAM[:3, :3].T
    axes = np.column_stack([panel.across, panel.down, panel.corner - T_MAP_CAM[:3, 3]])
    a, b, c = np.linalg.solve(axes, rays.T)
    texels = (np.array([a, b]) / c * len(panel.texture)).clip(0, len(panel.texture) - 1).astype(int)
    return np.average(pixels, axis=0, weights=panel.texture[texels[1], texels[0]])


@pytest.mark.parametrize("texels", [50, 201, 1000])
@pytest.mark.parametrize(
    ("camera", "pixel", "slant"),
    [
        (FISHEYE, (380.3, 235.6), 0.0),
        (FISHEYE, (30.4, 200.2), 0.0),
        (FISHEYE, (600.7, 400.1), 1.1),
        (PINHOLE, (290.25, 30.6), 0.5),
        (SPHERE, (40.9, 190.3), 0.0),
    ],
)
def test_a_spot_is_drawn_where_the_lens_puts_it_at_every_mip_level(camera, pixel, slant, texels):
    x = (np.arange(texels) + 0.5) / texels - 0.5
    spot = np.rint(255 * np.exp(-(x[:, None] ** 2 + x**2) / (2 * 0.07**2))).astype(np.uint8)
    panel = panel_at(camera, pixel, 16 * camera.pixel_angle, spot, slant)
    found = centroid(Renderer(camera).render(World([panel]), T_MAP_CAM))
    assert np.linalg.norm(found - brute_force_centroid(camera, panel, pixel)) < 0.02
    assert np.linalg.norm(found - pixel) < 0.1  # Perspective moves a spot's centroid a little.


def test_silhouettes_move_by_fractions_of_a_pixel():
    renderer = Renderer(FISHEYE)
    white = np.full((4, 4), 255, np.uint8)
    for step in np.linspace(0, 1, 7):
        pixel = (378 + step, 240 + 0.6 * step)
        world = World([panel_at(FISHEYE, pixel, 0.02, white)])
        error = centroid(renderer.render(world, T_MAP_CAM)) - pixel
        assert np.linalg.norm(error) < 0.03


def test_a_fine_pattern_at_a_grazing_angle_is_an_even_grey():
    checks = (np.indices((2000, 2000)).sum(axis=0) % 2 * 200).astype(np.uint8)
    floor = Panel(
        np.array([-5.0, 0.5, 12]), np.array([10.0, 0, 0]), np.array([0, 0, -10.0]), checks
    )
    light = Renderer(PINHOLE).render(World([floor]), np.eye(4))[130:160, 110:210]
    assert light.mean() == pytest.approx(100, abs=1)
    assert light.std() < 1


def test_the_nearer_panel_hides_the_farther_and_backs_are_unseen():
    def wall(z, grey, facing=1):
        across = np.array([2.0 * facing, 0, 0])
        texture = np.full((2, 2), grey, np.uint8)
        return Panel(np.array([-facing, -1.0, z]), across, np.array([0, 2.0, 0]), texture)

    world = World([wall(5, 50), wall(3, 150), wall(4, 100), wall(2, 250, facing=-1)])
    assert Renderer(PINHOLE).render(world, np.eye(4))[118, 161] == pytest.approx(150)


def test_stereo_images_of_the_town_agree_with_the_true_poses():
    flight = Flight(Scenario(duration=0.1))
    left, right, *_ = (frame.image for frame in flight.frames())
    T_left, T_right, *_ = flight.truth.poses[0] @ flight.rig.T_body_cams
    pixels = cv2.goodFeaturesToTrack(left[380:470, 250:500], 80, 0.01, 8)[:, 0] + (250, 380)
    rays = flight.rig.cameras[0].unproject(pixels)[0] @ T_left[:3, :3].T
    ground = T_left[:3, 3] - rays * T_left[2, 3] / rays[:, 2:]
    T = inverse(T_right)
    expected = flight.rig.cameras[1].project(unit(ground @ T[:3, :3].T + T[:3, 3]))[0]
    right = cv2.convertScaleAbs(right - 4, alpha=(left - 4.0).mean() / (right - 4.0).mean(), beta=4)
    found = cv2.calcOpticalFlowPyrLK(left, right, pixels.astype(np.float32), None)[0]
    assert np.abs(np.median(found - expected, axis=0)).max() < 0.05
    assert np.median(np.linalg.norm(found - expected, axis=1)) < 0.15


def test_the_sky_has_no_parallax_and_the_world_has_no_cracks():
    world = build_world("town", 0)
    renderer = Renderer(FISHEYE)
    upward = [renderer.render(world, pose(None, (x, 0, 30))) for x in (0, 50)]
    assert np.array_equal(upward[0][100:380, 200:550], upward[1][100:380, 200:550])
    assert renderer.render(world, T_MAP_CAM)[renderer.transmission > 0].min() > 10


def test_the_sensor_adds_vignetting_a_soft_rim_and_fresh_noise():
    renderer = Renderer(FISHEYE)
    rng = np.random.default_rng(0)
    light = np.full((480, 752), 128, np.float32)
    clean, first, second = (renderer.expose(light, 1, noise, rng) * 1.0 for noise in (0, 2, 2))
    assert clean[240, 376] > clean[240, 40] + 30 > clean[0, 0] + 80
    assert 4 <= np.sum((clean[0, :376] > 8) & (clean[0, :376] < 75)) <= 16
    middle = np.s_[200:280, 330:420]
    assert (first - second)[middle].std() / np.sqrt(2) == pytest.approx(2, rel=0.05)
