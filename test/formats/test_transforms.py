import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcvo.formats.transforms import pose_from_quaternion, quaternion, rotation_matrix
from mcvo.geometry.poses import pose


def test_quaternions_and_matrices_agree_with_scipy():
    xyzw = np.random.default_rng(0).normal(size=(500, 4))
    xyzw[:100, 3] *= 1e-9
    rotations = Rotation.from_quat(xyzw)
    poses = np.array([pose(R) for R in rotations.as_matrix()])
    expected = rotations.as_quat(canonical=True)
    np.testing.assert_allclose(rotation_matrix(xyzw), poses[:, :3, :3], atol=1e-14)
    np.testing.assert_allclose(rotation_matrix(xyzw[7]), poses[7, :3, :3], atol=1e-14)
    np.testing.assert_allclose(quaternion(poses), expected, atol=1e-14)
    np.testing.assert_allclose(quaternion(poses[7]), expected[7], atol=1e-14)


@pytest.mark.parametrize("xyzw", np.eye(4).tolist())
def test_rotations_by_180_degrees_and_the_identity_round_trip_exactly(xyzw):
    assert quaternion(pose_from_quaternion((0, 0, 0), xyzw)).tolist() == xyzw


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("w", [0, 0.9, 1e300, np.inf, np.nan])
def test_a_quaternion_that_is_not_of_unit_length_gives_none(w):
    assert pose_from_quaternion((0, 0, 0), (0, 0, 0, w)) is None
