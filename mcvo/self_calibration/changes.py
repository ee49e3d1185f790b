"""Which cameras have moved from where the rig file has them, and by how much."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.poses import rotation_log
from mcvo.rig.calibration import INTRINSICS, READOUT, TIME_OFFSET
from mcvo.self_calibration.model import CalibratedRig

_MIN_TURN = np.radians(0.2)
"""Good calibrations of real rigs differ from the flight's estimate by less."""
_MIN_FOCAL_CHANGE = 0.02
_MIN_TIME_OFFSET_S = 0.005
_SIGMAS = 4.0
_KNOWN_TO_IMU = np.radians(0.15)
"""With its rotation against the IMU known this well, a camera is judged by that."""


@dataclass(frozen=True)
class CameraChange:
    """How one camera differs from the rig file."""

    camera: str
    moved: bool
    """Whether it has turned, or its focal length has changed, clearly and by enough to matter."""
    rotation_deg: float
    """Of its rays as a whole, so a shift of the lens's centre counts too."""
    rotation_sigma_deg: float
    relative_to: str
    """What the rotation is measured against: a camera, or the IMU."""
    position_mm: float
    focal_percent: float
    centre_px: float
    time_offset_ms: float

    def figures(self) -> str:
        """All changes in a line."""
        return (
            f"turned {self.rotation_deg:.3f} +- {self.rotation_sigma_deg:.3f} deg against "
            f"{self.relative_to}, shifted {self.position_mm:.1f} mm, focal length "
            f"{self.focal_percent:+.2f} %, centre {self.centre_px:.2f} px, time offset "
            f"{self.time_offset_ms:+.1f} ms"
        )

    def describe(self) -> str:
        """In a line, for a camera that has moved."""
        turn = f"{self.camera} is turned by {self.rotation_deg:.2f} degrees from the rig file"
        zoom = f"focal length is off by {self.focal_percent:+.1f} %"
        if abs(self.focal_percent) <= 100 * _MIN_FOCAL_CHANGE:
            return turn
        if self.rotation_deg < np.degrees(_MIN_TURN):
            return f"{self.camera}'s {zoom}"
        return f"{turn}, and its {zoom}"


def camera_changes(rig: CalibratedRig) -> list[CameraChange]:
    """One for each camera."""
    cameras = rig.model.rig.cameras
    reference, turns, sigmas = _blamed_turns(rig)
    is_turned = _is_clear(turns, sigmas)
    changes = []
    for index, camera in enumerate(cameras):
        fx, fy, cx, cy = rig.calibration.values[index, INTRINSICS]
        focal_sigma = rig.calibration.sigmas[index, INTRINSICS][0]
        focal = (fx + fy) / (camera.lens.fx + camera.lens.fy)
        is_zoomed = abs(focal) > max(_MIN_FOCAL_CHANGE, _SIGMAS * focal_sigma / camera.lens.fx)
        shift = rig.mounts[index, :3, 3] - camera.T_body_cam[:3, 3]
        changes.append(
            CameraChange(
                camera=camera.name,
                moved=bool(is_turned[index] or is_zoomed),
                rotation_deg=round(float(np.degrees(turns[index])), 4),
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
    """A line with figures for each camera that has moved, and for a time offset or a readout."""
    changes = camera_changes(rig)
    moved = [change for change in changes if change.moved]
    lines = [change.describe() for change in moved]
    if moved and len(moved) == len(changes) - 1 and moved[0].relative_to != "imu":
        # No second camera confirms the reference, so that may be the one that moved.
        lines = [f"{line}, as seen from {moved[0].relative_to}" for line in lines]
    offset_sigma = rig.calibration.sigmas[0, TIME_OFFSET]
    if abs(rig.time_offset) > max(_MIN_TIME_OFFSET_S, _SIGMAS * offset_sigma):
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


def _blamed_turns(rig: CalibratedRig) -> tuple[int | None, Floats, Floats]:
    """The camera to measure against or None for the IMU, and each one's angle with its sigma.

    Images show only how the cameras turn against each other. The reference is the camera that
    most others agree with, unless none or all do and the IMU can tell.
    """
    count = rig.model.count
    relative = [_turns_against(rig, camera) for camera in range(count)]
    absolute = _turns_against(rig, None)
    agreeing = [count - _is_clear(*turns).sum() for turns in relative]
    # Of two cameras that agree with equally many, the one that is where the file has it wins.
    is_in_place = (absolute[0] < _MIN_TURN) & ((count > 2) | (absolute[1] < _KNOWN_TO_IMU))
    votes = np.array(agreeing) + 1.1 * is_in_place
    reference = int(np.argmax(votes))
    # Only an IMU shows the time offset. Without one, the rotations on the body rest on the prior.
    has_imu = rig.calibration.sigmas[0, TIME_OFFSET] < _MIN_TIME_OFFSET_S
    is_known = count == 1 or absolute[1][reference] < _KNOWN_TO_IMU
    if has_imu and is_known and agreeing[reference] in (1, count):
        return None, *absolute
    return reference, *relative[reference]


def _turns_against(rig: CalibratedRig, reference: int | None) -> tuple[Floats, Floats]:
    """The angle (C,) by which each camera's rays have turned, and its standard deviation."""
    R = rig.mounts[:, :3, :3]
    R_file = rig.model.rig.T_body_cams[:, :3, :3]
    turns = np.array([rotation_log(turn) for turn in R @ R_file.swapaxes(1, 2)])
    turns += (R @ rig.model.turns_by_intrinsics @ rig.calibration.values[:, INTRINSICS, None])[
        ..., 0
    ]
    J = rig.pointing_by_values
    if reference is not None:
        turns = turns - turns[reference]
        J = J - J[reference]
    covariances = J @ rig.calibration.covariance @ J.swapaxes(1, 2)
    angles = np.linalg.norm(turns, axis=1)
    axes = np.where(angles[:, None] > 1e-9, turns / (angles[:, None] + 1e-30), 3**-0.5)
    variances = np.einsum("ci,cij,cj->c", axes, covariances, axes)
    return angles, np.sqrt(variances.clip(0))


def _is_clear(angles: Floats, sigmas: Floats) -> Bools:
    return np.asarray(angles > np.maximum(_MIN_TURN, _SIGMAS * sigmas))
