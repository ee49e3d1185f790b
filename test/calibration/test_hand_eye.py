"""The linear start under each motion of Lebraly's table 1, and the papers' experiments."""

import numpy as np
import pytest

from benchmarks.calibration_papers import habib, lebraly, rms
from mcvo.calibration.rig.group_maps import scaled
from mcvo.calibration.rig.hand_eye import from_permutations, hand_eye
from mcvo.calibration.rig.motion_types import MotionType, classify
from mcvo.geometry.poses import exp, inverse, pose, rotation_exp

X = pose(rotation_exp([0.3, 2.6, -0.4]), (0.3, -0.2, 0.5))
_AXIS = pose(None, (2.0, 1.0, 0.0))


def trajectory(motion):
    rng = np.random.default_rng(0)
    moving = {
        MotionType.STRAIGHT: [0, 0, 0, 0, 0, 1],
        MotionType.TRANSLATION: [0, 0, 0, 1, 1, 1],
        MotionType.ONE_AXIS: [0, 0, 1, 0, 0, 1],
        MotionType.PLANAR: [0, 0, 1, 1, 1, 0],
        MotionType.GENERAL: [1, 1, 1, 1, 1, 1],
    }[motion]
    return (
        _AXIS @ np.array([exp(rng.normal(0, 0.4, 6) * moving) for _ in range(12)]) @ inverse(_AXIS)
    )


@pytest.mark.parametrize("motion", MotionType)
def test_each_motion_is_recognized(motion):
    assert classify(trajectory(motion)) is motion


@pytest.mark.parametrize("scale", [1.0, 3.7])
@pytest.mark.parametrize(
    ("motion", "kept"),
    [(MotionType.GENERAL, []), (MotionType.PLANAR, [2]), (MotionType.TRANSLATION, [0, 1, 2])],
)
def test_the_pose_is_found_except_for_its_unobservable_part(motion, kept, scale):
    poses = trajectory(motion)
    start = pose(None, (0.7, 0.8, 0.9))
    poses_b = scaled(exp([1, 2, 3, 4, 5, 6]) @ poses @ X, 1 / scale)
    T, found = hand_eye(poses, poses_b, start, same_scale=scale == 1)
    expected = X.copy()
    expected[kept, 3] = start[kept, 3]
    assert T == pytest.approx(expected, abs=1e-9)
    assert found == pytest.approx(scale)


@pytest.mark.parametrize("motion", [MotionType.STRAIGHT, MotionType.ONE_AXIS])
def test_the_rotation_about_a_single_axis_is_that_of_the_start(motion):
    poses = trajectory(motion)
    twisted = pose(rotation_exp([0, 0, 0.2])) @ X
    T, _ = hand_eye(poses, poses @ X, pose(rotation_exp([0.05, 0, 0])) @ twisted, same_scale=True)
    assert T[:3, :3] == pytest.approx(twisted[:3, :3], abs=1e-5)


def test_permuted_scenes_give_the_pose_despite_a_false_match():
    poses = trajectory(MotionType.PLANAR)
    located = poses @ X
    located[3] = np.eye(4)
    assert from_permutations(poses, located) == pytest.approx(X)


def test_the_adjustment_improves_on_the_linear_start():
    runs = [lebraly(seed) for seed in range(12)]
    assert not any(run.undetermined for run in runs)
    assert np.all(rms([run.adjusted for run in runs]) < rms([run.linear for run in runs]))


def test_planar_motion_leaves_the_height_undetermined_and_a_u_turn_resolves_it():
    planar = lebraly(0, "planar")
    u_turn = lebraly(0, "u-turn")
    assert planar.undetermined == ["cam1.y"]
    assert planar.adjusted[1] == pytest.approx(100, abs=10)  # The start has 0 for 0.1 m.
    assert u_turn.undetermined == []
    assert u_turn.adjusted[1] < 10


def test_the_single_step_method_is_more_accurate_than_two_steps():
    two, one = rms([habib(seed, directions=2) for seed in range(3)])
    assert np.all(one < two)
