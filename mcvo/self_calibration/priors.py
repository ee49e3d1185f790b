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
"""Of a boom and of a camera. The estimate needs a start above zero, from which it can grow."""
MIN_BENDING = np.radians([0.001, 0.0001])
"""The same in rad/sqrt(s). It also keeps a long flight from becoming certain of a rigid rig."""
KNOCK_TURN = np.radians(2.0)
"""The standard deviation of what a knock does to a camera or a boom."""
_KNOCK_SHIFT_M = 0.001
_IMU_POSITION_SIGMA_M = 0.005
"""Of all cameras together against the IMU, whose place no calibration finds as well as theirs."""
_ASPECT_SHARE = 0.3
"""fx and fy err together, but for this share of their deviation."""
_MAX_TURN = np.radians(20.0)
_MAX_SHIFT_M = 0.3
_MAX_LENS_CHANGE = 0.2
"""As a share of the focal length."""
_MAX_OFFSET_S = 0.5
_DISTORTION_SIGMA = np.radians(0.5)
"""About half a pixel over the image of a narrow lens, as real rectified pairs have it."""
_OWN_READOUT = 0.02
"""Cameras with one image size are taken to read out alike, but for this share of the deviation."""
_TRIGGER_SIGMA_S = 0.0005
"""Between cameras that are triggered together, as from different exposure times."""


def file_calibration(model: SensorModel, config: CalibrationConfig) -> Calibration:
    """The rig file itself, with the covariance of a file that may have gone stale."""
    count = model.count
    turn = np.radians(config.rotation_sigma_deg)
    cameras = np.tile(np.repeat([turn, config.position_sigma_m], 3), (count, 1))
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
    alike = (sizes[:, None] == sizes).all(axis=2)
    covariance[:, READOUT, :, READOUT] = config.readout_sigma_s**2 * (
        alike + _OWN_READOUT**2 * np.eye(count)
    )
    covariance = covariance.reshape(count * PARAMETERS, -1)
    wider = np.nan_to_num(stated_sigmas(model).ravel() ** 2) - covariance.diagonal()
    return Calibration(
        values=np.zeros((count, PARAMETERS)),
        covariance=covariance + np.diag(wider.clip(0)),
        vibration=np.zeros(2),
        bending=MIN_BENDING,
        knocks=np.zeros(count, np.int64),
    )


def stated_sigmas(model: SensorModel) -> Floats:
    """(C, PARAMETERS) The rig file's own standard deviations of the states; NaN without one."""
    sigmas = np.full((model.count, PARAMETERS), np.nan)
    cameras = model.rig.cameras
    for index, camera in enumerate(cameras):
        if (own := camera.sigmas) is None:
            continue
        sigmas[index, INTRINSICS] = own.intrinsics
        parent = int(model.parents[index]) if index else None
        if own.relative_to == parent:
            sigmas[index, LINK] = own.link
            sigmas[index, TIME_OFFSET] = own.time_shift
            continue
        other = None if parent is None else cameras[parent].sigmas
        if other and other.relative_to == own.relative_to:
            largest = np.hypot(own.link, other.link).reshape(2, 3).max(axis=1)
            sigmas[index, LINK] = np.repeat(largest, 3)
    return sigmas


def link_covariance(
    model: SensorModel, steps: Floats, booms: Floats | None = None, cameras: Floats | None = None
) -> Floats:
    """(6 C, 6 C) Of the links at `steps`, if booms and cameras move independently.

    `booms` (G, 6) and `cameras` (C, 6) are the standard deviations of those motions.
    """
    size = 6 * model.count
    parts = ((model.boom_motions, booms), (model.camera_motions, cameras))
    roots = [
        (motions * sigmas).reshape(size, -1) for motions, sigmas in parts if sigmas is not None
    ]
    into_cameras = block_diag(*map(adjoint, inverse(model.mounts(steps))))
    root = np.linalg.solve(model.mounts_by_links(steps), into_cameras @ np.hstack(roots))
    return np.asarray(root @ root.T)


def bending_covariances(model: SensorModel, steps: Floats) -> Floats:
    """(2, 6 C, 6 C) Of the links, for a radian of bending of each boom, and of each camera."""
    booms = np.tile(np.repeat([1.0, model.boom_length], 3), (len(model.rig.groups), 1))
    cameras = np.tile(np.repeat([1.0, 0.0], 3), (model.count, 1))
    return np.array(
        [link_covariance(model, steps, booms=booms), link_covariance(model, steps, cameras=cameras)]
    )


def boom_knock_sigmas(model: SensorModel, knocked: Bools) -> Floats:
    """(G, 6) How far a knock moves each boom: not at all, unless all its cameras are `knocked`."""
    whole_booms = [knocked[list(group)].all() for group in model.rig.groups]
    return np.outer(whole_booms, KNOCK_TURN * np.repeat([1.0, model.boom_length], 3))


def knock_covariance(model: SensorModel, steps: Floats, knocked: Bools) -> Floats:
    """(6 C, 6 C) What a knock to some cameras adds to the covariance of the links."""
    booms = boom_knock_sigmas(model, knocked)
    cameras = np.outer(knocked, np.repeat([KNOCK_TURN, _KNOCK_SHIFT_M], 3))
    return link_covariance(model, steps, booms, cameras)


def after_knocks(model: SensorModel, calibration: Calibration, knocks: Ints) -> Calibration:
    """With a wide covariance for each camera that has had more `knocks` than it knows of."""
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
    """Whether a rig that still hangs together could be this far from its file."""
    focal_lengths = np.array([[camera.lens.fx] for camera in model.rig.cameras])
    values = np.abs(calibration.values)
    stated = np.nan_to_num(stated_sigmas(model))
    limits = np.empty(values.shape)
    limits[:, ROTATION] = limits[:, DISTORTION] = _MAX_TURN
    limits[:, POSITION] = _MAX_SHIFT_M
    limits[:, INTRINSICS] = _MAX_LENS_CHANGE * focal_lengths
    limits[:, TIME_OFFSET] = limits[:, READOUT] = _MAX_OFFSET_S
    return bool(np.all(values < limits + 5 * stated))
