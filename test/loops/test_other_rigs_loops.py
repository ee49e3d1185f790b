"""Loops, saved maps and the report, on rigs without a trigger, a global shutter or overlap."""

import numpy as np
import pytest
from flights import flight, run, tracks

from mcvo.config import Config
from mcvo.geometry.poses import distance, inverse
from mcvo.pipeline import Pipeline
from mcvo.report import run_report
from mcvo.report.accuracy import run_evaluations
from mcvo.simulation import Flight, Imu, reference_rig
from mcvo.simulation.rigs import ring_rig


def errors_in_map(first, mapped, second, measurements):
    """Return the seconds until a second flight is localized, and its online errors after that."""
    pipeline = Pipeline(second.rig, Config(), mapped.map)
    for measurement in measurements:
        pipeline.add(measurement)
    result = pipeline.finish()
    T_truth_map = run_evaluations(mapped, first.truth)[0]["smoothed"].T_truth_estimate
    is_localized = result.online.t_ns >= result.localized_ns
    truth = second.poses_at(result.online.t_ns[is_localized])
    errors = inverse(truth) @ T_truth_map @ result.online.poses[is_localized]
    return (result.localized_ns - result.online.t_ns[0]) / 1e9, np.array([*map(distance, errors)])


@pytest.mark.parametrize("cameras", [1, 2, 4], ids=["one camera", "back to back", "ring of four"])
def test_a_rig_with_little_or_no_overlap_closes_a_loop_and_localizes_in_its_map(cameras):
    course = {"path": "indoor-loops", "laps": 1.6, "speed": 2.5, "rate": 5}
    flown = flight(None, Imu(), rig=ring_rig(cameras), **course)
    measurements = tracks(
        flown, scenery="lasting", points_per_camera=160 // cameras, lost_share=0.1
    )
    _, mapped = run(flown.rig, measurements, loops={"min_gap": 10})
    assert mapped.loops
    assert mapped.joined.all()
    assert run_evaluations(mapped, flown.truth)[0]["smoothed"].rmse < 0.1

    start_ns, end_ns = flown.truth.t_ns[[12, 32]]
    part = [m for m in measurements if start_ns <= m.t_ns <= end_ns]
    seconds, errors = errors_in_map(flown, mapped, flown, part)
    assert seconds < 3.5
    assert errors.max() < 0.15


def test_free_running_rolling_shutters_localize_in_their_map_and_get_a_report():
    timing = {"phases": (0, 0.04), "readout": 0.025}
    first = flight(2.0, Imu(), rig=reference_rig(2), path="indoor-loops", speed=1.5, **timing)
    _, mapped = run(first.rig, first)
    second = Flight(first.scenario.but(duration=1.0, seed=3, offset=(0.3, -0.2, 0.2)))
    seconds, errors = errors_in_map(first, mapped, second, second)
    assert seconds < 0.5
    assert errors.max() < 0.05
    assert "Readout" in run_report(mapped, first.truth)
