"""Descriptors, the index and the bounds on places."""

import cv2
import numpy as np
import pytest

from mcvo.config import Config
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import rotation_exp
from mcvo.loops.index import PLACE_POINTS, DescriptorIndex, hamming
from mcvo.loops.places import Place, Places
from mcvo.measurements import FrameSet
from mcvo.messages import Tracks
from mcvo.simulation import Flight, Scenario
from mcvo.tracking import Tracker
from mcvo.tracking.descriptors import describe
from mcvo.tracking.pyramid import build_pyramid
from mcvo.tracking.ray_table import RayTable


def random_descriptors(rng, count):
    return rng.integers(0, 256, (count, 32), np.uint8)


@pytest.fixture(scope="module")
def view():
    flight = Flight(Scenario(duration=0.1))
    images = tuple(frame.image for frame in flight.frames())
    return flight.rig, FrameSet(1, images)


def test_a_descriptor_survives_the_fisheye_a_roll_and_another_exposure(view):
    rig, frame_set = view
    camera = rig.cameras[0]
    R = rotation_exp([0, 0.9, 0]) @ rotation_exp([0, 0, 2.0])
    tracks = Tracker(rig, Config()).track(frame_set).tracks
    tracks = tracks[(tracks.cameras == 0) & tracks.descriptors.any(axis=1)]
    grid = np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T.astype(float)
    sources = np.nan_to_num(camera.project(camera.unproject(grid)[0] @ R)[0]).astype(np.float32)
    rotated = cv2.remap(frame_set.images[0], sources.reshape(camera.height, -1, 2), None, 1)
    pixels, visible = camera.project(tracks.rays @ R.T)
    slopes = RayTable(camera).look_up(pixels[visible], np.tile(np.eye(2), (visible.sum(), 1, 1)))[1]
    pyramid = build_pyramid(rotated // 3 + 20)
    descriptors = describe(pyramid, pixels[visible], slopes, camera.pixel_angle)

    described = descriptors.any(axis=1)
    nearest = hamming(descriptors[described], tracks.descriptors).argmin(axis=1)
    assert described.sum() > 50
    assert np.mean(nearest == np.flatnonzero(visible)[described]) > 0.9


def test_tracks_go_without_descriptors_when_loops_are_off(view):
    rig, frame_set = view
    tracks = Tracker(rig, Config(loops={"enabled": False})).track(frame_set).tracks
    assert tracks.descriptors.shape == (len(tracks), 0)
    assert len(Tracks.concatenate([Tracks.empty(), tracks, tracks[:5]])) == len(tracks) + 5


def test_hamming_counts_the_bits_that_differ():
    a, b = np.split(random_descriptors(np.random.default_rng(0), 12), [5])
    assert (hamming(a, b) == np.unpackbits(a[:, None] ^ b, axis=2).sum(axis=2)).all()


def test_an_old_place_wins_the_vote_in_a_full_index():
    rng = np.random.default_rng(1)
    index = DescriptorIndex(2000)
    wanted = random_descriptors(rng, PLACE_POINTS)
    index.put(0, wanted)
    for slot in range(1, 2000):
        index.put(slot, random_descriptors(rng, PLACE_POINTS))
    query = wanted[:100] ^ np.packbits(rng.random((100, 256)) < 0.1, axis=1)
    votes = index.votes(query, np.ones(2000, bool))
    assert votes[0] > 60
    assert not votes[1:].any()
    assert not index.votes(query, np.arange(2000) > 0).any()


def test_past_their_limit_places_are_thinned_over_the_whole_flight():
    rng = np.random.default_rng(2)
    places = Places(20, None)
    all_descriptors = []
    for keyframe in range(200):
        all_descriptors.append(random_descriptors(rng, 30))
        places.add(Place(keyframe, 0, ScenePoints.empty(), all_descriptors[-1], np.eye(6)))
    kept = sorted(place.keyframe for place in places.slots)
    assert (len(kept), kept[0], kept[-1]) == (20, 0, 199)
    assert np.diff(kept).max() < 25
    for keyframe, descriptors in enumerate(all_descriptors):
        found = places.keyframes[places.index.votes(descriptors, np.ones(20, bool)) > 0]
        assert found.tolist() == ([keyframe] if keyframe in kept else [])
