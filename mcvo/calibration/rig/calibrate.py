"""`mcvo calibrate rig`: the cameras' relative poses from ordinary motion."""

from collections.abc import Sequence
from dataclasses import replace

from mcvo.calibration.adjustment.observability import hold_undetermined
from mcvo.calibration.adjustment.parameter_mask import FIXED, FREE, Choices, ParameterMask
from mcvo.calibration.adjustment.parameters import GNSS, CalibrationParameters
from mcvo.calibration.adjustment.priors import CameraDistance
from mcvo.calibration.adjustment.solver import Gauge, Solution, adjust
from mcvo.calibration.mount.gnss_unit import GnssUnit
from mcvo.calibration.result import CalibrationResult, descriptions_by_name, with_parameters
from mcvo.calibration.rig.group_maps import scaled
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.motion_types import MotionType, classify
from mcvo.calibration.rig.reconstruction import ProgressCallback, Reconstruction, reconstruct
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.config import GnssConfig
from mcvo.errors import InputError
from mcvo.geometry.poses import distance
from mcvo.rig import Rig

NO_SCALE = (
    "nothing gives the scale: no stereo pair's baseline is fixed and there is no GNSS; measure "
    "the distance between two cameras and add it, as in --distance cam0,cam1=0.35"
)
_LEVER_ARM_SIGMA = 0.5
"""Metres. Weak, as GNSS only gives the scale here, and the antenna may not have been measured."""


def rig_parameter_mask(
    layout: RigLayout,
    start: CalibrationParameters,
    choices: Choices,
    distances: Sequence[CameraDistance],
) -> ParameterMask:
    """Return a mask that frees all relative poses, and then applies `choices`.

    Unless a distance is given, the first pair's baseline is fixed and sets the scale.
    """
    pairs = [group[1] for group in layout.groups if len(group) > 1 and not distances]
    datum = [(f"cam{camera}.baseline", FIXED) for camera in pairs[:1]]
    return ParameterMask.all_fixed(start).with_choices([("pose", FREE), *datum, *choices])


def calibrate_rig(
    rig: Rig,
    layout: RigLayout,
    recording: TrackedRecording,
    mask: ParameterMask,
    progress: ProgressCallback,
    distances: Sequence[CameraDistance] = (),
    gnss: GnssConfig | None = None,
) -> CalibrationResult:
    """Calibrate the cameras' relative poses from a tracked recording.

    `rig` holds the starting values, which matter only for what is fixed or undetermined.
    """
    if not (mask.gives_scale or distances or recording.gnss):
        raise InputError(NO_SCALE)
    reconstruction = reconstruct(recording, layout, mask, progress)
    solution = reconstruction.solution
    start = mask.start
    if distances:
        solution = _scale_by_distances(solution, distances)
    elif not mask.gives_scale:
        progress("Taking the scale from GNSS")
        solution, start = _scale_by_gnss(
            rig, recording, reconstruction, mask, config=gnss or GnssConfig()
        )
    solution, found = hold_undetermined(solution, start)
    undetermined = descriptions_by_name([item for item in found if not item.name.startswith(GNSS)])
    motion = classify(solution.block.poses)
    notes = []
    if motion is not MotionType.GENERAL and not undetermined:
        notes.append(
            f"the motion is singular ({motion.value}) and leaves {motion.unobservable} "
            "undetermined; only what the cameras saw in common supplies it. To check that, "
            f"{motion.advice}"
        )
    calibrated = with_parameters(rig, solution.block.parameters)
    kept = [f"cam{i}.baseline" for i, sigma in mask.baselines.items() if sigma == FIXED]
    return CalibrationResult(
        rig=calibrated,
        solution=solution,
        start=start,
        undetermined=undetermined,
        motion=motion,
        notes=notes,
        scale=kept[:1],
    )


def _scale_by_distances(solution: Solution, distances: Sequence[CameraDistance]) -> Solution:
    """Adjust again with measured distances between cameras, rescaling first if needed."""
    block = solution.block
    known = distances[0]
    if solution.problem.gauge is Gauge.SIMILAR:
        mounts = block.parameters.mounts
        factor = known.metres / max(distance(mounts[known.first] - mounts[known.second]), 1e-6)
        parameters = replace(block.parameters, links=scaled(block.parameters.links, factor))
        block = replace(block, parameters=parameters, poses=scaled(block.poses, factor))
    constraints = [*solution.problem.constraints, *distances]
    return adjust(
        block, replace(solution.problem, constraints=constraints, gauge=Gauge.RIGID), rounds=1
    )


def _scale_by_gnss(
    rig: Rig,
    recording: TrackedRecording,
    reconstruction: Reconstruction,
    mask: ParameterMask,
    config: GnssConfig,
) -> tuple[Solution, CalibrationParameters]:
    """Adjust again with the GNSS unit. Return the solution, and the start with the unit added."""
    unit = GnssUnit(rig, recording, config)
    mask = unit.extended(mask).with_choices([(f"{GNSS}.position", _LEVER_ARM_SIGMA)])
    return unit.adjusted(reconstruction, mask).solution, mask.start
