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
"""The fewest views of the target from which a camera's lens is fitted."""
_MIN_SHARED_VIEWS = 2
"""The fewest exposures in which two cameras must both see the target to be connected."""
_PIXEL_SIGMA = 0.2
"""Pixels.

The standard deviation stated for a detected corner; the adjustment measures the true one.
"""
_ITERATIONS = 40
"""The most iterations in a round.

More than the default, as the first lens is only a rough guess.
"""
_LENS_FREE = (("lens", FREE), ("distortion", 1.0))
"""The weak prior bounds a model's coefficients where the corners cannot tell them apart."""
_POOR_FIT_PX = 1.0
"""Pixels. A larger RMS residual gets a warning that the model or the target is unsuitable."""
_POOR_FOCAL = 0.005
"""A share of the focal length. A larger standard deviation gets a warning."""
_POOR_COVERAGE = 0.75
"""A share of the lens's half angle. If the corners reach less far off axis, there is a warning."""


@dataclass(frozen=True)
class TargetViews:
    """One camera's views of the target."""

    camera: Camera
    """The camera. Its lens and pose are used only if a rig is given as a start."""
    corners: Mapping[int, Corners]
    """The corners by exposure number, which all cameras share."""


def connected_groups(target_views: Sequence[TargetViews]) -> list[list[int]]:
    """Return groups of cameras that saw the target together, each after one that it joins."""
    groups = []
    left = list(range(len(target_views)))
    while left:
        group = [left.pop(0)]
        for member in group:
            exposures = target_views[member].corners.keys()
            joining = [
                camera
                for camera in left
                if len(exposures & target_views[camera].corners.keys()) >= _MIN_SHARED_VIEWS
            ]
            group += joining
            left = [camera for camera in left if camera not in joining]
        groups.append(group)
    return groups


def calibrate_lenses(
    target_views: Sequence[TargetViews],
    target: Target,
    model: Lens | None,
    choices: Choices = (),
    start: Rig | None = None,
) -> CalibrationResult:
    """Calibrate one connected group. With a `start` and no `model`, refine its lenses."""
    lenses = tuple(initial_lens(each, target, model) for each in target_views)
    target_views, mounts, poses = _initial_poses(target_views, lenses, target)
    first = CalibrationParameters.of(mounts, (0,) * len(target_views), lenses)
    given = CalibrationParameters.of(start.T_body_cams, first.parents, lenses) if start else first
    mask = ParameterMask.all_fixed(given).with_choices([("pose", FREE), *_LENS_FREE, *choices])
    solution = _adjust(target_views, Block(mask.applied(first), poses, target.marks), mask)
    rig = with_parameters(
        start or Rig(tuple(each.camera for each in target_views)), solution.block.parameters
    )
    result = CalibrationResult(rig, solution, given if start and not model else None)
    return replace(result, notes=_warnings(result))


def initial_lens(target_views: TargetViews, target: Target, model: Lens | None) -> Lens:
    """Return a first lens: fit Kannala and Brandt's model, which suits any lens, and convert it.

    Without a `model`, return the camera's own lens.
    """
    camera = target_views.camera
    if len(target_views.corners) < MIN_VIEWS:
        raise InputError(
            f"{camera.name} shows the target in {len(target_views.corners)} distinct images, and "
            f"{MIN_VIEWS} are the least; check --target (a chessboard counts inner corners)"
        )
    if model is None:
        return camera.lens
    views = [target_views.corners[key] for key in sorted(target_views.corners)]
    lens = equidistant_guess(views, target.marks, (camera.width, camera.height))
    poses = np.array([_target_pose(lens, view, target) for view in views])
    block = Block(CalibrationParameters.of(np.eye(4)[None], (0,), (lens,)), poses, target.marks)
    for choices in ([("focal", FREE), ("centre", FREE), ("k1", FREE)], _LENS_FREE):
        solution = _adjust(
            [target_views], block, ParameterMask.all_fixed(block.parameters).with_choices(choices)
        )
        block = solution.block
    return converted(block.parameters.lenses[0], model, solution.problem.observations.rays)


def _target_pose(lens: Lens, view: Corners, target: Target) -> Pose:
    """Return `T_target_cam` of one view."""
    rays, valid = lens.unproject(view.pixels)
    usable = valid if valid.sum() >= 4 else np.ones(len(valid), bool)
    return target_pose(rays[usable], target.marks[view.marks[usable]])


