"""The minimal solvers must find the pose that made their input, and only poses that fit it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcvo.geometry.five_point import five_point_poses
from mcvo.geometry.poses import pose
from mcvo.geometry.three_point import three_point_poses


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def random_rays(rng, count, field_deg):
    if field_deg == 360:
        return unit(rng.normal(size=(count, 3)))
    across = rng.uniform(-1, 1, (count, 2)) * np.tan(np.radians(field_deg / 2))
    return unit(np.column_stack([across, np.ones(count)]))


def least_error(poses, truth):
    return np.abs(poses - truth).max(axis=(1, 2)).min(initial=np.inf)


def assert_rigid(poses):
    R = poses[:, :3, :3]
    assert np.allclose(R @ R.transpose(0, 2, 1), np.eye(3), atol=1e-9)
    assert np.allclose(np.linalg.det(R), 1)
    assert np.all(poses[:, 3] == (0, 0, 0, 1))


# The field of view, the spread of the rays' origins, and the least and greatest distance.
SCENES = {
    "all around": (360, 0.3, 1, 20),
    "one centre": (360, 0.0, 1, 20),
    "near and far": (360, 0.1, 0.3, 1000),
    "narrow": (5, 0.0, 20, 100),
    "narrow, from a short base": (10, 0.05, 50, 500),
    "flat ground from above": (20, 0.0, 50, 50),
}


@pytest.mark.parametrize("scene", SCENES)
def test_three_points_give_the_true_pose_and_only_poses_that_fit(scene):
    field_deg, spread, near, far = SCENES[scene]
    rng = np.random.default_rng(0)
    for R in Rotation.random(300, random_state=0).as_matrix():
        origins = rng.normal(size=(3, 3)) * spread
        rays = random_rays(rng, 3, field_deg)
        in_body = origins + rays * np.exp(rng.uniform(np.log(near), np.log(far), (3, 1)))
        t = rng.normal(size=3) * 10
        points = (in_body - t) @ R
        poses = three_point_poses(origins, rays, points)
        assert least_error(poses, pose(R, t)) < 1e-5 * far
        assert_rigid(poses)
        moved = points @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
        assert np.abs(unit(moved - origins) - rays).max() < 1e-6


def test_an_equilateral_triangle_seen_along_its_axis_has_four_poses():
    """Two of them put the first point at the same depth."""
    angles = np.radians([0, 120, 240])
    points = np.column_stack([np.cos(angles), np.sin(angles), np.full(3, 3.0)])
    poses = three_point_poses(np.zeros((3, 3)), unit(points), points)
    assert len(np.unique(poses.round(5) + 0.0, axis=0)) == 4
    assert least_error(poses, np.eye(4)) < 1e-9


def test_two_of_the_three_rays_may_be_parallel():
    origins = np.array([[0.0, 0, 0], [0.5, 0, 0], [0, 0.1, 0]])
    points = np.array([[0.0, 0, 4], [0.5, 0, 6], [2, 3, 5]])
    assert least_error(three_point_poses(origins, unit(points - origins), points), np.eye(4)) < 1e-9


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0, 4], [1, 0, 4], [2, 0, 4]],
        [[0, 1, 4], [0, 1, 4], [2, 0, 4]],
        [[0, 0, 2], [0, 0, 3], [0, 0, 4]],
        [[0, 0, np.nan], [1, 0, 4], [0, 1, 4]],
    ],
    ids=["on a line", "one twice", "on one ray", "not a number"],
)
def test_three_degenerate_points_give_no_pose(points):
    points = np.array(points, float)
    assert len(three_point_poses(np.zeros((3, 3)), unit(points), points)) == 0


@pytest.mark.parametrize("field_deg", [360, 70])
@pytest.mark.parametrize("is_flat", [False, True])
def test_five_points_give_the_true_motion_and_only_motions_that_fit(field_deg, is_flat):
    rng = np.random.default_rng(0)
    for _ in range(50):
        points = random_rays(rng, 5, field_deg) * rng.uniform(3, 20, (5, 1))
        if is_flat:
            points[:, 2] = 5
        R = Rotation.from_rotvec(rng.normal(size=3) * 0.3).as_matrix()
        t = unit(rng.normal(size=3))
        a = unit(points)
        b = unit(points @ R.T + t)
        poses = five_point_poses(a, b)
        assert least_error(poses, pose(R, t)) < 1e-4
        assert_rigid(poses)
        for T in poses:
            for rotated, ray in zip(a @ T[:3, :3].T, b, strict=True):
                depths, residual = np.linalg.lstsq(np.c_[-rotated, ray], T[:3, 3], rcond=None)[:2]
                assert depths.min() > 0
                assert residual < 1e-8


@pytest.mark.parametrize("translation", np.eye(3))
def test_five_points_give_a_pure_translation_along_an_axis(translation):
    points = np.random.default_rng(0).normal(size=(5, 3)) * 5
    poses = five_point_poses(unit(points), unit(points + translation))
    assert least_error(poses, pose(None, translation)) < 1e-6


def test_five_rays_that_are_not_numbers_give_no_motion():
    assert five_point_poses(np.full((5, 3), np.nan), np.eye(3)[[0, 1, 2, 0, 1]]).shape == (0, 4, 4)
