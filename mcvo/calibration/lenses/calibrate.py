"""`mcvo calibrate lens`: intrinsics and stereo transforms from a target (Heng, IV-A)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.parameter_mask import FREE, Choices, ParameterMask
from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.calibration.adjustment.solver import Gauge, Problem, Solution, adjust
from mcvo.calibration.lenses.initial_guess import converted, equidistant_guess, target_pose
from mcvo.calibration.result import CalibrationResult, with_parameters
from mcvo.calibration.targets.patterns import Corners, Target
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.errors import InputError
from mcvo.geometry.poses import inverse, nearest_rotation, pose
from mcvo.rig import Camera, Lens, Rig

MIN_VIEWS = 4
_MIN_SHARED = 2
_PIXEL_SIGMA = 0.2
_ITERATIONS = 40
_LENS_FREE = (("lens", FREE), ("distortion", 1.0))
"""The loose prior holds a model's coefficients where the corners cannot tell them apart."""
_POOR_FIT_PX = 1.0
_POOR_FOCAL = 0.005
_POOR_COVERAGE = 0.75


@dataclass(frozen=True)
class TargetViews:
    """What one camera saw of the target."""

    camera: Camera
    """Its lens and pose count only in a rig that is given as a start."""
    corners: Mapping[int, Corners]
    """By the number of the exposure, which all cameras share."""


def connected(shots: Sequence[TargetViews]) -> list[list[int]]:
    """Groups of cameras that saw the target together, each camera after one that it joins."""
    groups = []
    left = list(range(len(shots)))
    while left:
        group = [left.pop(0)]
        for member in group:
            seen = shots[member].corners.keys()
            joining = [c for c in left if len(seen & shots[c].corners.keys()) >= _MIN_SHARED]
            group += joining
            left = [camera for camera in left if camera not in joining]
        groups.append(group)
    return groups


def calibrate_lenses(
    shots: Sequence[TargetViews],
    target: Target,
    model: Lens | None,
    choices: Choices = (),
    start: Rig | None = None,
) -> CalibrationResult:
    """Of cameras that are `connected`. With a `start` and no `model`, its lenses are refined."""
    lenses = tuple(first_lens(each, target, model) for each in shots)
    shots, mounts, poses = _placed(shots, lenses, target)
    first = CalibrationParameters.of(mounts, (0,) * len(shots), lenses)
    given = CalibrationParameters.of(start.T_body_cams, first.parents, lenses) if start else first
    freedom = ParameterMask.none(given).but([("pose", FREE), *_LENS_FREE, *choices])
    solution = _adjusted(shots, Block(freedom.applied(first), poses, target.marks), freedom)
    rig = with_parameters(start or Rig(tuple(s.camera for s in shots)), solution.block.parameters)
    outcome = CalibrationResult(rig, solution, given if start and not model else None)
    return replace(outcome, notes=_doubts(outcome))


def first_lens(shots: TargetViews, target: Target, model: Lens | None) -> Lens:
    """Fit Kannala and Brandt's model, which suits any lens, and convert it."""
    camera = shots.camera
    if len(shots.corners) < MIN_VIEWS:
        raise InputError(
            f"{camera.name} shows the target in {len(shots.corners)} distinct images, and "
            f"{MIN_VIEWS} are the least; check --target (a chessboard counts inner corners)"
        )
    if model is None:
        return camera.lens
    views = [shots.corners[key] for key in sorted(shots.corners)]
    lens = equidistant_guess(views, target.marks, (camera.width, camera.height))
    poses = np.array([_pose(lens, view, target) for view in views])
    block = Block(CalibrationParameters.of(np.eye(4)[None], (0,), (lens,)), poses, target.marks)
    for choices in ([("focal", FREE), ("centre", FREE), ("k1", FREE)], _LENS_FREE):
        solution = _adjusted([shots], block, ParameterMask.none(block.parameters).but(choices))
        block = solution.block
    return converted(block.parameters.lenses[0], model, solution.problem.observations.rays)


