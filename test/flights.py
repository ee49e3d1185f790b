"""Flights of simulated tracks, and ways to run the estimator on them."""

import numpy as np

from benchmarks.common import differences, run
from mcvo.evaluation import evaluate
from mcvo.geometry.poses import inverse
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.tracks import SimulatedTracks

__all__ = ["differences", "flight", "rmse", "run", "step_errors", "tracks"]


def flight(duration=6.0, imu=None, **options):
    return Flight(Scenario(duration=duration, imu=imu, **options))


def tracks(flight, **options):
    return list(SimulatedTracks(flight, **{"points_per_camera": 60, **options}))


def rmse(flight, trajectory, align=True):
    return evaluate(flight.truth, trajectory, align=align).rmse


def step_errors(flight, poses):
    """How far each step between frame sets is from the true one, in metres."""
    poses = np.asarray(poses)
    truth = flight.truth.poses
    errors = differences(inverse(truth[:-1]) @ truth[1:], inverse(poses[:-1]) @ poses[1:])
    return np.linalg.norm(errors[:, 3:], axis=1)
