"""What is known about the calibration before a flight, and how it changes in one."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mcvo.config import CalibrationConfig
from mcvo.core.arrays import Bools, Floats, Ints
from mcvo.geometry.poses import adjoint, inverse
from mcvo.rig.calibration import (
    DISTORTION,
    INTRINSICS,
    LINK,
    PARAMETERS,
    POSITION,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    Calibration,
    columns_of,
)
from mcvo.self_calibration.model import SensorModel

MIN_VIBRATION = np.radians([0.0005, 0.0005])
"""The least vibration of a boom and of a camera, in radians.

The estimate needs a start above zero, from which it can grow.
"""
MIN_BENDING = np.radians([0.001, 0.0001])
"""The least random walk of a boom's and of a camera's rotation, in rad/sqrt(s).

The estimate grows from it. It also keeps a rigid rig's covariance from vanishing in a long flight.
"""
KNOCK_ROTATION_SIGMA = np.radians(2.0)
"""The standard deviation of the rotation that a knock gives a camera or a boom, in radians."""
_KNOCK_SHIFT_M = 0.001
"""The standard deviation of the shift that a knock gives a camera, which mostly rotates it."""
_IMU_POSITION_SIGMA_M = 0.005
"""The standard deviation of the cameras' common position against the IMU.

Calibrations find that less well than the positions between the cameras.
"""
_ASPECT_SHARE = 0.3
"""The standard deviation of fx - fy as a share of that of each, since they mostly err together."""
_MAX_ROTATION = np.radians(20.0)
"""The largest plausible rotation of a link from the file, in radians: ten times a knock's."""
_MAX_SHIFT_M = 0.3
"""The largest plausible shift of a link from the file, for a rig that is still in one piece."""
_MAX_LENS_CHANGE = 0.2
"""The largest plausible change of fx, fy, cx or cy, as a share of the focal length."""
_MAX_OFFSET_S = 0.5
"""The largest plausible time offset, or change of the readout time: several frame intervals."""
_PLAUSIBLE_STATED_SIGMAS = 5
"""These limits grow by so many of the file's own standard deviations, to allow for a rough file."""
_DISTORTION_SIGMA = np.radians(0.5)
"""The prior standard deviation of the `DISTORTION` state, in radians.

That is about half a pixel over the image of a narrow lens, as real rectified pairs have it.
"""
_INDEPENDENT_READOUT_SHARE = 0.02
"""Cameras with one image size share a readout time, but for this share of its deviation."""
_TRIGGER_SIGMA_S = 0.0005
"""The prior deviation of the time between cameras triggered together, as from unequal exposures."""


def prior_calibration(model: SensorModel, config: CalibrationConfig) -> Calibration:
    """Return the prior: the rig file's values, with the covariance of a file that may be stale."""
    count = model.count
    rotation_sigma = np.radians(config.rotation_sigma_deg)
    cameras = np.tile(np.repeat([rotation_sigma, config.position_sigma_m], 3), (count, 1))
    covariance: Floats = np.zeros((count, PARAMETERS, count, PARAMETERS))
    links = link_covariance(model, np.zeros((count, 6)), cameras=cameras)
    if model.rig.imu:
        links[3:6, 3:6] += _IMU_POSITION_SIGMA_M**2 * np.eye(3)
    covariance[:, LINK, :, LINK] = links.reshape(count, 6, count, 6)
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 1 - _ASPECT_SHARE**2 / 2
    for index, camera in enumerate(model.rig.cameras):
        sigmas = config.lens_sigma * np.array([camera.lens.fx, camera.lens.fy] * 2)
        covariance[index, INTRINSICS, index, INTRINSICS] = correlation * np.outer(sigmas, sigmas)
        covariance[index, DISTORTION, index, DISTORTION] = _DISTORTION_SIGMA**2
        time_sigma = _TRIGGER_SIGMA_S if index else config.time_offset_sigma_s
        covariance[index, TIME_OFFSET, index, TIME_OFFSET] = time_sigma**2
    sizes = np.array([(camera.width, camera.height) for camera in model.rig.cameras])
    is_same_size = (sizes[:, None] == sizes).all(axis=2)
    covariance[:, READOUT, :, READOUT] = config.readout_sigma_s**2 * (
        is_same_size + _INDEPENDENT_READOUT_SHARE**2 * np.eye(count)
    )
    covariance = covariance.reshape(count * PARAMETERS, -1)
    extra_variances = np.nan_to_num(stated_sigmas(model).ravel() ** 2) - covariance.diagonal()
    return Calibration(
        values=np.zeros((count, PARAMETERS)),
        covariance=covariance + np.diag(extra_variances.clip(0)),
        vibration=np.zeros(2),
        bending=MIN_BENDING,
        knocks=np.zeros(count, np.int64),
    )


