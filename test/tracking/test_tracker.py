"""The tracking stage on rendered flights, against the scene's true geometry."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import pytest

from mcvo.capture import Assembler
from mcvo.config import Config, TrackingConfig
from mcvo.geometry.adjustment import reduced_system
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.measurements import FrameSet, ImuSample
from mcvo.rig import Rig
from mcvo.simulation import Faults, Flight, Outage, Scenario, reference_rig
from mcvo.simulation.scenes import build_world
from mcvo.tracking import Tracker

RIG = reference_rig(2)
SCENARIO = Scenario(rig=RIG, duration=2.1, imu=None)


@dataclass
class Run:
    flight: Flight
    tracker: Tracker
    sets: list

    @classmethod
    def of(cls, scenario, frames=None, threads=1):
        flight = Flight(scenario)
        config = Config(tracking=TrackingConfig(threads=threads))
        tracker = Tracker(flight.rig, config)
        assembler = Assembler(flight.rig, config.capture)
        sets = []
        for measurement in flight.replay(frames or flight.frames()):
            if isinstance(measurement, ImuSample):
                tracker.add_imu(measurement)
            else:
                sets += map(tracker.track, assembler.add(measurement))
        sets += map(tracker.track, assembler.flush())
        return cls(flight, tracker, sets)

    def tracks(self, index, camera):
        tracks = self.sets[index].tracks
        return tracks[tracks.cameras == camera]

    def errors(self, first, second):
        """Return the pixel errors of the tracks in two (set, camera) views. The first is exact.

        A corner on a silhouette belongs to either side, so any depth within 2 pixels counts.
        """
        a = self.tracks(*first)
        b = self.tracks(*second)
        _, in_a, in_b = np.intersect1d(a.ids, b.ids, return_indices=True)
        T = self._pose(*first)
        errors = []
        for offset in ((0, 0), (2, 2), (2, -2), (-2, 2), (-2, -2)):
            beside = RIG.cameras[first[1]].unproject(a.pixels[in_a] + offset)[0]
            X = np.column_stack([a.rays[in_a], inverse_distances(T, beside)])
            predicted_rays = unit(X @ (inverse(self._pose(*second)) @ T)[:3].T)
            pixels, _ = RIG.cameras[second[1]].project(predicted_rays)
            errors.append(np.linalg.norm(pixels - b.pixels[in_b], axis=1))
        return np.where(errors[0] < 1, errors[0], np.min(errors, axis=0))

    def _pose(self, index, camera):
        return self.flight.pose_at(self.sets[index].t_ns) @ RIG.T_body_cams[camera]


def inverse_distances(T_map_cam, rays):
    """Return the inverse distances (N,) at which a camera's rays first hit the town."""
    world = build_world("town", 0)
    centre = T_map_cam[:3, 3]
    across, down, corners = np.moveaxis(world.axes[~world.at_infinity], 2, 0)
    relative = np.stack([across, down, corners - centre], axis=2)
    relative = relative[np.abs(np.linalg.det(relative)) > 1e-9]
    directions = rays @ T_map_cam[:3, :3].T
    u, v, rho = np.einsum("pij,nj->ipn", np.linalg.inv(relative), directions)
    return np.max(rho * ((u >= 0) & (u <= rho) & (v >= 0) & (v <= rho)), axis=0)


@pytest.fixture(scope="module")
def frames():
    return list(Flight(SCENARIO).frames())


@pytest.fixture(scope="module")
def run(frames):
    return Run.of(SCENARIO, frames)


def with_faults(frames, duration=0.8, **faults):
    return Run.of(SCENARIO.but(duration=duration, faults=Faults(**faults)), frames)


def test_each_camera_maintains_its_number_of_tracks_with_valid_rays(run):
    for index, tracked in enumerate(run.sets):
        assert np.all(np.diff(tracked.tracks.ids) >= 0)
        assert np.all(np.linalg.eigvalsh(tracked.tracks.covariance) > 0)
        for number, camera in enumerate(RIG.cameras):
            tracks = run.tracks(index, number)
            assert 170 <= len(tracks) == len(set(tracks.ids)) <= 230
            np.testing.assert_allclose(camera.project(tracks.rays)[0], tracks.pixels, atol=1e-3)


@pytest.mark.parametrize("index", [0, 20])
def test_corners_spread_over_the_image(run, index):
    u, v = run.tracks(index, 0).pixels.T
    counts = np.histogram2d(u, v, bins=(6, 4), range=((0, 752), (0, 480)))[0]
    assert np.count_nonzero(counts) >= 17  # Six cells hold only sky, and one little more.
    assert counts.max() < 0.15 * len(u)


def test_no_patch_touches_the_rim_of_an_image_circle_that_the_calibration_does_not_give(frames):
    camera = RIG.cameras[0]
    without_fov = replace(camera, field_of_view=None)
    tracker = Tracker(Rig((without_fov,)), Config())
    v, u = np.indices((480, 752))
    lit = camera.unproject(np.column_stack([u.ravel(), v.ravel()]).astype(float))[1]
    rim_distance = cv2.distanceTransform(lit.reshape(480, 752).astype(np.uint8), cv2.DIST_L2, 5)
    for frame in frames[:16:2]:
        u, v = np.rint(tracker.track(FrameSet(frame.t_ns, (frame.image,))).tracks.pixels).T
        assert 7 < rim_distance[v.astype(int), u.astype(int)].min() < 50