def _initial_poses(
    target_views: Sequence[TargetViews], lenses: Sequence[Lens], target: Target
) -> tuple[list[TargetViews], Floats, Floats]:
    """Return the views with corners numbered alike, `T_body_cam`, and each `T_target_body`."""
    target_views = list(target_views)
    mounts = np.tile(np.eye(4), (len(target_views), 1, 1))
    poses = dict[int, Pose]()
    for index in connected_groups(target_views)[0]:
        corners = dict(target_views[index].corners)
        lens = lenses[index]
        shared = sorted(poses.keys() & corners.keys())
        if shared:
            orders = target.symmetries
            options = [[_renumbered(corners[key], order) for order in orders] for key in shared]
            T_target_cams = np.array(
                [[_target_pose(lens, each, target) for each in row] for row in options]
            )
            T_body_targets = inverse(np.array([poses[key] for key in shared]))
            choice, mounts[index] = _consensus(T_body_targets, T_target_cams)
            corners |= {key: row[i] for key, row, i in zip(shared, options, choice, strict=True)}
        T_cam_body = inverse(mounts[index])
        own_poses = {
            key: _target_pose(lens, each, target) @ T_cam_body for key, each in corners.items()
        }
        poses = own_poses | poses  # The poses from earlier cameras take precedence.
        target_views[index] = replace(target_views[index], corners=corners)
    return target_views, mounts, np.array([poses[key] for key in sorted(poses)])


def _renumbered(corners: Corners, order: Ints) -> Corners:
    return Corners(order[corners.marks], corners.pixels)


def _consensus(T_body_targets: Floats, T_target_cams: Floats) -> tuple[Ints, Pose]:
    """Return the symmetry of each view that agrees with the other views, and `T_body_cam`.

    `T_target_cams` (V, S, 4, 4) holds a pose for each of V views under each of S symmetries.
    """
    options = T_body_targets[:, None] @ T_target_cams
    flat = options[..., :3, :].reshape(*options.shape[:2], 12)
    gaps = np.linalg.norm(flat.reshape(-1, 1, 1, 12) - flat, axis=-1)
    choice = gaps[np.argmin(np.median(gaps.min(axis=2), axis=1))].argmin(axis=1)
    T = np.median(options[np.arange(len(choice)), choice], axis=0)
    return choice, pose(nearest_rotation(T[:3, :3]), T[:3, 3])


def _adjust(target_views: Sequence[TargetViews], block: Block, mask: ParameterMask) -> Solution:
    """Adjust the block to the corners, with the target's marks fixed."""
    keys = sorted({key for each in target_views for key in each.corners})
    rows = [
        (-1 - view.marks, np.full(len(view), keys.index(key)), np.full(len(view), i), view.pixels)
        for i, each in enumerate(target_views)
        for key, view in each.corners.items()
    ]
    ids, views, cameras, pixels = map(np.concatenate, zip(*rows, strict=True))
    observations = ImageObservations.from_pixels(
        ids, views, cameras, pixels, sigma=_PIXEL_SIGMA, lenses=block.parameters.lenses
    )
    problem = Problem(
        observations, mask.free, mask.constraints(), gauge=Gauge.ANCHORED, free_marks=False
    )
    return adjust(block, problem, _ITERATIONS)


def _warnings(result: CalibrationResult) -> list[str]:
    """Return warnings about what a better recording or another model would improve."""
    findings = result.summary()
    parameters = result.solution.block.parameters
    notes = []
    for index, camera in enumerate(result.rig.cameras):
        own = findings.residuals[findings.residuals.cameras == index]
        if own.rms > _POOR_FIT_PX or not len(own):
            notes.append(f"{camera.name} fits poorly; try another --model, or a flatter target")
        if result.sigmas[parameters.lens_columns(index)[0]] > _POOR_FOCAL * camera.lens.fx:
            notes.append(
                f"{camera.name}'s focal length is weak; tilt the target by 30 to 45 degrees"
            )
        max_angle = np.arccos(camera.lens.unproject(own.pixels)[0][:, 2].min(initial=1.0))
        if max_angle < _POOR_COVERAGE * np.arccos(camera.sample_rays[:, 2].min(initial=1.0)):
            notes.append(
                f"{camera.name} saw the target up to {np.degrees(max_angle):.0f} degrees off "
                "axis, and beyond that its lens is a guess; show the target at the rim too"
            )
    return notes