def _pose(lens: Lens, view: Corners, target: Target) -> Pose:
    rays, valid = lens.unproject(view.pixels)
    usable = valid if valid.sum() >= 4 else np.ones(len(valid), bool)
    return target_pose(rays[usable], target.marks[view.marks[usable]])


def _placed(
    shots: Sequence[TargetViews], lenses: Sequence[Lens], target: Target
) -> tuple[list[TargetViews], Floats, Floats]:
    """The corners numbered alike in all cameras, the cameras' poses, and those of the rig."""
    shots, mounts, poses = list(shots), np.tile(np.eye(4), (len(shots), 1, 1)), dict[int, Pose]()
    for index in connected(shots)[0]:
        corners = dict(shots[index].corners)
        lens = lenses[index]
        if shared := sorted(poses.keys() & corners.keys()):
            orders = target.symmetries
            options = [[_renumbered(corners[key], order) for order in orders] for key in shared]
            own = np.array([[_pose(lens, each, target) for each in row] for row in options])
            choice, mounts[index] = _consensus(inverse(np.array([poses[k] for k in shared])), own)
            corners |= {key: row[i] for key, row, i in zip(shared, options, choice, strict=True)}
        T_cam_body = inverse(mounts[index])
        poses = {
            key: _pose(lens, each, target) @ T_cam_body for key, each in corners.items()
        } | poses
        shots[index] = replace(shots[index], corners=corners)
    return shots, mounts, np.array([poses[key] for key in sorted(poses)])


def _renumbered(corners: Corners, order: Ints) -> Corners:
    return Corners(order[corners.marks], corners.pixels)


def _consensus(T_body_targets: Floats, T_target_cams: Floats) -> tuple[Ints, Pose]:
    """Of each view's options (V, S, 4, 4), the one that agrees with the others; and the pose."""
    options = T_body_targets[:, None] @ T_target_cams
    flat = options[..., :3, :].reshape(*options.shape[:2], 12)
    gaps = np.linalg.norm(flat.reshape(-1, 1, 1, 12) - flat, axis=-1)
    choice = gaps[np.argmin(np.median(gaps.min(axis=2), axis=1))].argmin(axis=1)
    T = np.median(options[np.arange(len(choice)), choice], axis=0)
    return choice, pose(nearest_rotation(T[:3, :3]), T[:3, 3])


def _adjusted(shots: Sequence[TargetViews], block: Block, freedom: ParameterMask) -> Solution:
    keys = sorted({key for each in shots for key in each.corners})
    rows = [
        (-1 - view.marks, np.full(len(view), keys.index(key)), np.full(len(view), i), view.pixels)
        for i, each in enumerate(shots)
        for key, view in each.corners.items()
    ]
    ids, views, cameras, pixels = map(np.concatenate, zip(*rows, strict=True))
    seen = ImageObservations.of_pixels(
        ids, views, cameras, pixels, _PIXEL_SIGMA, block.parameters.lenses
    )
    problem = Problem(seen, freedom.free, freedom.constraints(), Gauge.ANCHORED, free_marks=False)
    return adjust(block, problem, _ITERATIONS)


def _doubts(outcome: CalibrationResult) -> list[str]:
    """What a better recording or another model would mend."""
    findings = outcome.findings()
    parameters = outcome.solution.block.parameters
    notes = []
    for index, camera in enumerate(outcome.rig.cameras):
        own = findings.residuals[findings.residuals.cameras == index]
        if own.rms > _POOR_FIT_PX or not len(own):
            notes.append(f"{camera.name} fits poorly; try another --model, or a flatter target")
        if outcome.sigmas[parameters.lens_columns(index)[0]] > _POOR_FOCAL * camera.lens.fx:
            notes.append(
                f"{camera.name}'s focal length is weak; tilt the target by 30 to 45 degrees"
            )
        reach = np.arccos(camera.lens.unproject(own.pixels)[0][:, 2].min(initial=1.0))
        if reach < _POOR_COVERAGE * np.arccos(camera.sample_rays[:, 2].min(initial=1.0)):
            notes.append(
                f"{camera.name} saw the target up to {np.degrees(reach):.0f} degrees off axis, and "
                "beyond that its lens is a guess; show the target at the rim too"
            )
    return notes