def test_tracks_last_and_do_not_drift(run):
    step = run.errors((0, 0), (1, 0))
    long = run.errors((0, 0), (20, 0))
    assert len(step) > 170
    assert len(long) > 30
    assert np.median(step) < 0.1
    assert np.median(long) < 0.5  # Frame-to-frame KLT is off by 1.6 to 2 pixels by then.
    assert np.mean(step < 1) > 0.97


@pytest.mark.parametrize("index", [0, 20])
def test_stereo_matches_show_the_same_point(run, index):
    errors = run.errors((index, 0), (index, 1))
    assert len(errors) > 120
    assert np.median(errors) < 0.15
    assert np.mean(errors < 1) > 0.97


def test_threads_do_not_change_the_tracks(run, frames):
    threaded = Run.of(SCENARIO.but(duration=0.5), frames, threads=2)
    np.testing.assert_equal(vars(threaded.sets[4].tracks), vars(run.sets[4].tracks))


def test_a_camera_that_skips_an_image_keeps_its_tracks(frames):
    run = with_faults(frames, dead=[Outage(start=0.25, duration=0.1, cameras=[1])])
    assert run.sets[3].present.tolist() == [True, False]
    assert not len(run.tracks(3, 1))
    errors = run.errors((2, 1), (4, 1))
    assert len(errors) > 140
    assert np.median(errors) < 0.2


def test_glare_ends_all_tracks_and_the_camera_recovers_at_once(frames):
    run = with_faults(frames, blind=[Outage(start=0.25, duration=0.2, cameras=[0])])
    assert not len(run.errors((2, 0), (3, 0)))
    assert len(run.errors((2, 1), (5, 1))) > 140
    assert np.sum(run.errors((5, 0), (5, 1)) < 1) > 100


def test_tracks_survive_a_step_in_exposure(frames):
    darker = [replace(f, image=f.image // 2) for f in frames[4:6]]
    errors = Run.of(SCENARIO, frames[:4] + darker).errors((1, 0), (2, 0))
    assert len(errors) > 160
    assert np.median(errors) < 0.15


@pytest.mark.parametrize("imu", [{}, None], ids=["gyroscope", "images-only"])
def test_tracks_survive_a_fast_spin(imu):
    run = Run.of(SCENARIO.but(duration=0.4, yaw_rate_deg=180, imu=imu))
    errors = run.errors((2, 0), (3, 0))
    assert len(errors) > 110
    assert np.median(errors) < 0.25


def test_a_dropped_track_never_returns(frames):
    tracker = Tracker(RIG, Config())
    pairs = zip(frames[0:8:2], frames[1:8:2], strict=True)
    first, *later = (FrameSet(a.t_ns, (a.image, b.image)) for a, b in pairs)
    dropped, kept = np.array_split(np.unique(tracker.track(first).tracks.ids), 2)
    tracker.drop(dropped)
    for ids in (tracker.track(frame_set).tracks.ids for frame_set in later):
        assert not np.isin(dropped, ids).any()
        assert np.isin(kept, ids).mean() > 0.6


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_blank_images_have_no_tracks(grey):
    tracker = Tracker(RIG, Config())
    image = np.full((480, 752), grey, np.uint8)
    for t_ns, images in enumerate([(image, image), (None, None), (image, None)], 1):
        assert not len(tracker.track(FrameSet(t_ns * 10**8, images)).tracks)


@pytest.mark.parametrize("order", [(0, 2), (0, 1, 2, 1)], ids=["from-rest", "reversed"])
def test_tracks_survive_an_unpredicted_rotation(order):
    frames = list(Flight(SCENARIO.but(duration=0.3, yaw_rate_deg=180)).frames())
    tracker = Tracker(RIG, Config())
    *_, before, after = (
        tracker.track(FrameSet(step * 10**8, (frames[2 * i].image, frames[2 * i + 1].image)))
        for step, i in enumerate(order, 1)
    )
    assert np.isin(before.tracks.ids, after.tracks.ids).mean() > 0.6


def test_the_airframe_is_masked_and_a_scene_without_it_is_not(frames):
    def masks(scenario):
        run = Run.of(scenario, frames)
        return run, run.tracker.cameras[0].region.airframe

    assert not masks(SCENARIO)[1].any()
    run, mask = masks(SCENARIO.but(faults=Faults(airframe=True)))
    assert mask.any()
    for camera in range(2):
        first = run.tracks(0, camera)
        last = run.tracks(20, camera)
        _, then, now = np.intersect1d(first.ids, last.ids, return_indices=True)
        # The legs attract dozens of corners. One where a leg crosses the horizon may survive.
        assert np.sum(np.linalg.norm(first.pixels[then] - last.pixels[now], axis=1) < 1) <= 2


def test_the_covariances_cover_the_errors(run):
    poses = np.array([run.flight.pose_at(tracked.t_ns) for tracked in run.sets])
    views = [tracked.tracks.observations(RIG, view) for view, tracked in enumerate(run.sets)]
    errors = reduced_system(
        poses, Observations.concatenate(views).sorted_by_point(), huber=1.5
    ).errors
    assert 0.3 < noise_level(errors) < 1  # Real images are three times as noisy as these.
    assert np.mean(errors > 4) < 0.03
