from dataclasses import replace

import numpy as np
import pytest

from mcvo.geometry.poses import angle, inverse, pose, rotation_exp
from mcvo.measurements import Frame, GnssPose, ImuSample
from mcvo.rig import Rig
from mcvo.simulation import Faults, Flight, Gnss, Knock, Outage, Scenario, reference_rig
from mcvo.simulation.dynamics import FlightDynamics
from mcvo.simulation.scenes import build_world


def shrunk(camera, factor=8):
    parameters = camera.lens.parameters
    parameters[:4] /= factor
    lens = camera.lens.with_parameters(parameters)
    return replace(camera, lens=lens, width=752 // factor, height=480 // factor)


RIG = replace(reference_rig(), cameras=tuple(map(shrunk, reference_rig().cameras)))
SMALL = Scenario(rig=RIG, duration=8)


@pytest.fixture(scope="module")
def frames():
    return list(Flight(SMALL).frames())


def images(**changes):
    return np.array([frame.image for frame in Flight(SMALL.but(**changes)).frames()], int)


def with_faults(frames, **faults):
    return list(Flight(SMALL.but(imu=None, faults=Faults(**faults))).replay(frames))


@pytest.mark.parametrize("count", [2, 4, 6, 8])
def test_the_reference_rig_is_made_of_20_cm_pairs(count):
    pairs = reference_rig(count).pairs
    assert {(p.first, p.second) for p in pairs} == {(i, i + 1) for i in range(0, count, 2)}
    assert [pair.baseline for pair in pairs] == pytest.approx([0.2] * len(pairs))


@pytest.mark.parametrize(
    ("path", "metres", "seconds"),
    [("lap", 125, 31.3), ("eight", 162, 90), ("out-and-back", 80, 26.8), ("indoor-loops", 45, 45)],
)
def test_paths_have_their_length_and_end_above_their_start(path, metres, seconds):
    flight = Flight(Scenario(path=path))
    assert flight.truth.length == pytest.approx(metres, rel=0.01)
    assert flight.frame_count == pytest.approx(10 * seconds, rel=0.01)
    assert np.linalg.norm((flight.truth.positions[-1] - flight.truth.positions[0])[:2]) < 0.5


@pytest.mark.parametrize("path", ["lap", "eight", "out-and-back", "hover", "indoor-loops"])
def test_paths_are_smooth_and_keep_clear_of_the_buildings(path):
    motion = FlightDynamics(Scenario(path=path, rest=1))
    t = np.arange(0, motion.duration, 0.01)
    rate, force = motion.inertial(t)
    assert np.abs(np.diff(rate, axis=0)).max() < 0.05
    assert np.abs(np.diff(force, axis=0)).max() < 0.1
    world = build_world("room" if path == "indoor-loops" else "town", 0)
    axes = world.axes[:-1][~world.at_infinity[:-1]]
    ends = np.array([axes[..., 2], axes.sum(axis=2)])
    positions = motion.poses(t[::10])[:, None, :3, 3]
    nearest = positions.clip(ends.min(axis=0), ends.max(axis=0))
    assert np.linalg.norm(positions - nearest, axis=2).min() > 0.7


@pytest.mark.parametrize(("keep_heading", "heading_change_deg"), [(True, 0), (False, 180)])
def test_the_way_back_is_flown_backwards_or_turned(keep_heading, heading_change_deg):
    poses = Flight(Scenario(path="out-and-back", keep_heading=keep_heading)).truth.poses
    out = poses[len(poses) // 4]
    back = poses[3 * len(poses) // 4]
    assert np.degrees(angle(inverse(out) @ back)) == pytest.approx(heading_change_deg, abs=10)


def test_the_body_spins_at_the_yaw_rate():
    rate, _ = FlightDynamics(Scenario(yaw_rate_deg=180)).inertial(np.arange(0, 20, 0.1))
    assert np.degrees(rate[:, 2].mean()) == pytest.approx(180, rel=0.02)


def test_a_seed_gives_the_same_images_and_another_seed_does_not(frames):
    assert np.array_equal(images(duration=0.3), [frame.image for frame in frames[:12]])
    assert not np.array_equal(images(duration=0.3), images(duration=0.3, seed=1))


def test_replaying_kept_frames_equals_rendering_them_again(frames):
    flight = Flight(SMALL.but(duration=1, gnss=Gnss(latency=0.3), faults=Faults(dropped=0.3)))
    fresh = list(flight)
    replayed = list(flight.replay(frames))
    np.testing.assert_equal([vars(m) for m in fresh], [vars(m) for m in replayed])
    first_fix = next(i for i, m in enumerate(fresh) if isinstance(m, GnssPose))
    latest_imu = max(m.t_ns for m in fresh[:first_fix] if isinstance(m, ImuSample))
    assert (latest_imu - fresh[first_fix].t_ns) / 1e9 == pytest.approx(0.3, abs=0.005)


def test_images_are_stamped_on_their_cameras_clock():
    rig = replace(RIG, cameras=(replace(RIG.cameras[0], time_shift_ns=7_000_000),))
    flight = Flight(Scenario(rig=rig, duration=0.3))
    stamps = [m.t_ns + 7_000_000 for m in flight if isinstance(m, Frame)]
    assert stamps == list(flight.truth.t_ns)
    assert flight.pose_at(stamps[1]) == pytest.approx(flight.truth.poses[1])


def test_a_rig_whose_body_is_its_first_camera_is_flown_looking_forward():
    rig = Rig((replace(RIG.cameras[0], T_body_cam=np.eye(4)),))
    flight = Flight(Scenario(rig=rig, duration=0.2))
    _, down, forward = flight.truth.poses[0, :3, :3].T
    assert down[2] < -0.95 and forward[0] > 0.95
    assert [type(measurement) for measurement in flight] == [Frame, Frame]


def test_dead_cameras_give_no_images_and_a_share_of_images_is_dropped(frames):
    left = with_faults(frames, dead=[Outage(start=2, cameras=(1, 2, 3))])
    assert np.bincount([frame.camera for frame in left]).tolist() == [80, 20, 20, 20]
    assert len(with_faults(frames, dropped=0.1)) == pytest.approx(0.9 * len(frames), rel=0.05)


def test_blinded_cameras_show_nothing_of_the_scene(frames):
    after = with_faults(frames, blind=[Outage(start=1, duration=2, cameras=(0, 1))])
    blind = [b for a, b in zip(frames, after, strict=True) if a.image is not b.image]
    assert np.bincount([frame.camera for frame in blind]).tolist() == [20, 20]
    assert np.std([frame.image for frame in blind[::2]], axis=0).max() < 5


def test_exposure_steps_at_other_moments_in_each_camera(frames):
    after = with_faults(frames, exposure_step=2)
    ratios = [b.image[45:].mean() / a.image[45:].mean() for a, b in zip(frames, after, strict=True)]
    steps = np.abs(np.diff(np.log2(ratios).reshape(-1, 4), axis=0))
    assert steps.max(axis=0) == pytest.approx([1] * 4, abs=0.1)
    assert len({tuple(np.flatnonzero(camera > 0.5)) for camera in steps.T}) == 4


def test_the_airframe_stays_put_in_every_image_while_the_scene_moves(frames):
    before, after = (
        np.array([f.image for f in stream], int).reshape(-1, 4, 60, 94)
        for stream in (frames, with_faults(frames, airframe=True))
    )
    covered = (before != after).mean(axis=0)
    assert (np.mean(covered > 0.8, axis=(1, 2)) > 0.02).all()
    assert (np.mean(covered == 0, axis=(1, 2)) > 0.7).all()


def test_the_moving_object_fills_a_third_of_the_forward_view():
    plain, crossed = (
        images(rig=reference_rig(), rate=0.5, moving_object=span) for span in (None, Outage())
    )
    changed = (plain != crossed).reshape(-1, 4, 480 * 752).sum(axis=2)
    share = changed / (plain[0] > 15).sum()
    assert share[:, :2].mean() == pytest.approx(0.35, abs=0.03)
    assert not share[:, 2:].any()


def test_a_knocked_camera_sees_what_a_rig_built_that_way_would(frames):
    knock = Knock(time=0.15, camera=1, rotation_deg=(0, 3, 0), translation=(0.04, 0, 0))
    shift = pose(rotation_exp(np.radians(knock.rotation_deg)), knock.translation)
    cameras = list(RIG.cameras)
    cameras[1] = replace(cameras[1], T_body_cam=cameras[1].T_body_cam @ shift)
    knocked = images(duration=0.4, knocks=[knock])
    assert np.array_equal(knocked[:8], [frame.image for frame in frames[:8]])
    assert np.array_equal(knocked[8:], images(duration=0.4, rig=replace(RIG, cameras=cameras))[8:])


def test_the_twin_buildings_look_the_same():
    west, east = (
        images(path="hover", scene="twins", height=5, offset=(x, 15.9, 0), duration=0.1)[0]
        for x in (-21, 7)
    )
    assert np.abs(west - east)[22:38, 43:51].max() <= 1
    assert np.abs(west - east).max() > 30
