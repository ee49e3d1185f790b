from dataclasses import replace
from functools import cache

import numpy as np
import pymap3d
import pytest
from flights import differences, flight, run, step_errors, tracks

from mcvo.backend import Backend
from mcvo.backend.gnss.georeference import NOT_ALIGNED_WARNING
from mcvo.backend.gnss.receiver import Receiver
from mcvo.backend.timed import TimedBackend
from mcvo.config import Config, GnssConfig
from mcvo.geometry.poses import exp, pose
from mcvo.measurements import GnssFix, GnssPose
from mcvo.messages import TrackedSet
from mcvo.pipeline import Pipeline
from mcvo.simulation import Scenario
from mcvo.simulation.scenario import Faults, Gnss, Imu, Outage

RIG = replace(
    Scenario().rig,
    antenna=np.array([0.3, -0.2, 0.4]),
    T_body_ins=exp([0.3, -0.2, 1.5, 0.2, 0.1, 0.3]),
)
ORIGIN = {"origin": Gnss().origin}


@cache
def fly(duration=10.0, imu=None, faults=None, **gnss):
    flown = flight(duration, imu, rig=RIG, gnss=Gnss(**gnss), faults=faults or Faults())
    return flown, *run(RIG, tracks(flown), gnss=ORIGIN)


def errors(flown, trajectory):
    """Return the position errors in metres and the attitude errors in degrees, unaligned."""
    pose_errors = differences(flown.truth.poses, trajectory.poses)
    metres = np.linalg.norm(pose_errors[:, 3:], axis=1)
    degrees = np.degrees(np.linalg.norm(pose_errors[:, :3], axis=1))
    return metres, degrees


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_poses_georeference_the_map_through_lever_arm_and_boresight():
    flown, _, result = fly()
    assert result.georeferenced_ns == flown.truth.t_ns[1]
    metres, degrees = errors(flown, result.online)
    assert rms(metres[1:]) < 0.02
    assert rms(degrees[20:]) < 0.1
    assert rms(errors(flown, result.smoothed)[0]) < 0.01


def test_a_late_first_pose_georeferences_earlier_poses_too():
    flown, estimates, result = fly(start=5.0)
    assert [estimate.georeferenced for estimate in estimates].index(True) == 52
    assert errors(flown, result.smoothed)[0].max() < 0.05
    assert step_errors(flown, [estimate.T_odom_body for estimate in estimates]).max() < 0.01


@pytest.mark.parametrize("imu", [None, Imu()])
def test_fixes_align_the_map_once_it_has_moved(imu):
    flown, estimates, result = fly(kind="fix", imu=imu)
    assert NOT_ALIGNED_WARNING in estimates[4].doubts
    assert not estimates[4].georeferenced
    assert estimates[-1].georeferenced
    assert not estimates[-1].doubts
    assert rms(errors(flown, result.smoothed)[0]) < 0.02


def test_a_hover_with_fixes_is_not_georeferenced():
    flown = flight(4.0, path="hover", wobble=0.2, gnss=Gnss(kind="fix"))
    _, result = run(flown.rig, tracks(flown))
    assert not result.georeferenced
    assert result.origin is None
    assert NOT_ALIGNED_WARNING in result.warnings


def test_a_hover_with_poses_converges_without_new_keyframes():
    flown = flight(6.0, path="hover", gnss=Gnss())
    _, result = run(flown.rig, tracks(flown, lost_share=0.0))
    assert len(result.keyframes) < 4
    assert errors(flown, result.online)[0][-1] < 0.015


def test_the_first_good_fix_is_the_origin():
    flown = flight(4.0, gnss=Gnss(kind="fix"))
    measurements = tracks(flown)
    first = next(m for m in measurements if isinstance(m, GnssFix))
    bad = [replace(first, status=-1, latitude=10.0), replace(first, latitude=np.nan)]
    result = run(flown.rig, [*bad, *measurements])[1]
    assert result.origin == (first.latitude, first.longitude, first.height)
    end = pymap3d.geodetic2enu(
        *pymap3d.enu2geodetic(*result.smoothed.positions[-1], *result.origin), *flown.origin
    )
    assert np.linalg.norm(end - flown.truth.positions[-1]) < 0.05


def test_an_outage_is_bridged_and_odometry_has_no_step_at_its_end():
    flown, estimates, result = fly(20.0, outages=(Outage(start=6.0, duration=12.0),))
    assert errors(flown, result.online)[0][60:180].max() < 0.1
    assert result.gnss.accepted.all()
    assert step_errors(flown, [estimate.T_odom_body for estimate in estimates]).max() < 0.01
    variances = np.trace(result.online_covariances[:, 3:, 3:], axis1=1, axis2=2)
    assert variances[179] > 4 * max(variances[59], variances[-1])


