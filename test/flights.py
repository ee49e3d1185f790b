"""Flights of simulated tracks, and ways to run the estimator on them."""

import numpy as np

from benchmarks.common import differences, run
from mcvo.evaluation import evaluate
from mcvo.geometry.poses import inverse
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.tracks import SimulatedTracks

__all__ = ["differences", "flight", "rmse", "run", "step_errors", "tracks"]


def flight(duration=6.0, imu=None, **options):
    """Return a simulated flight. `options` are fields of `Scenario`."""
    return Flight(Scenario(duration=duration, imu=imu, **options))


def tracks(flight, **options):
    """Return a flight's measurements, with simulated tracks in place of images."""
    return list(SimulatedTracks(flight, **{"points_per_camera": 60, **options}))


def rmse(flight, trajectory, align=True):
    """Return the RMS position error of a trajectory, in metres."""
    return evaluate(flight.truth, trajectory, align=align).rmse


def step_errors(flight, poses):
    """Return the translation error of each step between frame sets, in metres."""
    poses = np.asarray(poses)
    truth = flight.truth.poses
    errors = differences(inverse(truth[:-1]) @ truth[1:], inverse(poses[:-1]) @ poses[1:])
    return np.linalg.norm(errors[:, 3:], axis=1)
