"""The shared adjustment: Jacobians, the gauge, robustness, and the choice of what is free."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration_papers import observe, perturbed
from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.parameter_mask import FIXED, FREE, ParameterMask
from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.calibration.adjustment.priors import CameraDistance, MarkDistance
from mcvo.calibration.adjustment.solver import Problem, adjust
from mcvo.calibration.mount.gnss_observations import GnssObservations
from mcvo.errors import InputError
from mcvo.geometry.poses import distance, exp
from mcvo.geometry.rays import unit
from mcvo.simulation import reference_rig

RIG = reference_rig()
TRUE = CalibrationParameters.of(RIG.T_body_cams, (0, 0, 0, 2), tuple(c.lens for c in RIG.cameras))
USUAL = [("pose", FREE), ("cam1.baseline", FIXED)]


def scene(seed, views=8, points=150):
    """Return poses of the first camera, and observations of points, a fifth of them at infinity."""
    rng = np.random.default_rng(seed)
    poses = np.array([exp(rng.normal(0, 0.4, 6)) for _ in range(views)])
    ranges = np.where(np.arange(points) % 5, rng.uniform(3, 8, points), 1e12)
    positions = unit(rng.normal(size=(points, 3))) * ranges[:, None]
    cameras = [replace(c, T_body_cam=T) for c, T in zip(RIG.cameras, TRUE.mounts, strict=True)]
    return perturbed(poses, rng), observe(cameras, poses, positions, np.arange(points), 0.2, rng)


def solve(poses, observations, choices=USUAL, start=TRUE):
    mask = ParameterMask.all_fixed(start).with_choices(choices)
    problem = Problem(observations.with_lenses(start.lenses), mask.free, mask.constraints())
    return adjust(Block(start, poses), problem)


def with_errors(**changes):
    step = np.zeros(len(TRUE))
    for name, value in changes.items():
        step[TRUE.labels.index(name.replace("_", "."))] = value
    return TRUE.plus(step)


def errors_in_sigmas(solution):
    free = solution.problem.free
    sigmas = np.sqrt(solution.parameter_covariance.diagonal())
    return solution.block.parameters.minus(TRUE)[free] / sigmas[free]


def test_the_jacobians_of_all_constraints_match_numeric_ones():
    rng = np.random.default_rng(0)
    poses = np.array([exp(rng.normal(size=6)) for _ in range(3)])
    block = Block(TRUE.with_gnss(exp(rng.normal(size=6))), poses, rng.normal(size=(2, 3)))
    measured = poses @ poses[::-1] @ block.parameters.links[-1]
    readings = GnssObservations(
        views=np.arange(3),
        T_view_root=poses[::-1],
        twists=rng.normal(size=(3, 6)),
        delay=0.0,
        measured=measured,
        whitening=None,
    )
    for rows_at in (
        CameraDistance(1, 3, 0.5, 1.0).rows,
        MarkDistance(0, 1, 1.0, 1.0).rows,
        replace(readings, whitening=np.tile(np.eye(6), (3, 1, 1))).unweighted_rows,
        replace(readings, whitening=np.tile(np.eye(3), (3, 1, 1))).unweighted_rows,
    ):
        step = 1e-7 * rng.normal(size=block.size)
        rows = rows_at(block)
        step[:6] = 0
        predicted = np.einsum("ndm,nm->nd", rows.jacobians, step[rows.columns])
        assert rows_at(block.plus(step)).residuals - rows.residuals == pytest.approx(
            predicted, abs=1e-11
        )


def test_relative_poses_and_lenses_are_recovered_despite_outliers():
    poses, observations = scene(1)
    observations.pixels[::25] += np.random.default_rng(1).normal(
        0, 15, observations.pixels[::25].shape
    )
    start = with_errors(cam2_ry=0.05, cam2_z=0.04, cam3_rx=0.01, cam0_fx=3.0, cam1_cy=-2.0)
    solution = solve(poses, observations, [*USUAL, ("focal", FREE), ("centre", FREE)], start)
    assert np.abs(errors_in_sigmas(solution)).max() < 4
    assert solution.variance_factor == pytest.approx(1, abs=0.1)
    assert np.sum(solution.points.X[:, 3] < 1e-2) == 30


def test_reported_deviations_match_the_scatter():
    errors = np.array([errors_in_sigmas(solve(*scene(seed, 5, 60))) for seed in range(50)])
    ratios = np.sqrt(np.mean(errors**2, axis=0))
    assert np.all((1 / 1.3 < ratios) & (ratios < 1.3))


def test_the_covariance_does_not_depend_on_the_order_of_poses():
    poses, observations = scene(2)
    forwards = solve(poses, observations)
    backwards = solve(poses[::-1], replace(observations, views=7 - observations.views))
    variances = [s.covariance.diagonal()[len(TRUE) :].reshape(-1, 6) for s in (forwards, backwards)]
    assert variances[0].min() > 0
    assert variances[0] == pytest.approx(variances[1][::-1], rel=0.01)


def test_a_parameter_can_be_fixed_or_given_a_prior():
    poses, observations = scene(3)
    start = with_errors(cam2_z=0.002)
    free = solve(poses, observations, start=start)
    column = TRUE.labels.index("cam2.z")
    sigma = free.covariance[column, column] ** 0.5
    pull = free.block.parameters.minus(start)[column]
    for given, share in ((FIXED, 0.0), (sigma, 0.5)):
        parameters = solve(poses, observations, [*USUAL, ("cam2.z", given)], start).block.parameters
        assert parameters.minus(start)[column] == pytest.approx(share * pull, abs=1e-4)
        assert distance(parameters.links[1]) == pytest.approx(0.2, abs=1e-6)


@pytest.mark.parametrize("name", ["cam7.x", "cam1.roll", "cam0.baseline", ""])
def test_an_unknown_parameter_is_refused(name):
    with pytest.raises(InputError, match="there is no parameter"):
        ParameterMask.all_fixed(TRUE).with_choices([(name, FREE)])
