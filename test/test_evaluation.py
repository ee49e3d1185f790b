"""Trajectory evaluation, against evo and against known errors."""

import json

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.core.trajectory import PoseTrajectory3D
from typer.testing import CliRunner

from mcvo.cli.main import app
from mcvo.errors import InputError
from mcvo.evaluation import evaluate
from mcvo.formats.trajectories import write_trajectory
from mcvo.geometry.poses import exp
from mcvo.geometry.trajectory import Trajectory
from mcvo.simulation import Flight, Scenario

TRUTH = Flight().truth
T_OFFSET = exp([0.4, -1.0, 2.0, 5.0, -3.0, 1.0])


def noisy(truth, jitter_ns=0):
    rng = np.random.default_rng(0)
    errors = np.cumsum(rng.normal(0, 1e-3, (len(truth), 6)), axis=0)
    t_ns = truth.t_ns + rng.integers(-jitter_ns, jitter_ns + 1, len(truth))
    return Trajectory(t_ns, T_OFFSET @ truth.poses @ [exp(error) for error in errors])


def for_evo(trajectory):
    seconds = (trajectory.t_ns - TRUTH.t_ns[0]) / 1e9
    return PoseTrajectory3D(poses_se3=list(trajectory.poses), timestamps=seconds)


@pytest.mark.parametrize("align", [True, False])
@pytest.mark.parametrize("truth_rate", [5, 10, 100])
def test_errors_agree_with_evo(align, truth_rate):
    truth = Flight(Scenario(rate=truth_rate)).truth
    estimate = noisy(TRUTH, jitter_ns=12_000_000)
    ours = evaluate(truth, estimate, align)
    pair = sync.associate_trajectories(for_evo(truth), for_evo(estimate))
    if align:
        pair[1].align(pair[0])
    relations = metrics.PoseRelation
    position = metrics.APE(relations.translation_part)
    attitude = metrics.APE(relations.rotation_angle_deg)
    position.process_data(pair)
    attitude.process_data(pair)
    assert ours.errors == pytest.approx(position.error, abs=1e-9)
    assert ours.rotation_errors_deg == pytest.approx(attitude.error, abs=1e-6)
    assert ours.rmse == pytest.approx(position.get_statistic(metrics.StatisticsType.rmse))
    assert ours.max == pytest.approx(position.get_statistic(metrics.StatisticsType.max))
    _, _, evo_scale = pair[1].align(pair[0], correct_scale=True)
    assert 1 / (1 + ours.scale_error) == pytest.approx(evo_scale)


def test_a_straight_path_that_is_too_long_shows_as_scale_error_and_drift():
    line = np.array([exp([0, 0, 0, x, 0, 0]) for x in np.linspace(0, 50, len(TRUTH))])
    stretched = line.copy()
    stretched[:, 0, 3] *= 1.02
    result = evaluate(Trajectory(TRUTH.t_ns, line), Trajectory(TRUTH.t_ns, T_OFFSET @ stretched))
    assert result.scale_error == pytest.approx(0.02)
    assert result.drift_percent == pytest.approx(2, rel=0.02)
    assert result.rotation_rmse_deg < 1e-6


def test_the_truth_is_interpolated_if_its_stamps_fall_between_the_estimates():
    t_ns = TRUTH.t_ns[:-1] + 40_000_000
    flight = Flight()
    result = evaluate(TRUTH, Trajectory.of(t_ns, [flight.pose_at(t) for t in t_ns]), align=False)
    assert len(result.errors) == len(t_ns)
    assert result.max < 0.005


def test_one_pose_has_no_scale_or_drift():
    result = evaluate(TRUTH, Trajectory(TRUTH.t_ns[:1], T_OFFSET[None]))
    assert (result.rmse, result.rotation_rmse_deg) == pytest.approx((0, 0), abs=1e-9)
    assert result.scale_error is result.drift_percent is None


def test_trajectories_without_a_common_time_are_rejected():
    with pytest.raises(InputError, match="no time in common"):
        evaluate(TRUTH, Trajectory(TRUTH.t_ns + 10**12, TRUTH.poses))
    with pytest.raises(InputError, match="estimate has no poses"):
        evaluate(TRUTH, Trajectory.of([], []))


def test_the_command_prints_figures_and_plots_without_overwriting(tmp_path):
    truth, estimate, plot = (tmp_path / name for name in ("truth.tum", "online.tum", "plots.html"))
    write_trajectory(truth, TRUTH)
    write_trajectory(estimate, noisy(TRUTH))

    def run(*options):
        return CliRunner().invoke(app, ["eval", str(truth), str(estimate), *options])

    assert f"{100 * evaluate(TRUTH, noisy(TRUTH)).rmse:.1f} cm" in run("--plot", str(plot)).stdout
    assert plot.read_text().count("<img") == 4
    assert "already exists" in str(run("--plot", str(plot)).exception)
    assert json.loads(run("--no-align", "--json").stdout)["rmse_m"] > 1
