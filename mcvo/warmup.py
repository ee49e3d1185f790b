"""Get the process ready for real time, so that the first image is no slower than the others."""

from functools import cache

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from mcvo.backend import Backend
from mcvo.config import Config, ImuConfig, ResectionConfig, TrackingConfig
from mcvo.geometry.adjustment import reduce
from mcvo.geometry.poses import adjoint, pose
from mcvo.geometry.resection import agreeing
from mcvo.geometry.three_point import three_point_poses
from mcvo.inertial import Navigator
from mcvo.loops.index import hamming
from mcvo.measurements import FrameSet, ImuSample
from mcvo.memory import keep_freed_memory
from mcvo.messages import DESCRIPTOR_BYTES, Tracks
from mcvo.resection import Resection
from mcvo.rig import Camera, Rig
from mcvo.rig.models import Pinhole
from mcvo.tracking import Tracker
from mcvo.tracking.turns import least_turn

_WIDTH, _HEIGHT, _DISPARITY = 256, 192, 6


@cache
def warm_up() -> None:
    """Compile the kernels or load them from the cache, by sliding a small pair along a wall.

    Also keeps BLAS and OpenCV to one thread each: on arrays this small, more only spin.
    """
    keep_freed_memory()
    threadpool_limits(1)
    cv2.setNumThreads(1)
    lens = Pinhole(200.0, 200.0, _WIDTH / 2, _HEIGHT / 2)
    rig = Rig(
        tuple(Camera(f"cam{c}", lens, _WIDTH, _HEIGHT, pose(None, (0.1 * c, 0, 0))) for c in (0, 1))
    )
    config = Config(
        tracking=TrackingConfig(points_per_camera=150, threads=1),
        resection=ResectionConfig(keyframe_distance_m=0.01),
    )
    tracker, resection, backend = Tracker(rig, config), Resection(rig, config), Backend(rig, config)
    tracker.set_calibration(resection.calibration)
    blobs = np.random.default_rng(0).integers(0, 256, (_HEIGHT // 6, _WIDTH // 4), np.uint8)
    wall = np.asarray(cv2.resize(blobs, None, fx=6, fy=6, interpolation=cv2.INTER_CUBIC), np.uint8)
    for step in range(4):
        shifts = 2 * step, 2 * step + _DISPARITY
        images = tuple(wall[:, shift : shift + _WIDTH].copy() for shift in shifts)
        tracked = tracker.track(FrameSet((step + 1) * 10**8, images))
        resected = resection.locate(tracked)
        tracker.drop(resected.rejected)
        for update in backend.add(resected.estimate, resected.keyframe):
            resection.apply(update)
    reduce(np.eye(4)[None], tracked.tracks.observations(rig))  # For a start without stereo.
    hamming(*np.zeros((2, 1, DESCRIPTOR_BYTES), np.uint8))  # No loop closes along a wall.
    least_turn(np.eye(3), np.eye(3))  # Nor does a track stand still.
    _agree_and_feel(rig)


def _agree_and_feel(rig: Rig) -> None:
    """The kernels of RANSAC and the IMU, which the slide does not need."""
    agreeing(np.eye(4), Tracks.empty().observations(rig), np.zeros((0, 4)), 0.0)
    three_point_poses(np.zeros((3, 3)), np.eye(3), np.eye(3))
    navigator = Navigator(ImuConfig())
    for t_ns in range(0, 6 * 10**8, 10**8):
        navigator.add(ImuSample(t_ns, np.zeros(3), np.array([0.0, 0.0, 9.81])))
        navigator.correct(t_ns, np.eye(4), 0.01)
    navigator.correct(10**9, np.eye(4), 0.01)
    adjoint(np.eye(4))
