"""Each fault on a rendered 20 s flight. The flights and their bounds are the benchmark's."""

import numpy as np
import pytest

from benchmarks.faults import CASES, fly
from mcvo.evaluation import evaluate
from mcvo.result import State


def run_case(name):
    """Run a benchmark case, and check its error bound if it has one."""
    flight, estimates, result = fly(CASES[name], seed=1)
    if CASES[name].bound_m:
        assert evaluate(flight.truth, result.online).rmse <= CASES[name].bound_m
        assert State.LOST not in result.states
    return estimates, result


@pytest.mark.parametrize(
    "name",
    [
        "front pair blind for 10 s",
        "one camera left for 10 s",
        "exposure steps of 2x",
        "10 % of images dropped",
        "legs and propellers in view",
        "all blind for 1 s, IMU",
    ],
)
def test_the_error_stays_within_its_bound(name):
    assert run_case(name)[1].states[-1] is State.TRACKING


def test_without_an_imu_blindness_is_reported_and_tracking_resumes_within_half_a_second():
    estimates, result = run_case("all blind for 1 s")
    assert set(result.states[100:110]) == {State.LOST}
    assert set(result.states[115:]) == {State.TRACKING}
    assert estimates[-1].resets == 1


@pytest.mark.parametrize("name", ["180 degrees/s, 10 % dropped", "moving object"])
def test_violent_motion_of_the_rig_or_the_scene_causes_no_camera_warning(name):
    assert not [line for line in run_case(name)[1].warnings if "cam" in line]


def test_a_hover_does_not_drift_and_its_map_stops_growing():
    _, result = run_case("hovering")
    assert result.keyframes.t_ns[-1] < result.online.t_ns[100]


def test_far_above_the_ground_the_weak_scale_is_reported():
    estimates, result = run_case("40 m above ground, IMU")
    assert any("scale is weak" in line for line in result.warnings)
    assert estimates[-1].state is State.DEGRADED
    assert np.trace(estimates[-1].odom_covariance[3:, 3:]) > 0.05**2