def test_multipath_jumps_are_rejected():
    clean_flight, _, clean = fly(kind="fix", imu=None)
    jumpy_flight, _, jumpy = fly(kind="fix", jumps=0.05)
    assert (~jumpy.gnss.accepted).sum() == 5
    clean_rmse = rms(errors(clean_flight, clean.smoothed)[0])
    assert rms(errors(jumpy_flight, jumpy.smoothed)[0]) < 1.2 * clean_rmse


def test_a_false_fix_is_rejected_for_as_long_as_it_lasts():
    flown, _, result = fly(false_fixes=(Outage(start=5.0, duration=3.0),))
    assert (~result.gnss.accepted).sum() == 30
    assert errors(flown, result.online)[0][20:].max() < 0.05


def test_the_map_recovers_from_a_false_fix_at_the_start():
    flown, _, result = fly(false_fixes=(Outage(duration=2.0),))
    assert errors(flown, result.online)[0][-30:].max() < 0.05
    assert any("corrected to follow GNSS" in warning for warning in result.warnings)


def test_the_true_fix_is_accepted_after_far_more_drift_than_expected():
    flown = flight(14.0, gnss=Gnss(kind="fix", outages=(Outage(start=4.0, duration=7.0),)))
    stretched = tuple(
        replace(camera, T_body_cam=pose(camera.T_body_cam[:3, :3], 1.02 * camera.T_body_cam[:3, 3]))
        for camera in flown.rig.cameras
    )
    _, result = run(replace(flown.rig, cameras=stretched), tracks(flown), gnss=ORIGIN)
    metres = errors(flown, result.online)[0]
    assert metres[108] > 0.4
    assert metres[-10:].max() < 0.15


@pytest.mark.parametrize("kind", ["pose", "fix"])
def test_gnss_realigns_the_map_after_tracking_was_lost(kind):
    blind = Faults(blind=(Outage(start=5.0, duration=2.0),))
    flown, _, result = fly(13.0, faults=blind, kind=kind)
    assert errors(flown, result.online)[0][-30:].max() < 0.06
    assert errors(flown, result.smoothed)[0][72:].max() < 0.06


def test_poses_with_huge_coordinates_lose_no_precision():
    flown = flight(5.0, gnss=Gnss())
    far = pose(None, (364_000.0, 5_620_000.0, 100.0))
    moved = [
        replace(m, T_map_ins=far @ m.T_map_ins) if isinstance(m, GnssPose) else m
        for m in tracks(flown)
    ]
    smoothed = run(flown.rig, moved)[1].smoothed
    assert np.abs(smoothed.positions - far[:3, 3] - flown.truth.positions).max() < 0.03


def test_the_published_covariance_matches_the_errors():
    nees = []
    for seed in range(6):
        flown = flight(5.0, seed=seed, gnss=Gnss())
        result = run(flown.rig, tracks(flown, points_per_camera=40))[1]
        pose_errors = differences(flown.truth.poses, result.online.poses)[1:, :, None]
        nees.append(
            np.mean(pose_errors * np.linalg.solve(result.online_covariances[1:], pose_errors))
        )
    assert 0.5 < np.mean(nees) < 2


def test_a_time_shift_corrects_late_stamps_from_the_start():
    flown = flight(1.0, gnss=Gnss(stamp_delay=0.04))
    for shift, (lower, upper) in {0.0: (0.1, 0.2), -0.04: (0.0, 0.03)}.items():
        result = run(flown.rig, tracks(flown), gnss={"time_shift_s": shift})[1]
        assert lower < rms(errors(flown, result.smoothed)[0]) < upper


def normalized_errors(flown, result):
    """Return the online position errors (N, 3) in standard deviations, once georeferenced."""
    is_georeferenced = result.online.t_ns >= result.georeferenced_ns
    pose_errors = differences(flown.truth.poses, result.online.poses)[is_georeferenced, 3:]
    variances = result.online_covariances[is_georeferenced].diagonal(0, 1, 2)[:, 3:]
    return np.abs(pose_errors) / np.sqrt(variances)


@pytest.mark.parametrize(("kind", "delay"), [("fix", 0.15), ("pose", 0.15), ("fix", -0.08)])
def test_a_delay_is_estimated_and_covered_until_it_is_known(kind, delay):
    flown, _, result = fly(15.0, Imu(), kind=kind, stamp_delay=delay)
    assert rms(errors(flown, result.smoothed)[0]) < 0.03
    assert rms(errors(flown, result.online)[0][-30:]) < 0.04
    assert np.quantile(normalized_errors(flown, result), 0.99) < 4
    (warning,) = (line for line in result.warnings if "GNSS stamps" in line)
    assert float(warning.rpartition("=")[2]) == pytest.approx(-delay, abs=0.01)


def test_false_fixes_are_not_mistaken_for_a_delay():
    result = fly(false_fixes=(Outage(start=5.0, duration=3.0),))[2]
    assert not any("GNSS stamps" in line for line in result.warnings)


