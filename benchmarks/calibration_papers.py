"""The synthetic experiments of Lebraly (5.1) and Habib (3), with the product's own adjustment.

python -m benchmarks.calibration_papers
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.observability import hold_undetermined
from mcvo.calibration.adjustment.parameter_mask import FREE, ParameterMask
from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.calibration.adjustment.priors import MarkDistance, SurveyedPoints
from mcvo.calibration.adjustment.solver import Gauge, Problem, adjust
from mcvo.calibration.rig.hand_eye import hand_eye
from mcvo.geometry.poses import angle, distance, exp, inverse, nearest_rotation, pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.rig import Camera
from mcvo.rig.models import Pinhole


def euler(degrees, order="xyz"):
    return Rotation.from_euler(order, degrees, degrees=True).as_matrix()


def error(T, T_true):
    """Return the rotation error in degrees and the position error in millimetres."""
    return np.degrees(angle(inverse(T_true) @ T)), 1e3 * distance(T - T_true)


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def observe(cameras, poses, points, ids, sigma, rng):
    """Return each camera's noisy pixels of the points that it has in view."""
    rows = []
    for view, T_world_body in enumerate(poses):
        for index, camera in enumerate(cameras):
            T = inverse(T_world_body @ camera.T_body_cam)
            pixels, visible = camera.project(unit(points @ T[:3, :3].T + T[:3, 3]))
            count = visible.sum()
            noisy = pixels[visible] + rng.normal(0, sigma, (count, 2))
            rows.append((ids[visible], np.full(count, view), np.full(count, index), noisy))
    columns = map(np.concatenate, zip(*rows, strict=True))
    return ImageObservations.from_pixels(*columns, sigma, [camera.lens for camera in cameras])


def perturbed(poses, rng, size=0.003):
    return np.array([T @ exp(rng.normal(0, size, 6)) for T in poses])


# Lebraly: two cameras back to back, each with 11 points 1 m before it, and ten poses.

T_FIRST_SECOND = pose(euler([-179, -4, 171]), (0.1, 0.1, -2.0))
_SIDE = 12000
"""Pixels. The scenes are wider than the paper's image, so the sensor is as large as needed."""
_LENS = Pinhole(1273, 1273, _SIDE / 2, _SIDE / 2)
_CAMERAS = [Camera("cam", _LENS, _SIDE, _SIDE, T) for T in (np.eye(4), T_FIRST_SECOND)]
SIZES = ((5, 0.1), (5, 0.3), (15, 0.1), (15, 0.3))
"""The largest degrees and metres of motion on each axis, which the paper does not give."""


@dataclass(frozen=True)
class Lebraly:
    """The errors, in degrees and millimetres, and what the adjustment called undetermined."""

    as_published: tuple
    """The linear start from the motions since the first pose alone."""
    linear: tuple
    adjusted: tuple
    undetermined: list


def lebraly_poses(motion, size, rng):
    """Return ten poses that rotate about the middle of the rig."""
    twists = rng.uniform(-1, 1, (10, 6)) * np.repeat([np.radians(size[0]), size[1]], 3)
    if motion != "general":
        twists *= [0, 1, 0, 1, 0, 1]
    if motion == "u-turn":
        twists[5:, 1] += np.pi
    middle = pose(None, (0.05, 0.0, -1.0))
    return (
        middle @ np.array([pose(rotation_exp(xi[:3]), xi[3:]) for xi in twists]) @ inverse(middle)
    )


