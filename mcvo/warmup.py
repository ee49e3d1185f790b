"""Load or compile all kernels in advance, so that the first image is no slower than the rest."""

from functools import cache

import cv2
import numpy as np

from mcvo.backend import Backend
from mcvo.config import Config, ImuConfig, ResectionConfig, TrackingConfig
from mcvo.geometry.adjustment import reduced_system
from mcvo.geometry.poses import adjoint, pose
from mcvo.geometry.resection import inlier_mask
from mcvo.geometry.three_point import three_point_poses
from mcvo.inertial import ImuBuffer, InertialFilter
from mcvo.loops.index import hamming
from mcvo.measurements import FrameSet, ImuSample
from mcvo.messages import DESCRIPTOR_BYTES, TrackedSet, Tracks
from mcvo.resection import Resection
from mcvo.rig import Camera, Rig
from mcvo.rig.models import Pinhole
from mcvo.tracking import Tracker
from mcvo.tracking.rotation import rotation_lower_bound

_WIDTH = 256
"""The synthetic images' width in pixels: small for speed, but enough for every pyramid level."""
_HEIGHT = 192
"""Their height in pixels."""
_FOCAL_PX = 200.0
"""The synthetic cameras' focal length in pixels, for an ordinary field of view of 65 degrees."""
_BASELINE_M = 0.1
"""The synthetic pair's baseline in metres, that of a small stereo camera."""
_DISPARITY_PX = 6
"""The wall's disparity in pixels, which puts it 3.3 m away."""
_STEP_PX = 2
"""The image motion per frame set in pixels. That is 3 cm, above `keyframe_distance_m`."""
_STEP_NS = 10**8
"""The time between frame sets in nanoseconds (10 Hz)."""
_STEPS = 4
"""The number of frame sets: enough to initialize, track and adjust."""
_CONFIG = Config(
    tracking=TrackingConfig(points_per_camera=150, threads=1),
    resection=ResectionConfig(keyframe_distance_m=0.01),
)


def warm_up() -> None:
    """Compile the kernels or load them from the cache, by moving a stereo pair along a wall.

    Each part runs once per process, and no worker process is started.
    """
    for part in PARTS:
        part()


@cache
def _warm_up_tracking() -> None:
    rig = _stereo_rig()
    tracker = Tracker(rig, _CONFIG)
    blobs = np.random.default_rng(0).integers(0, 256, (_HEIGHT // 6, _WIDTH // 4), np.uint8)
    wall = np.asarray(cv2.resize(blobs, None, fx=6, fy=6, interpolation=cv2.INTER_CUBIC), np.uint8)
    for step in range(_STEPS):
        if step == _STEPS - 1:
            # Last, because by then another process may have cached the estimator's kernels.
            tracker.set_calibration(Resection(rig, _CONFIG).calibration)
        shifts = _STEP_PX * step, _STEP_PX * step + _DISPARITY_PX
        images = tuple(wall[:, shift : shift + _WIDTH].copy() for shift in shifts)
        tracked = tracker.track(FrameSet((step + 1) * _STEP_NS, images))
        tracker.drop(tracked.tracks.ids[:1])
    rotation_lower_bound(np.eye(3), np.eye(3))  # Called only when tracks are static.


@cache
def _warm_up_estimation() -> None:
    rig = _stereo_rig()
    resection = Resection(rig, _CONFIG)
    backend = Backend(rig, _CONFIG)
    for step in range(_STEPS):
        tracks = _tracks_on_wall(step)
        resected = resection.locate(TrackedSet((step + 1) * _STEP_NS, tracks, np.ones(2, bool)))
        for update in backend.add(resected.estimate, resected.keyframe):
            resection.apply(update)


@cache
def _warm_up_ransac() -> None:
    inlier_mask(np.eye(4), Tracks.empty().observations(_stereo_rig()), np.zeros((0, 4)), 0.0)
    three_point_poses(np.zeros((3, 3)), np.eye(3), np.eye(3))


@cache
def _warm_up_inertial() -> None:
    inertial_filter = InertialFilter(ImuConfig())
    buffer = ImuBuffer()
    for t_ns in range(0, 6 * _STEP_NS, _STEP_NS):
        sample = ImuSample(t_ns, np.zeros(3), np.array([0.0, 0.0, 9.81]))
        buffer.add(sample)
        inertial_filter.add(sample)
        inertial_filter.correct(t_ns, np.eye(4), 0.01)
    inertial_filter.correct(10 * _STEP_NS, np.eye(4), 0.01)
    buffer.rotation(_STEP_NS, 2 * _STEP_NS)
    adjoint(np.eye(4))


@cache
def _warm_up_monocular_start() -> None:
    reduced_system(np.eye(4)[None], _tracks_on_wall(0).observations(_stereo_rig()))


@cache
def _warm_up_loop_closure() -> None:
    hamming(*np.zeros((2, 1, DESCRIPTOR_BYTES), np.uint8))


PARTS = (
    _warm_up_tracking,
    _warm_up_estimation,
    _warm_up_ransac,
    _warm_up_inertial,
    _warm_up_monocular_start,
    _warm_up_loop_closure,
)
"""The independent parts of `warm_up`, the slowest to compile first."""


def _stereo_rig() -> Rig:
    lens = Pinhole(_FOCAL_PX, _FOCAL_PX, _WIDTH / 2, _HEIGHT / 2)
    mounts = [pose(None, (_BASELINE_M * index, 0, 0)) for index in (0, 1)]
    cameras = [
        Camera(f"cam{index}", lens, width=_WIDTH, height=_HEIGHT, T_body_cam=T_body_cam)
        for index, T_body_cam in enumerate(mounts)
    ]
    return Rig(tuple(cameras))


def _tracks_on_wall(step: int) -> Tracks:
    """Return synthetic stereo tracks at a step, with 0.1 pixels of noise."""
    count = _CONFIG.tracking.points_per_camera
    ids = np.arange(count).repeat(2)
    cameras = np.tile([0, 1], count)
    rng = np.random.default_rng(0)
    corners = rng.uniform(16, (_WIDTH - 16, _HEIGHT - 16), (count, 2))
    descriptors = rng.integers(0, 256, (count, DESCRIPTOR_BYTES), np.uint8)
    pixels = corners[ids] + np.random.default_rng(step).normal(0, 0.1, (len(ids), 2))
    pixels[:, 0] -= _STEP_PX * step + _DISPARITY_PX * cameras
    rays = np.column_stack([pixels - (_WIDTH / 2, _HEIGHT / 2), np.full(len(ids), _FOCAL_PX)])
    return Tracks(
        ids=ids,
        cameras=cameras,
        pixels=pixels,
        flow=np.tile([-float(_STEP_PX), 0.0], (len(ids), 1)),
        rays=rays / np.linalg.norm(rays, axis=1, keepdims=True),
        covariance=np.tile(np.eye(2) * (0.3 / _FOCAL_PX) ** 2, (len(ids), 1, 1)),
        descriptors=descriptors[ids],
    )
