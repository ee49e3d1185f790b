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
    """On level ground among 250 points. A point gets a new id whenever it comes into view.

    The two pairs track spots that lie `apart` metres from each other, along each axis.
    """
    rng = np.random.default_rng(0)
    footage = TrackedRecording()
    points = unit(rng.normal(size=(250, 3))) * rng.uniform(4, 8, (250, 1))
    looks = rng.integers(256, size=(250, 32), dtype=np.uint8)
    ids = np.arange(500).reshape(2, -1)
    spots = points, points + np.random.default_rng(1).normal(0, apart, points.shape)
    for k, share in enumerate(np.linspace(0, 1, 30)):
        place = (2 * np.sin(4 * share), np.sin(7 * share), 0)
        T_world_body = pose(rotation_exp([0, 0, np.radians(turn_deg) * share]), place)
        parts = []
        for index, camera in enumerate(RIG.cameras):
            T = inverse(T_world_body @ camera.T_body_cam)
            rays = unit(spots[index // 2] @ T[:3, :3].T + T[:3, 3])
            rays = unit(rays + rng.normal(0, 5e-4, points.shape))
            pixels, visible = camera.project(rays)
            covariance = np.tile(5e-4**2 * np.eye(2), (250, 1, 1))
            own = ids[index // 2], np.full(250, index), pixels, 0 * pixels, rays, covariance, looks
            parts.append(Tracks(*own)[visible])
        tracks = Tracks.concatenate(parts)
        ids = np.where(np.isin(ids, tracks.ids), ids, ids + 500)
        footage.add(TrackedSet(k * 10**8, tracks[np.argsort(tracks.ids)], np.ones(4, bool)))
    return footage


def calibrated(footage):
    """From a start in which the rear pair is 30 cm too high."""
    poses = RIG.T_body_cams.copy()
    poses[2:, 2, 3] += 0.3
    layout = RigLayout(with_poses(RIG, poses), PAIRS)
    freedom = rig_parameter_mask(layout, layout.parameters(layout.rig), [], [])
    return calibrate_rig(layout.rig, layout, footage, freedom, quietly)


def test_a_u_turn_gives_the_height_that_planar_motion_cannot():
    footage = drive(180)
    outcome = calibrated(footage)
    assert (outcome.motion, outcome.undetermined) == (MotionType.PLANAR, {})
    assert np.all(relative_errors(outcome.rig, RIG) < (0.03, 2))

    for tracked in footage.sets:
        tracked.tracks.descriptors[:] = 0
    unmatched = calibrated(footage)
    assert list(unmatched.undetermined) == ["cam2.y"]
    assert abs(relative_errors(unmatched.rig, RIG)[1] - 300) < 5
    assert "U-turn" in " ".join(unmatched.findings().notes)


def test_ties_between_spots_half_a_pixel_apart_claim_no_false_precision():
    outcome = calibrated(drive(180, apart=0.015))
    errors = outcome.solution.block.parameters.minus(RigLayout(RIG, PAIRS).parameters(RIG))
    assert not outcome.undetermined and np.all(np.abs(errors) <= 3.5 * outcome.sigmas + 1e-12)
    assert outcome.solution.variance_factor < 1.1
