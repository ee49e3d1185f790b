from dataclasses import replace

import numpy as np
import pytest

from mcvo.geometry.poses import pose, rotation_exp
from mcvo.rig import Camera, Rig, models
from mcvo.rig.lens import equidistant_rays
from mcvo.simulation import reference_rig

FISHEYE = Camera("cam", models.KannalaBrandt(205, 205, 340, 340, (0, 0, 0, 0)), 680, 680)
NARROW = Camera("cam", models.Pinhole(900, 900, 640, 360), 1280, 720)


def placed(camera, position, heading_deg=0):
    return replace(camera, T_body_cam=pose(rotation_exp([0, np.radians(heading_deg), 0]), position))


def pairs_of(*cameras):
    return sorted((pair.first, pair.second) for pair in Rig(cameras).pairs)


@pytest.mark.parametrize("count", [2, 4, 6, 8])
def test_the_reference_rig_has_a_pair_for_each_heading(count):
    rig = reference_rig(count)
    assert pairs_of(*rig.cameras) == [(i, i + 1) for i in range(0, count, 2)]
    assert [pair.baseline for pair in rig.pairs] == pytest.approx([0.2] * (count // 2))


def test_pairs_follow_the_geometry_and_not_the_order():
    cameras = reference_rig().cameras
    assert pairs_of(*(cameras[i] for i in (2, 0, 3, 1))) == [(0, 2), (1, 3)]


def test_a_pair_maps_points_from_its_first_camera_to_its_second():
    (pair,) = Rig((NARROW, placed(NARROW, (0.1, 0, 0)))).pairs
    np.testing.assert_allclose(pair.T_second_first @ (0, 0, 1, 1), (-0.1, 0, 1, 1))


def test_a_ring_of_fisheyes_pairs_all_neighbours():
    positions = (0, 0, 0.1), (0.1, 0, 0), (0, 0, -0.1), (-0.1, 0, 0)
    ring = [placed(FISHEYE, position, 90 * i) for i, position in enumerate(positions)]
    assert pairs_of(*ring) == [(0, 1), (0, 3), (1, 2), (2, 3)]


def test_a_narrow_camera_pairs_with_a_wide_one():
    assert pairs_of(FISHEYE, placed(NARROW, (0.1, 0, 0), 30)) == [(0, 1)]


def test_many_parallel_cameras_need_few_pairs():
    assert len(pairs_of(*(placed(NARROW, (0.1 * i, 0, 0)) for i in range(8)))) == 4


def test_no_pair_without_a_baseline_or_a_common_view():
    assert not pairs_of(NARROW, placed(NARROW, (0.001, 0, 0)))
    assert not pairs_of(NARROW, placed(NARROW, (0.1, 0, 0), 70))
    assert not pairs_of(NARROW)


def test_the_dark_corners_of_fisheyes_back_to_back_make_no_pair():
    assert np.degrees(FISHEYE.image_circle) == pytest.approx(190, abs=1)
    assert not pairs_of(FISHEYE, placed(FISHEYE, (0, 0, -0.04), 180))


def test_a_camera_sees_what_is_inside_both_its_sensor_and_its_lens():
    camera = reference_rig().cameras[0]
    rays = equidistant_rays(np.radians([[92, 0], [93, 0], [0, 55], [0, 70]]))
    pixels, visible = camera.project(rays)
    assert visible.tolist() == [True, False, True, False]
    assert camera.unproject(pixels)[1].tolist() == visible.tolist()
    assert NARROW.pixel_angle == pytest.approx(1 / 900)