def lebraly(seed, motion="general", size=SIZES[-1], sigma=0.1):
    rng = np.random.default_rng(seed)
    poses = lebraly_poses(motion, size, rng)
    scenes = rng.uniform([-0.75, -0.25, 0.9], [0.75, 0.25, 1.3], (2, 11, 3))
    scenes[:, :2, :2] = [[-0.35, 0.0], [0.35, 0.0]]  # The ends of each scene's measured distance.
    scenes[1] = scenes[1] @ T_FIRST_SECOND[:3, :3].T + T_FIRST_SECOND[:3, 3]
    points = scenes.reshape(-1, 3)
    observations = observe(_CAMERAS, poses, points, -1 - np.arange(22), sigma, rng)
    lengths = [np.linalg.norm(scene[0] - scene[1]) + rng.normal(0, 5e-4) for scene in scenes]
    bars = [MarkDistance(11 * i, 11 * i + 1, length, 5e-4) for i, length in enumerate(lengths)]

    before = np.arange(5 if motion == "u-turn" else 10)
    first_views = observations.in_views(before)
    own = [
        _own_block(camera, first_views, poses[before], points, bars=bars, rng=rng)
        for camera in (0, 1)
    ]
    linear = hand_eye(own[0].poses, own[1].poses, np.eye(4), same_scale=True)[0]

    from_first = np.column_stack([0 * before, before])[1:]
    published = hand_eye(own[0].poses, own[1].poses, np.eye(4), same_scale=True, pairs=from_first)[
        0
    ]

    start = CalibrationParameters.of(np.array([np.eye(4), linear]), (0, 0), (_LENS, _LENS))
    mask = ParameterMask.all_fixed(start).with_choices([("pose", FREE)])
    T_first_own = own[0].poses[0] @ linear @ inverse(own[1].poses[0])
    marks = np.vstack([own[0].marks, own[1].marks @ T_first_own[:3, :3].T + T_first_own[:3, 3]])
    block = Block(start, np.array([*own[0].poses, *perturbed(poses[len(before) :], rng)]), marks)
    problem = Problem(observations, mask.free, [*mask.constraints(), *bars])
    solution, undetermined = hold_undetermined(adjust(block, problem, iterations=30), start)
    adjusted = solution.block.parameters.links[1]
    names = [item.name for item in undetermined]
    return Lebraly(*(error(T, T_FIRST_SECOND) for T in (published, linear, adjusted)), names)


def _own_block(camera, observations, poses, points, bars, rng):
    """Adjust one camera alone, from a scene that is known roughly, as in the paper."""
    observations = observations[observations.cameras == camera]
    first = 11 * camera
    observations = replace(
        observations, ids=observations.ids + first, cameras=0 * observations.cameras
    )
    marks = points[first : first + 11] + rng.normal(0, 0.003, (11, 3))
    parameters = CalibrationParameters.of(np.eye(4)[None], (0,), (_LENS,))
    block = Block(parameters, perturbed(poses @ _CAMERAS[camera].T_body_cam, rng), marks)
    bar = replace(bars[camera], first=0, second=1)
    return adjust(
        block, Problem(observations, ParameterMask.all_fixed(parameters).free, [bar])
    ).block


# Habib: five cameras on a van in a yard with four walls, and five control points good to 5 cm.

_TABLE_1 = [
    (-0.0643, -0.0166, 4.8691),
    (-0.0588, -0.0923, 4.8809),
    (-0.1110, 0.0911, 6.1710),
    (0.0224, 0.0308, 6.1729),
    (0.0815, -0.0635, 6.1750),
]
"""Millimetres. Each camera's principal point and principal distance, from the paper's table 1."""
_TABLE_2 = [
    (0, 0, 0, 0, 0, 0),
    (1, -0.5, -2, -0.05, -1.45, 0.05),
    (-41, -0.2, -1, -0.05, -1.50, 0.60),
    (-89, 2, -0.7, -0.05, -1.50, 1.70),
    (-128, 0.5, -0.4, -0.05, -1.45, 2.45),
]
"""Each camera's angles in degrees and position in metres, from the paper's table 2."""
_PIXEL_MM = 0.0044
"""Millimetres. The size of a pixel, which converts the paper's image coordinates."""
_NOISE_MM = 0.0039
"""Millimetres. The standard deviation of an image coordinate."""
_FLIP = pose(np.diag([1.0, -1.0, -1.0]))
"""The paper's cameras look along -z. Its x axis is vertical."""
_VAN = [
    Camera(
        f"cam{i}",
        Pinhole(c / _PIXEL_MM, c / _PIXEL_MM, 811.5 + x / _PIXEL_MM, 616.5 - y / _PIXEL_MM),
        1624,
        1234,
        _FLIP @ pose(euler(row[:3], "XYZ"), row[3:]) @ _FLIP,
    )
    for i, ((x, y, c), row) in enumerate(zip(_TABLE_1, _TABLE_2, strict=True))
]


