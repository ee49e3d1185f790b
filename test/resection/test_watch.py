"""The watch on the calibration, on real images, rendered images and simulated tracks."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import flight, run, tracks
from mistakes import opening, turn

from mcvo.measurements import Frame
from mcvo.simulation import reference_rig
from mcvo.simulation.scenario import Faults, Knock, Outage


def knocks(estimates):
    """Each doubt of the watch, with the time at which it first appeared."""
    found = {}
    for estimate in estimates:
        for doubt in estimate.doubts:
            if "knocked" in doubt:
                found.setdefault(doubt, (estimate.t_ns - estimates[0].t_ns) / 1e9)
    return found


def turned_tracks(flown, cameras, R_body, spans):
    """Simulated tracks, as cameras would see them that are turned about the body's axes."""
    for tracked in tracks(flown):
        seconds = (tracked.t_ns - flown.truth.t_ns[0]) / 1e9
        for camera in cameras if any(start <= seconds < end for start, end in spans) else ():
            R, rows = flown.rig.T_body_cams[camera, :3, :3], tracked.tracks.cameras == camera
            tracked.tracks.rays[rows] = tracked.tracks.rays[rows] @ R.T @ R_body[:3, :3] @ R
        yield tracked


def test_a_rendered_knock_names_its_pair_and_reaches_the_result():
    flown = flight(3.6, rig=reference_rig(2), knocks=(Knock(time=0.5, camera=1),))
    estimates, result = run(flown.rig, flown)
    ((doubt, seconds),) = knocks(estimates).items()
    assert doubt.startswith("cam0 and cam1 ")
    assert seconds > 0.5
    assert doubt in result.warnings


def test_real_images_raise_a_doubt_only_once_a_camera_is_turned(shared):
    rig, frames = opening(shared / "data/euroc-mh01", 200)
    lens, (v, u) = rig.cameras[1].lens, np.mgrid[:480:2, :752:2]
    rays = lens.unproject(np.column_stack([u.ravel(), v.ravel()]) + 0.5)[0]
    pixels = lens.project(rays @ turn(0.5, 0, 0)[:3, :3])[0].reshape(*u.shape, 2)
    warp = cv2.resize(pixels.astype(np.float32), (752, 480))
    frames[100:] = [
        replace(f, image=cv2.remap(f.image, warp, None, cv2.INTER_LINEAR)) if f.camera else f
        for f in frames[100:]
    ]
    (seconds,) = knocks(run(rig, frames)[0]).values()
    assert seconds > 2.5


def test_real_cameras_that_barely_overlap_need_not_match(shared):
    rig, frames = opening(shared / "data/hilti-5cam-still", 5)
    at_rest = [Frame(f.t_ns + k * 2 * 10**8, f.camera, f.image) for k in range(16) for f in frames]
    assert not knocks(run(rig, at_rest)[0])


def test_a_pair_that_is_turned_as_a_whole_is_outvoted_by_two_others():
    flown = flight(5.0, rig=reference_rig(6))
    estimates, _ = run(flown.rig, turned_tracks(flown, [2, 3], turn(0, 4, 3), [(0.5, 9)]))
    (doubt,) = knocks(estimates)
    assert "cam2 and cam3" in doubt


def test_a_doubt_ends_when_the_camera_is_back_in_place():
    flown = flight(14.0, rig=reference_rig(2))
    estimates, _ = run(flown.rig, turned_tracks(flown, [1], turn(0, 0.3, 0), [(2.5, 5.5)]))
    assert knocks(estimates)
    assert not knocks(estimates[-1:])


@pytest.mark.parametrize("cameras", [(1,), (2, 3)])
def test_blind_cameras_are_not_taken_for_knocked(cameras):
    flown = flight(5.0, faults=Faults(blind=(Outage(start=0.5, duration=3.5, cameras=cameras),)))
    assert not knocks(run(flown.rig, tracks(flown))[0])
