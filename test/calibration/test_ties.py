"""Matches between cameras at different times, in a rig whose cameras look opposite ways."""

import numpy as np

from benchmarks.calibration_flight import relative_errors
from benchmarks.calibration_scatter import PAIRS, RIG, quietly
from mcvo.calibration.rig.calibrate import calibrate_rig, rig_parameter_mask
from mcvo.calibration.rig.layout import RigLayout, with_poses
from mcvo.calibration.rig.motion_types import MotionType
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.messages import TrackedSet, Tracks


def drive(turn_deg, apart=0.0):
    """Simulate level motion among 250 points. A point gets a new id whenever it comes into view.

    The two pairs track spots that lie `apart` metres from each other, along each axis.
    """
    rng = np.random.default_rng(0)
    recording = TrackedRecording()
    points = unit(rng.normal(size=(250, 3))) * rng.uniform(4, 8, (250, 1))
    descriptors = rng.integers(256, size=(250, 32), dtype=np.uint8)
    ids = np.arange(500).reshape(2, -1)
    spots = points, points + np.random.default_rng(1).normal(0, apart, points.shape)
    for k, share in enumerate(np.linspace(0, 1, 30)):
        position = (2 * np.sin(4 * share), np.sin(7 * share), 0)
        T_world_body = pose(rotation_exp([0, 0, np.radians(turn_deg) * share]), position)
        parts = []
        for index, camera in enumerate(RIG.cameras):
            T = inverse(T_world_body @ camera.T_body_cam)
            rays = unit(spots[index // 2] @ T[:3, :3].T + T[:3, 3])
            rays = unit(rays + rng.normal(0, 5e-4, points.shape))
            pixels, visible = camera.project(rays)
            covariance = np.tile(5e-4**2 * np.eye(2), (250, 1, 1))
            own = Tracks(
                ids=ids[index // 2],
                cameras=np.full(250, index),
                pixels=pixels,
                flow=0 * pixels,
                rays=rays,
                covariance=covariance,
                descriptors=descriptors,
            )
            parts.append(own[visible])
        tracks = Tracks.concatenate(parts)
        ids = np.where(np.isin(ids, tracks.ids), ids, ids + 500)
        recording.add(TrackedSet(k * 10**8, tracks[np.argsort(tracks.ids)], np.ones(4, bool)))
    return recording


def calibrated(recording):
    """Calibrate from a start in which the rear pair is 30 cm too high."""
    poses = RIG.T_body_cams.copy()
    poses[2:, 2, 3] += 0.3
    layout = RigLayout(with_poses(RIG, poses), PAIRS)
    mask = rig_parameter_mask(layout, layout.parameters(layout.rig), [], [])
    return calibrate_rig(layout.rig, layout, recording, mask, quietly)


def test_a_u_turn_gives_the_height_that_planar_motion_cannot():
    recording = drive(180)
    result = calibrated(recording)
    assert result.motion is MotionType.PLANAR
    assert result.undetermined == {}
    assert np.all(relative_errors(result.rig, RIG) < (0.03, 2))

    for tracked in recording.sets:
        tracked.tracks.descriptors[:] = 0
    unmatched = calibrated(recording)
    assert list(unmatched.undetermined) == ["cam2.y"]
    assert abs(relative_errors(unmatched.rig, RIG)[1] - 300) < 5
    assert "U-turn" in " ".join(unmatched.summary().notes)


def test_matches_between_spots_half_a_pixel_apart_give_no_false_precision():
    result = calibrated(drive(180, apart=0.015))
    errors = result.solution.block.parameters.minus(RigLayout(RIG, PAIRS).parameters(RIG))
    assert not result.undetermined
    assert np.all(np.abs(errors) <= 3.5 * result.sigmas + 1e-12)
    assert result.solution.variance_factor < 1.1
