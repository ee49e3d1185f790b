"""`mcvo calibrate mount`: where the rig sits on the GNSS/INS unit and on the IMU."""

from dataclasses import replace

import numpy as np

from mcvo.calibration.adjustment.observability import hold_undetermined
from mcvo.calibration.adjustment.parameter_mask import Choices, ParameterMask
from mcvo.calibration.mount.dense_path import DensePath
from mcvo.calibration.mount.gnss_observations import GnssObservations
from mcvo.calibration.mount.gnss_unit import GnssUnit
from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.calibration.mount.gyro import fit_gyro
from mcvo.calibration.result import CalibrationResult, named, with_parameters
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
"""How well the rig is taken to be calibrated, in degrees and metres."""
_CLOCKS_DIFFER = 0.003


def check_sensors(has_gnss: bool, has_imu: bool, control: GroundControl | None) -> None:
    """Refuse a recording that has nothing to calibrate against."""
    if not (has_gnss or has_imu):
        raise InputError("there is neither GNSS nor an IMU in use, so no mount to calibrate")
    if control and not has_gnss:
        raise InputError("control points serve the GNSS unit's mount, but no GNSS is in use")


def mount_parameter_mask(
    rig: Rig, layout: RigLayout, unit: GnssUnit | None, choices: Choices
) -> tuple[ParameterMask, ParameterMask]:
    """For the cameras alone, and with the GNSS unit. The relative poses are priors."""
    alone = ParameterMask.none(layout.parameters(rig)).but(RELATIVE_POSES)
    if unit is None:
        return alone.but(choices), alone.but(choices)
    whole = unit.extended(alone).but(choices)
    sigmas = np.delete(whole.sigmas, whole.start.link_columns(len(rig.cameras)))
    return ParameterMask(alone.start, np.append(sigmas[:-1], 0.0), whole.baselines), whole


def calibrate_mount(
    rig: Rig,
    layout: RigLayout,
    footage: TrackedRecording,
    say: ProgressCallback,
    choices: Choices = (),
    control: GroundControl | None = None,
    gnss: GnssConfig | None = None,
) -> CalibrationResult:
    """Whichever of the two units the footage has."""
    check_sensors(bool(footage.gnss), bool(footage.imu), control)
    unit = GnssUnit(rig, footage, gnss or GnssConfig()) if footage.gnss else None
    alone, freedom = mount_parameter_mask(rig, layout, unit, list(choices))
    wanted = set(control.sets(footage.t_ns).tolist()) if control else set()
    surveyed = reconstruct(footage, layout, alone, say, wanted)
    if unit:
        say(f"Adjusting with {len(footage.gnss):,} GNSS measurements")
        surveyed = unit.adjusted(surveyed, freedom, control)
    solution, undetermined = hold_undetermined(surveyed.solution, freedom.start)
    calibrated = with_parameters(rig, solution.block.parameters)
    motion = classify(solution.block.poses)
    outcome = CalibrationResult(calibrated, solution, freedom.start, named(undetermined), motion)
    if unit:
        outcome = _with_unit(outcome, unit.has_attitude, control)
    if not footage.imu:
        return replace(outcome, rig=_shifted(outcome.rig, solution.block.parameters.delay))
    say("Comparing the turns with the gyroscope's")
    return _with_imu(outcome, footage, replace(surveyed, solution=solution))


def _with_unit(
    outcome: CalibrationResult, has_attitude: bool, control: GroundControl | None
) -> CalibrationResult:
    solution = outcome.solution
    rig = outcome.rig
    T = rig.T_body_cams[0] @ solution.block.parameters.links[-1]
    rig = replace(rig, T_body_ins=T) if has_attitude else replace(rig, antenna=T[:3, 3])
    readings = next(
        each for each in solution.problem.constraints if isinstance(each, GnssObservations)
    )
    factor = readings.variance_factor(readings.plain_rows(solution.block))
    keys = {"gnss_variance_factor": round(factor, 3), "gnss_delay_std": float(outcome.sigmas[-1])}
    keys |= {"gnss_delay": solution.block.parameters.delay, "drift_factor": solution.problem.drift}
    notes = [f"GNSS scatters {factor**0.5:.1f} times as much as it states"] if factor > 4 else []
    if control and (lost := len(control.marks) - np.sum(solution.problem.observations.ids < 0)):
        notes.append(f"{lost} of the control points' {len(control.marks)} rows were left out")
    return replace(outcome, rig=rig, keys=keys, notes=notes)


def _with_imu(
    outcome: CalibrationResult, footage: TrackedRecording, surveyed: Reconstruction
) -> CalibrationResult:
    """The body is the IMU, so it turns about its origin while all else stays where it is."""
    rig = outcome.rig
    notes = list(outcome.notes)
    imu = rig.imu or ImuModel()
    R_before = rig.T_body_cams[0, :3, :3].T
    fit = fit_gyro(DensePath(footage, surveyed), footage.imu, R_before, imu.gyro_noise)
    T = pose(fit.R_root_imu.T @ R_before)
    cameras = tuple(replace(camera, T_body_cam=T @ camera.T_body_cam) for camera in rig.cameras)
    turned = Rig(cameras, imu, T[:3, :3] @ rig.antenna, T @ rig.T_body_ins)
    if rig.imu is None:
        notes.append("the IMU is taken to sit at cam0; measure its place and edit T_cam_imu")
    delay = outcome.solution.block.parameters.delay
    sigma = outcome.sigmas[-1]
    if footage.gnss and abs(delay - fit.offset) > max(_CLOCKS_DIFFER, 3 * sigma):
        notes.append(
            f"GNSS stamps are {1e3 * (delay - fit.offset):+.1f} ms off the IMU's, which the "
            "odometry takes for one clock; correct that in the driver"
        )
    turns = np.degrees(rotation_vectors(np.array([fit.R_root_imu, fit.R_root_imu @ R_before.T])))
    sigmas = np.append(np.degrees(fit.sigmas[:3]), 1e3 * fit.sigmas[3])
    shift_ms = rig.cameras[0].time_shift_ns / 1e6 + 1e3 * fit.offset
    others = [
        ParameterEstimate("imu in cam0", part, "deg", turns[0, i], sigmas[i], turns[1, i])
        for i, part in enumerate(("rx", "ry", "rz"))
    ] + [ParameterEstimate("imu time", "shift", "ms", shift_ms, sigmas[3], 1e3 * fit.offset)]
    open_ = {f"imu.{each.name}": f"imu.{each.name}" for each in others if np.isinf(each.sigma)}
    keys = {
        "imu_rotation_std_deg": sigmas[:3],
        "timeshift_cam_imu_std": fit.sigmas[3],
        "gyro_variance_factor": round(fit.variance_factor, 3),
    }
    return replace(
        outcome,
        rig=_shifted(turned, fit.offset),
        notes=notes,
        others=others,
        undetermined={**outcome.undetermined, **open_},
        keys={**outcome.keys, **keys},
    )


def _shifted(rig: Rig, seconds: float) -> Rig:
    change = round(seconds * 1e9)
    cameras = tuple(replace(c, time_shift_ns=c.time_shift_ns + change) for c in rig.cameras)
    return replace(rig, cameras=cameras)
