"""The batch adjustment, on the simulated scene of Schneider 2013, section 4.2."""

from dataclasses import replace

import numpy as np
import pytest
from geometry.bundles import Bundle

from mcvo.geometry.adjustment import bundle_adjust, reduced_system
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import exp, inverse, log
from mcvo.geometry.rays import unit

BUNDLE = Bundle.of()
RUNS = 100
"""The Monte Carlo runs. The tests' tolerances are computed from this number."""


def perturbed(poses, rng):
    """Return the paper's approximate values: all but the first pose off by 3 degrees and 2 cm."""
    axes, directions = unit(rng.normal(size=(2, len(poses) - 1, 3)))
    twists = np.hstack([np.radians(3) * axes, 0.02 * directions])
    return poses @ np.array([np.eye(4), *map(exp, twists)])


def errors(adjusted, truth):
    """Return the errors (K - 1, 6) of all poses but the first, which is the datum."""
    return np.array([log(T) for T in inverse(truth[1:]) @ adjusted.poses[1:]])


def mahalanobis(adjusted, truth):
    """Return the poses' squared Mahalanobis distance from the truth, per degree of freedom."""
    error = errors(adjusted, truth).ravel()
    return error @ np.linalg.solve(adjusted.covariance[6:, 6:], error) / len(error)


def rotation_sigmas(adjusted):
    variances = np.diag(adjusted.covariance).reshape(-1, 6)[1:, :3]
    return np.sqrt(variances.mean(axis=1))


def adjust_repeatedly(bundle, runs):
    rng = np.random.default_rng(0)
    return [
        bundle_adjust(perturbed(bundle.poses, rng), bundle.observe(rng, cameras=2))
        for _ in range(runs)
    ]


@pytest.fixture(scope="module")
def runs():
    return adjust_repeatedly(BUNDLE, RUNS)


def test_exact_rays_give_the_exact_poses_and_points():
    adjusted = bundle_adjust(perturbed(BUNDLE.poses, np.random.default_rng(0)), BUNDLE.observe())
    assert adjusted.poses == pytest.approx(BUNDLE.poses, abs=1e-5)
    assert adjusted.points.X == pytest.approx(BUNDLE.X, abs=1e-5)


def test_the_variance_factor_is_one_within_its_sampling_error(runs):
    factors = [run.variance_factor for run in runs]
    sigma = np.sqrt(2 / (2 * 60 * 20 * 2 - 3 * 60 - 6 * 19))
    assert np.mean(factors) == pytest.approx(1, abs=3 * sigma / np.sqrt(RUNS))
    assert np.std(factors) == pytest.approx(sigma, rel=3 / np.sqrt(2 * RUNS))


def test_the_pose_errors_are_consistent_with_their_covariance(runs):
    mean = np.mean([mahalanobis(run, BUNDLE.poses) for run in runs])
    assert mean == pytest.approx(1, abs=3 * np.sqrt(2 / (6 * 19 * RUNS)))


def test_rotations_lose_more_precision_the_more_far_points_are_left_out():
    def sigmas(far):
        return rotation_sigmas(adjust_repeatedly(Bundle.of(far=far), 1)[0])

    without = sigmas(0)
    losses = [np.exp(np.log(without / sigmas(far)).mean()) - 1 for far in (5, 10, 20, 50, 100)]
    assert np.all(np.diff([0, *losses]) > 0)
    # The paper has 7 to 91 %. It omits its points' positions, so only the magnitude is checked.
    assert 0.03 < losses[0] < 0.15
    assert 0.5 < losses[-1] < 1.5


def test_rotation_errors_are_larger_without_the_far_points():
    def scatter(far):
        runs = adjust_repeatedly(Bundle.of(far=far), 20)
        return np.std([errors(run, BUNDLE.poses)[:, :3] for run in runs])

    assert scatter(0) > 1.3 * scatter(100)


def test_the_reduced_system_has_a_six_dimensional_gauge_freedom():
    eigenvalues = np.linalg.eigvalsh(reduced_system(BUNDLE.poses, BUNDLE.observe()).H)
    # The damping of the points leaves a millionth of their information behind.
    assert np.abs(eigenvalues[:6]).max() < min(1e-6 * eigenvalues[-1], 0.01 * eigenvalues[6])


def test_huber_weights_tolerate_five_percent_of_outliers():
    rng = np.random.default_rng(0)
    observations = BUNDLE.observe(rng)
    wrong = replace(BUNDLE, X=unit(BUNDLE.X + rng.normal(0, 0.01, (60, 4)))).observe()
    swapped = rng.random(len(observations)) < 0.05
    mixed = Observations.concatenate([observations[~swapped], wrong[swapped]]).sorted_by_point()
    start = perturbed(BUNDLE.poses, rng)
    assert mahalanobis(bundle_adjust(start, mixed, huber=1.5), BUNDLE.poses) < 2
    assert mahalanobis(bundle_adjust(start, mixed), BUNDLE.poses) > 10


def test_a_pose_without_rays_stays_where_it_was():
    observations = BUNDLE.observe()
    start = perturbed(BUNDLE.poses, np.random.default_rng(0))
    adjusted = bundle_adjust(start, observations[observations.views != 7])
    assert adjusted.poses[7] == pytest.approx(start[7])
    assert adjusted.poses[8] == pytest.approx(BUNDLE.poses[8], abs=1e-5)


def test_far_points_alone_give_the_rotations():
    bundle = Bundle.of(near=0, far=30, views=5)
    rng = np.random.default_rng(0)
    adjusted = bundle_adjust(perturbed(bundle.poses, rng), bundle.observe(rng))
    assert np.all(np.abs(errors(adjusted, bundle.poses)[:, :3]) < 1e-3)


def test_one_view_of_several_cameras_gives_the_points():
    adjusted = bundle_adjust(BUNDLE.poses[:1], replace(BUNDLE, poses=BUNDLE.poses[:1]).observe())
    assert adjusted.points.X == pytest.approx(BUNDLE.X, abs=1e-4)
