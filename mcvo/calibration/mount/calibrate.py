"""`mcvo calibrate mount`: the rig's pose relative to the GNSS/INS unit and to the IMU."""

from dataclasses import replace

import numpy as np

from mcvo.calibration.adjustment.observability import hold_undetermined
from mcvo.calibration.adjustment.parameter_mask import Choices, ParameterMask
from mcvo.calibration.mount.dense_path import DensePath
from mcvo.calibration.mount.gnss_observations import GnssObservations
from mcvo.calibration.mount.gnss_unit import GnssUnit
from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.calibration.mount.gyro import fit_gyro
from mcvo.calibration.result import CalibrationResult, descriptions_by_name, with_parameters
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.motion_types import classify, rotation_vectors
from mcvo.calibration.rig.reconstruction import ProgressCallback, Reconstruction, reconstruct
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.config import GnssConfig
from mcvo.errors import InputError
from mcvo.geometry.poses import pose
from mcvo.report.calibration import ParameterEstimate
from mcvo.rig import ImuModel, Rig

RELATIVE_POSES = (("cam*.rotation", 0.05), ("cam*.position", 0.002))
"""Degrees and metres. Priors on the relative poses, as the rig is taken to be calibrated."""
_MAX_CLOCK_OFFSET = 0.003
"""Seconds. A larger offset between the GNSS and IMU clocks is reported, if past 3 sigma too."""
_MAX_GNSS_VARIANCE_FACTOR = 4
"""A larger ratio of measured to stated variance is reported: twice the stated scatter."""


def check_sensors(has_gnss: bool, has_imu: bool, control: GroundControl | None) -> None:
    """Raise `InputError` if the recording has no sensor to calibrate against."""
    if not (has_gnss or has_imu):
        raise InputError("there is neither GNSS nor an IMU in use, so no mount to calibrate")
    if control and not has_gnss:
        raise InputError("control points serve the GNSS unit's mount, but no GNSS is in use")


def mount_parameter_mask(
    rig: Rig, layout: RigLayout, unit: GnssUnit | None, choices: Choices
) -> tuple[ParameterMask, ParameterMask]:
    """Return the masks without and with the GNSS unit. The relative poses have tight priors."""
    cameras_only = ParameterMask.all_fixed(layout.parameters(rig)).with_choices(RELATIVE_POSES)
    if unit is None:
        return cameras_only.with_choices(choices), cameras_only.with_choices(choices)
    with_gnss = unit.extended(cameras_only).with_choices(choices)
    sigmas = np.delete(with_gnss.sigmas, with_gnss.start.link_columns(len(rig.cameras)))
    return ParameterMask(
        cameras_only.start, np.append(sigmas[:-1], 0.0), with_gnss.baselines
    ), with_gnss


def calibrate_mount(
    rig: Rig,
    layout: RigLayout,
    recording: TrackedRecording,
    progress: ProgressCallback,
    choices: Choices = (),
    control: GroundControl | None = None,
    gnss: GnssConfig | None = None,
) -> CalibrationResult:
    """Calibrate the rig against the GNSS unit, the IMU or both, whichever the recording has."""
    check_sensors(bool(recording.gnss), bool(recording.imu), control)
    unit = GnssUnit(rig, recording, gnss or GnssConfig()) if recording.gnss else None
    cameras_only, mask = mount_parameter_mask(rig, layout, unit, list(choices))
    wanted = set(control.sets(recording.t_ns).tolist()) if control else set()
    reconstruction = reconstruct(recording, layout, cameras_only, progress, wanted)
    if unit:
        progress(f"Adjusting with {len(recording.gnss):,} GNSS measurements")
        reconstruction = unit.adjusted(reconstruction, mask, control)
    solution, undetermined = hold_undetermined(reconstruction.solution, mask.start)
    calibrated = with_parameters(rig, solution.block.parameters)
    motion = classify(solution.block.poses)
    result = CalibrationResult(
        rig=calibrated,
        solution=solution,
        start=mask.start,
        undetermined=descriptions_by_name(undetermined),
        motion=motion,
    )
    if unit:
        result = _with_gnss_mount(result, unit.has_attitude, control)
    if not recording.imu:
        return replace(result, rig=_with_time_shift(result.rig, solution.block.parameters.delay))
    progress("Comparing the cameras' rotation with the gyroscope's")
    return _with_imu_mount(result, recording, replace(reconstruction, solution=solution))


