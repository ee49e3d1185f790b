"""Which cameras have moved from where the rig file has them, and by how much."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.poses import rotation_log
from mcvo.rig.calibration import INTRINSICS, READOUT, TIME_OFFSET
from mcvo.self_calibration.model import CalibratedRig

_MIN_ROTATION = np.radians(0.2)
"""The least rotation that is reported, in radians.

Good calibrations of real rigs differ from the flight's estimate by less.
"""
_MIN_FOCAL_CHANGE = 0.02
"""The least relative change of the focal length that is worth a warning."""
_MIN_TIME_OFFSET_S = 0.005
"""The least time offset or change of the readout time that is worth a warning."""
_SIGNIFICANCE_SIGMAS = 4.0
"""A change must also exceed so many standard deviations, so that noise raises no warning."""
_UNMOVED_VOTES = 1.1
"""The bonus of an unmoved camera as the reference: just over one camera that agrees with it."""
_MAX_IMU_REFERENCE_SIGMA = np.radians(0.15)
"""In radians. The IMU can be the reference if a camera's rotation against it is known this well."""


@dataclass(frozen=True)
class CameraChange:
    """How one camera differs from the rig file."""

    camera: str
    moved: bool
    """Whether its rotation or focal length has changed significantly, and by enough to matter."""
    rotation_deg: float
    """The rotation of its rays as a whole, so a shift of the principal point counts too."""
    rotation_sigma_deg: float
    relative_to: str
    """What the rotation is measured against: a camera, or the IMU."""
    position_mm: float
    focal_percent: float
    centre_px: float
    time_offset_ms: float

    def format_figures(self) -> str:
        """Return all changes as one line of text."""
        return (
            f"turned {self.rotation_deg:.3f} +- {self.rotation_sigma_deg:.3f} deg against "
            f"{self.relative_to}, shifted {self.position_mm:.1f} mm, focal length "
            f"{self.focal_percent:+.2f} %, centre {self.centre_px:.2f} px, time offset "
            f"{self.time_offset_ms:+.1f} ms"
        )

    def describe(self) -> str:
        """Return the warning for a camera that has moved."""
        rotation = f"{self.camera} is turned by {self.rotation_deg:.2f} degrees from the rig file"
        focal = f"focal length is off by {self.focal_percent:+.1f} %"
        if abs(self.focal_percent) <= 100 * _MIN_FOCAL_CHANGE:
            return rotation
        if self.rotation_deg < np.degrees(_MIN_ROTATION):
            return f"{self.camera}'s {focal}"
        return f"{rotation}, and its {focal}"


def camera_changes(rig: CalibratedRig) -> list[CameraChange]:
    """Return each camera's difference from the rig file."""
    cameras = rig.model.rig.cameras
    reference, angles, sigmas = _reference_and_rotations(rig)
    is_rotated = _is_significant(angles, sigmas)
    changes = []
    for index, camera in enumerate(cameras):
        fx, fy, cx, cy = rig.calibration.values[index, INTRINSICS]
        focal_sigma = rig.calibration.sigmas[index, INTRINSICS][0]
        focal = (fx + fy) / (camera.lens.fx + camera.lens.fy)
        has_focal_change = abs(focal) > max(
            _MIN_FOCAL_CHANGE, _SIGNIFICANCE_SIGMAS * focal_sigma / camera.lens.fx
        )
        shift = rig.mounts[index, :3, 3] - camera.T_body_cam[:3, 3]
        changes.append(
            CameraChange(
                camera=camera.name,
                moved=bool(is_rotated[index] or has_focal_change),
                rotation_deg=round(float(np.degrees(angles[index])), 4),
                rotation_sigma_deg=round(float(np.degrees(sigmas[index])), 4),
                relative_to="imu" if reference is None else cameras[reference].name,
                position_mm=round(1e3 * float(np.linalg.norm(shift)), 2),
                focal_percent=round(100 * float(focal), 3),
                centre_px=round(float(np.hypot(cx, cy)), 2),
                time_offset_ms=round(1e3 * float(rig.time_offset + rig.delays[index]), 2),
            )
        )
    return changes