def stated_sigmas(model: SensorModel) -> Floats:
    """Return the rig file's standard deviations of the states (C, PARAMETERS); NaN without one."""
    sigmas = np.full((model.count, PARAMETERS), np.nan)
    cameras = model.rig.cameras
    for index, camera in enumerate(cameras):
        stated = camera.sigmas
        if stated is None:
            continue
        sigmas[index, INTRINSICS] = stated.intrinsics
        parent = int(model.parents[index]) if index else None
        if stated.relative_to == parent:
            sigmas[index, LINK] = stated.link
            sigmas[index, TIME_OFFSET] = stated.time_shift
            continue
        parent_stated = None if parent is None else cameras[parent].sigmas
        if parent_stated and parent_stated.relative_to == stated.relative_to:
            largest = np.hypot(stated.link, parent_stated.link).reshape(2, 3).max(axis=1)
            sigmas[index, LINK] = np.repeat(largest, 3)
    return sigmas


def link_covariance(
    model: SensorModel, steps: Floats, booms: Floats | None = None, cameras: Floats | None = None
) -> Floats:
    """Return the covariance (6 C, 6 C) of the links at `steps`, from independent motions.

    `booms` (G, 6) and `cameras` (C, 6) are the standard deviations of each boom's and each camera's
    motion, in radians and metres.
    """
    size = 6 * model.count
    roots = []
    if booms is not None:
        roots.append((model.boom_motions * booms).reshape(size, -1))
    if cameras is not None:
        roots.append((model.camera_motions * cameras).reshape(size, -1))
    into_cameras = block_diag(*map(adjoint, inverse(model.mounts(steps))))
    root = np.linalg.solve(model.mounts_by_links(steps), into_cameras @ np.hstack(roots))
    return np.asarray(root @ root.T)


def bending_covariances(model: SensorModel, steps: Floats) -> Floats:
    """Return the links' covariances (2, 6 C, 6 C) per radian of bending of booms and of cameras."""
    booms = np.tile(np.repeat([1.0, model.boom_length], 3), (len(model.rig.groups), 1))
    cameras = np.tile(np.repeat([1.0, 0.0], 3), (model.count, 1))
    return np.array(
        [link_covariance(model, steps, booms=booms), link_covariance(model, steps, cameras=cameras)]
    )


def boom_knock_sigmas(model: SensorModel, knocked: Bools) -> Floats:
    """Return the sigmas (G, 6) of each boom's motion: zero unless all its cameras are `knocked`."""
    whole_booms = [knocked[list(group)].all() for group in model.rig.groups]
    return np.outer(whole_booms, KNOCK_ROTATION_SIGMA * np.repeat([1.0, model.boom_length], 3))


def knock_covariance(model: SensorModel, steps: Floats, knocked: Bools) -> Floats:
    """Return what a knock to some cameras adds to the covariance (6 C, 6 C) of the links."""
    booms = boom_knock_sigmas(model, knocked)
    cameras = np.outer(knocked, np.repeat([KNOCK_ROTATION_SIGMA, _KNOCK_SHIFT_M], 3))
    return link_covariance(model, steps, booms=booms, cameras=cameras)


def after_knocks(model: SensorModel, calibration: Calibration, knocks: Ints) -> Calibration:
    """Return the calibration with a wider covariance for each camera with new `knocks` (C,)."""
    knocked = knocks > calibration.knocks
    if not knocked.any():
        return calibration
    covariance = calibration.covariance.copy()
    links = columns_of(model.count, LINK)
    covariance[np.ix_(links, links)] += knock_covariance(
        model, calibration.values[:, LINK], knocked
    )
    return replace(
        calibration, covariance=covariance, knocks=np.maximum(knocks, calibration.knocks)
    )


def is_plausible(model: SensorModel, calibration: Calibration) -> bool:
    """Return whether a rig that is still in one piece could be this far from its file."""
    focal_lengths = np.array([[camera.lens.fx] for camera in model.rig.cameras])
    values = np.abs(calibration.values)
    stated = np.nan_to_num(stated_sigmas(model))
    limits = np.empty(values.shape)
    limits[:, ROTATION] = limits[:, DISTORTION] = _MAX_ROTATION
    limits[:, POSITION] = _MAX_SHIFT_M
    limits[:, INTRINSICS] = _MAX_LENS_CHANGE * focal_lengths
    limits[:, TIME_OFFSET] = limits[:, READOUT] = _MAX_OFFSET_S
    return bool(np.all(values < limits + _PLAUSIBLE_STATED_SIGMAS * stated))