def habib(seed, directions):
    """Return the RMS errors of the relative poses by the two-step and the single-step method."""
    rng = np.random.default_rng(seed)
    wall = np.column_stack([rng.uniform(-2, 14, 355), rng.uniform(-30, 30, 355), np.full(355, 30)])
    points = Rotation.from_rotvec(np.outer(np.arange(355) % 4, [np.pi / 2, 0, 0])).apply(wall)
    poses = np.array(
        [
            pose(euler([90 * side, 0, 0])) @ pose(None, (0, -5, ahead))
            for side in range(directions)
            for ahead in (-8, 0, 8)
        ]
    )
    ids = np.concatenate([-1 - np.arange(5), np.arange(350)])
    observations = observe(_VAN, poses, points, ids, _NOISE_MM / _PIXEL_MM, rng)
    control = SurveyedPoints(points[:5] + rng.normal(0, 0.05, (5, 3)), np.full(5, 0.05))
    true = np.array([camera.T_body_cam for camera in _VAN])
    results = (
        method(observations, poses, true, control, rng) for method in (_two_steps, _single_step)
    )
    return [rms([error(*both) for both in zip(T[1:], true[1:], strict=True)]) for T in results]


def _two_steps(observations, poses, mounts, control, rng):
    """Adjust a pose for each image, and average the relative poses afterwards."""
    parameters = CalibrationParameters.of(
        np.tile(np.eye(4), (5, 1, 1)), (0,) * 5, tuple(c.lens for c in _VAN)
    )
    block = Block(
        parameters, perturbed((poses[:, None] @ mounts).reshape(-1, 4, 4), rng), control.positions
    )
    observations = replace(observations, views=5 * observations.views + observations.cameras)
    problem = Problem(
        observations, ParameterMask.all_fixed(parameters).free, [control], Gauge.ANCHORED
    )
    images = adjust(block, problem).block.poses.reshape(-1, 5, 4, 4)
    means = (inverse(images[:, :1]) @ images).mean(axis=0)
    return [pose(nearest_rotation(T[:3, :3]), T[:3, 3]) for T in means]


def _single_step(observations, poses, mounts, control, rng):
    """Adjust the relative poses as parameters of the block."""
    parameters = CalibrationParameters.of(
        perturbed(mounts, rng), (0,) * 5, tuple(c.lens for c in _VAN)
    )
    free = ParameterMask.all_fixed(parameters).with_choices([("pose", FREE)]).free
    block = Block(parameters, perturbed(poses, rng), control.positions)
    return adjust(
        block, Problem(observations, free, [control], Gauge.ANCHORED)
    ).block.parameters.mounts


def _compare(label, names, errors):
    print(label)
    for name, (degrees, mm) in zip(names, errors, strict=True):
        ratios = "{:5.1f} and {:.1f} times the last".format(*(degrees, mm) / errors[-1])
        print(f"  {name:<12}{degrees:8.4f} deg{mm:10.2f} mm {ratios}")


def main(seeds=range(50)):
    cases = [("general", size) for size in SIZES] + [("planar", SIZES[-1]), ("u-turn", SIZES[-1])]
    for motion, size in cases:
        runs = [lebraly(seed, motion, size) for seed in seeds]
        flagged = sum(bool(run.undetermined) for run in runs)
        errors = rms([(run.as_published, run.linear, run.adjusted) for run in runs])
        label = (
            f"Lebraly, {motion}, {size[0]} deg and {size[1]} m: {flagged} of {len(runs)} flagged"
        )
        _compare(label, ("published", "linear", "adjusted"), errors)
    for name, directions in (("I", 4), ("II", 2)):
        errors = rms([habib(seed, directions) for seed in seeds])
        _compare(f"Habib, configuration {name}", ("two steps", "one step"), errors)


if __name__ == "__main__":
    main()