def calibration_warnings(rig: CalibratedRig) -> list[str]:
    """Return a warning for each camera that has moved, and for a time offset or a readout time."""
    changes = camera_changes(rig)
    moved = [change for change in changes if change.moved]
    lines = [change.describe() for change in moved]
    if moved and len(moved) == len(changes) - 1 and moved[0].relative_to != "imu":
        # No second camera confirms the reference, so that may be the one that moved.
        lines = [f"{line}, as seen from {moved[0].relative_to}" for line in lines]
    offset_sigma = rig.calibration.sigmas[0, TIME_OFFSET]
    if abs(rig.time_offset) > max(_MIN_TIME_OFFSET_S, _SIGNIFICANCE_SIGMAS * offset_sigma):
        side = "late" if rig.time_offset < 0 else "early"
        lines.append(
            f"the images are stamped {1e3 * abs(rig.time_offset):.1f} ms {side} by the IMU"
        )
    readouts = rig.calibration.values[:, READOUT]
    if np.abs(readouts).max() > _MIN_TIME_OFFSET_S:
        index = int(np.abs(readouts).argmax())
        stated = rig.model.rig.cameras[index].readout
        lines.append(
            f"a rolling shutter reads the images out in {1e3 * (stated + readouts[index]):.1f} ms, "
            f"where the rig file has {1e3 * stated:.1f}"
        )
    return lines


def _reference_and_rotations(rig: CalibratedRig) -> tuple[int | None, Floats, Floats]:
    """Return the reference camera, or None for the IMU, and the angles and sigmas against it.

    Images show only the rotations between cameras. The reference is the camera that most others
    agree with, unless none or all do and the rotation against the IMU is known well.
    """
    count = rig.model.count
    relative = [_rotations_relative_to(rig, camera) for camera in range(count)]
    body_angles, body_sigmas = _rotations_relative_to(rig, None)
    agreeing = [count - _is_significant(angles, sigmas).sum() for angles, sigmas in relative]
    # Of two cameras that agree with equally many, prefer the one that is where the file has it.
    is_unmoved = (body_angles < _MIN_ROTATION) & (
        (count > 2) | (body_sigmas < _MAX_IMU_REFERENCE_SIGMA)
    )
    votes = np.array(agreeing) + _UNMOVED_VOTES * is_unmoved
    reference = int(np.argmax(votes))
    # Only an IMU observes the time offset. Without one, rotations on the body rest on the prior.
    has_imu = rig.calibration.sigmas[0, TIME_OFFSET] < _MIN_TIME_OFFSET_S
    is_known = count == 1 or body_sigmas[reference] < _MAX_IMU_REFERENCE_SIGMA
    if has_imu and is_known and agreeing[reference] in (1, count):
        return None, body_angles, body_sigmas
    angles, sigmas = relative[reference]
    return reference, angles, sigmas


def _rotations_relative_to(rig: CalibratedRig, reference: int | None) -> tuple[Floats, Floats]:
    """Return the angles (C,) by which the cameras' rays have rotated, and their sigmas.

    Both are in radians, against the camera `reference`, or against the body if that is None.
    """
    R = rig.mounts[:, :3, :3]
    R_file = rig.model.rig.T_body_cams[:, :3, :3]
    rotations = np.array([rotation_log(change) for change in R @ R_file.swapaxes(1, 2)])
    intrinsics = rig.calibration.values[:, INTRINSICS, None]
    rotations += (R @ rig.model.rotations_by_intrinsics @ intrinsics)[..., 0]
    J = rig.pointing_by_values
    if reference is not None:
        rotations = rotations - rotations[reference]
        J = J - J[reference]
    covariances = J @ rig.calibration.covariance @ J.swapaxes(1, 2)
    angles = np.linalg.norm(rotations, axis=1)
    axes = np.where(angles[:, None] > 1e-9, rotations / (angles[:, None] + 1e-30), 3**-0.5)
    variances = np.einsum("ci,cij,cj->c", axes, covariances, axes)
    return angles, np.sqrt(variances.clip(0))


def _is_significant(angles: Floats, sigmas: Floats) -> Bools:
    """Return which angles are both large enough to report and clearly above their noise."""
    return np.asarray(angles > np.maximum(_MIN_ROTATION, _SIGNIFICANCE_SIGMAS * sigmas))