def _with_gnss_mount(
    result: CalibrationResult, has_attitude: bool, control: GroundControl | None
) -> CalibrationResult:
    """Add the adjusted lever arm and boresight to the rig, and the GNSS figures to the result."""
    solution = result.solution
    rig = result.rig
    T = rig.T_body_cams[0] @ solution.block.parameters.links[-1]
    rig = replace(rig, T_body_ins=T) if has_attitude else replace(rig, antenna=T[:3, 3])
    gnss_observations = next(
        each for each in solution.problem.constraints if isinstance(each, GnssObservations)
    )
    factor = gnss_observations.variance_factor(gnss_observations.unweighted_rows(solution.block))
    keys = {
        "gnss_variance_factor": round(factor, 3),
        "gnss_delay_std": float(result.sigmas[-1]),
        "gnss_delay": solution.block.parameters.delay,
        "drift_factor": solution.problem.drift_factor,
    }
    notes = []
    if factor > _MAX_GNSS_VARIANCE_FACTOR:
        notes.append(f"GNSS scatters {factor**0.5:.1f} times as much as it states")
    if control:
        lost = len(control.marks) - np.sum(solution.problem.observations.ids < 0)
        if lost:
            notes.append(f"{lost} of the control points' {len(control.marks)} rows were left out")
    return replace(result, rig=rig, keys=keys, notes=notes)


def _with_imu_mount(
    result: CalibrationResult, recording: TrackedRecording, reconstruction: Reconstruction
) -> CalibrationResult:
    """Add the IMU's rotation and time offset, fitted to the gyroscope.

    The body frame is the IMU's, so it rotates about its origin while all other sensors stay put.
    """
    rig = result.rig
    notes = list(result.notes)
    imu = rig.imu or ImuModel()
    R_before = rig.T_body_cams[0, :3, :3].T
    fit = fit_gyro(DensePath(recording, reconstruction), recording.imu, R_before, imu.gyro_noise)
    T = pose(fit.R_root_imu.T @ R_before)
    cameras = tuple(replace(camera, T_body_cam=T @ camera.T_body_cam) for camera in rig.cameras)
    rotated = Rig(cameras, imu, antenna=T[:3, :3] @ rig.antenna, T_body_ins=T @ rig.T_body_ins)
    if rig.imu is None:
        notes.append("the IMU is taken to sit at cam0; measure its position and edit T_cam_imu")
    delay = result.solution.block.parameters.delay
    sigma = result.sigmas[-1]
    if recording.gnss and abs(delay - fit.offset) > max(_MAX_CLOCK_OFFSET, 3 * sigma):
        notes.append(
            f"GNSS stamps are {1e3 * (delay - fit.offset):+.1f} ms off the IMU's, which the "
            "odometry takes for one clock; correct that in the driver"
        )
    rotations = np.array([fit.R_root_imu, fit.R_root_imu @ R_before.T])
    rotation_deg, change_deg = np.degrees(rotation_vectors(rotations))
    sigmas = np.append(np.degrees(fit.sigmas[:3]), 1e3 * fit.sigmas[3])
    shift_ms = rig.cameras[0].time_shift_ns / 1e6 + 1e3 * fit.offset
    estimates = [
        ParameterEstimate(
            group="imu in cam0",
            name=part,
            unit="deg",
            value=rotation_deg[axis],
            sigma=sigmas[axis],
            change=change_deg[axis],
        )
        for axis, part in enumerate(("rx", "ry", "rz"))
    ]
    estimates.append(
        ParameterEstimate(
            group="imu time",
            name="shift",
            unit="ms",
            value=shift_ms,
            sigma=sigmas[3],
            change=1e3 * fit.offset,
        )
    )
    undetermined = {
        f"imu.{each.name}": f"imu.{each.name}" for each in estimates if np.isinf(each.sigma)
    }
    keys = {
        "imu_rotation_std_deg": sigmas[:3],
        "timeshift_cam_imu_std": fit.sigmas[3],
        "gyro_variance_factor": round(fit.variance_factor, 3),
    }
    return replace(
        result,
        rig=_with_time_shift(rotated, fit.offset),
        notes=notes,
        extra_estimates=estimates,
        undetermined={**result.undetermined, **undetermined},
        keys={**result.keys, **keys},
    )


def _with_time_shift(rig: Rig, seconds: float) -> Rig:
    """Return the rig with `seconds` added to each camera's time shift."""
    change = round(seconds * 1e9)
    cameras = tuple(
        replace(camera, time_shift_ns=camera.time_shift_ns + change) for camera in rig.cameras
    )
    return replace(rig, cameras=cameras)
