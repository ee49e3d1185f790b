"""The ways in which people get a calibration or a recording wrong."""

from dataclasses import replace
from itertools import islice

import numpy as np

from mcvo.formats.recordings import open_recording
from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.measurements import Frame, ImuSample


def opening(folder, images):
    """Return the rig of a recording, and its first `images` images."""
    recording = open_recording(folder, imu=False, gnss=False)
    return recording.rig, list(islice(recording, images))


def turn(*degrees):
    """Return the pose of a pure rotation, from its rotation vector in degrees."""
    return pose(rotation_exp(np.radians(degrees)))


def moved(rig, cameras, change):
    """Return the rig with `change` applied to the `T_body_cam` of some cameras."""
    changed = (
        replace(camera, T_body_cam=change(camera.T_body_cam)) if index in cameras else camera
        for index, camera in enumerate(rig.cameras)
    )
    return replace(rig, cameras=tuple(changed))


def with_inverted_pair(rig):
    """Return the rig with the transform between its first two cameras inverted."""
    first = rig.cameras[0].T_body_cam
    return moved(rig, [1], lambda T: first @ inverse(T) @ first)


def swapped(measurements, one, other):
    """Return the measurements with the images of two cameras exchanged."""
    order = {one: other, other: one}
    return [
        replace(m, camera=order.get(m.camera, m.camera)) if isinstance(m, Frame) else m
        for m in measurements
    ]


def with_imu(measurements, change):
    """Return the measurements with each IMU sample's fields replaced by `change(sample)`."""
    return [replace(m, **change(m)) if isinstance(m, ImuSample) else m for m in measurements]
