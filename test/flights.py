"""Flights of simulated tracks, and ways to run the estimator on them."""

import numpy as np

from mcvo.config import Config
from mcvo.evaluation import evaluate
from mcvo.geometry.poses import inverse, log
from mcvo.pipeline import Pipeline
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.tracks import SimulatedTracks


def flight(duration=6.0, imu=None, **options):
    return Flight(Scenario(duration=duration, imu=imu, **options))


def tracks(flight, **options):
    return list(SimulatedTracks(flight, **{"points_per_camera": 60, **options}))


def run(rig, measurements, **settings):
    """The estimates as they came, and the result."""
    pipeline = Pipeline(rig, Config(**settings))
    estimates = [estimate for m in measurements for estimate in pipeline.add(m)]
    return estimates, pipeline.finish()


def rmse(flight, trajectory, align=True):
    return evaluate(flight.truth, trajectory, align=align).rmse


def differences(true_poses, poses):
    """The increments (N, 6) that lead from each pose to the true one."""
    return np.array([log(T) for T in inverse(np.asarray(poses)) @ true_poses])


def step_errors(flight, poses):
    """How far each step between frame sets is from the true one, in metres."""
    poses, truth = np.asarray(poses), flight.truth.poses
    errors = differences(inverse(truth[:-1]) @ truth[1:], inverse(poses[:-1]) @ poses[1:])
    return np.linalg.norm(errors[:, 3:], axis=1)