@pytest.mark.parametrize("offset", [8470.0, -18.0, 1.75e9])
def test_another_clock_is_reported_with_the_shift_that_corrects_it(offset):
    flown = flight(4.0, gnss=Gnss(stamp_delay=offset))
    result = run(flown.rig, tracks(flown))[1]
    (warning,) = result.warnings
    shift = float(warning.rpartition("=")[2])
    assert shift == pytest.approx(-offset, abs=0.2)
    assert not result.georeferenced
    assert run(flown.rig, tracks(flown), gnss={"time_shift_s": shift})[1].georeferenced


@pytest.mark.parametrize("seed", range(3))
def test_slowly_biased_fixes_do_not_make_the_covariance_overconfident(seed):
    plain = {"kind": "fix", "status": 0, "noise": (0.05, 0.05, 0.1), "bias": 1.2, "seed": seed}
    flown, _, result = fly(15.0, Imu(), **plain)
    assert normalized_errors(flown, result).max() < 3
    for covariances in (result.online_covariances, result.smoothed_covariances):
        assert 1.2 < np.sqrt(covariances[-1].diagonal()[3:].mean()) < 3
    up = result.online.poses[20:, 2, :3] - flown.truth.poses[20:, 2, :3]
    assert np.degrees(np.linalg.norm(up, axis=1).max()) < 1


def test_fixes_that_climb_away_do_not_tilt_the_map():
    flown = flight(12.0, Imu(), gnss=Gnss(kind="fix"))
    start_ns = flown.truth.t_ns[40]
    climbing = [
        replace(m, height=m.height + 0.5e-9 * max(m.t_ns - start_ns, 0))
        if isinstance(m, GnssFix)
        else m
        for m in tracks(flown)
    ]
    result = run(flown.rig, climbing)[1]
    for poses in (result.online.poses, result.smoothed.poses):
        up = poses[20:, 2, :3] - flown.truth.poses[20:, 2, :3]
        assert np.degrees(np.linalg.norm(up, axis=1).max()) < 1


def test_switched_off_gnss_changes_nothing():
    flown = flight(2.0, gnss=Gnss())
    measurements = tracks(flown)
    without = run(flown.rig, [m for m in measurements if isinstance(m, TrackedSet)])[1]
    off = run(flown.rig, measurements, gnss={"enabled": False})[1]
    np.testing.assert_array_equal(off.online.poses, without.online.poses)


@pytest.mark.parametrize(
    "covariance",
    [
        None,
        np.zeros((3, 3)),
        np.full((3, 3), np.nan),
        -np.eye(3),
        np.ones((3, 3)),
        np.diag([np.inf] * 3),
    ],
)
def test_any_covariance_of_a_fix_becomes_a_usable_one(covariance):
    reading = Receiver(GnssConfig()).read(GnssFix(0, 50.0, 7.0, 100.0, covariance, 2))
    assert np.linalg.eigvalsh(reading.covariance).min() > 1e-6


def test_a_fix_is_weighted_by_its_status_and_a_missing_height_has_no_weight():
    receiver = Receiver(GnssConfig())
    plain, rtk, flat = (
        receiver.read(GnssFix(i * 10**9, 50.0, 7.0, height, None, status))
        for i, (height, status) in enumerate([(100.0, 0), (100.0, 2), (np.nan, 2)])
    )
    assert plain.covariance[0, 0] > 100 * rtk.covariance[0, 0]
    assert flat.covariance[0, 0] == rtk.covariance[0, 0]
    assert flat.covariance[2, 2] > 1e5


@pytest.mark.parametrize("kind", ["fix", "pose"])
@pytest.mark.parametrize("offset_m", [0.0, 3.0])
def test_a_backend_that_joins_late_follows_gnss_even_if_its_predecessor_was_off(kind, offset_m):
    flown = flight(8.0, Imu(), gnss=Gnss(kind=kind))
    config = Config(gnss=ORIGIN)
    pipeline = Pipeline(flown.rig, config)
    inputs = []
    pipeline.on_backend_input = inputs.append
    for measurement in tracks(flown):
        pipeline.add(measurement)

    successor = TimedBackend(Backend(flown.rig, config))
    T_off = pose(None, [0, offset_m, offset_m])
    updates = []
    for one in inputs[30:]:
        keyframe = one.keyframe
        if keyframe:
            keyframe = replace(keyframe, T_map_body=T_off @ keyframe.T_map_body)
        updates += successor.add(replace(one, keyframe=keyframe))

    last = updates[-1]
    assert last.georeferenced
    true_position = flown.pose_at(last.keyframe_ns)[:3, 3]
    assert np.linalg.norm(last.T_map_keyframe[:3, 3] - true_position) < 0.06
    is_corrected = any("follow GNSS" in warning for warning in successor.result().warnings)
    assert is_corrected == (offset_m > 0)
