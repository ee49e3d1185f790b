"""Rendered 125 m laps with RTK noise of 2 to 3 cm, without loop closure and with no alignment.

Each seed draws its own buildings, gusts and noise. A lap is rendered and tracked once, from images
alone, and those tracks are then flown with each set of sensors.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import typer

from benchmarks.common import differences, print_table, run
from mcvo.backend import Backend
from mcvo.capture import Assembler
from mcvo.config import Config
from mcvo.core.arrays import rms
from mcvo.evaluation import evaluate
from mcvo.geometry.poses import inverse
from mcvo.measurements import Frame
from mcvo.messages import TrackedSet
from mcvo.resection import Resection
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Gnss, Imu, Outage
from mcvo.tracking import Tracker

OUTAGE = Outage(start=8.0, duration=20.0)
"""The GNSS outage that the odometry has to bridge, in seconds from the start."""
SETTINGS = {"loops": {"enabled": False}, "gnss": {"origin": Gnss().origin}}


def _tracks(flight: Flight) -> dict[int, TrackedSet]:
    """Render and track a flight from images alone. Return the tracked sets by stamp."""
    rig = flight.rig
    config = Config(**SETTINGS)
    sets = {}
    capture = Assembler(rig, config.capture)
    tracker = Tracker(rig, config)
    resection = Resection(rig, config)
    backend = Backend(rig, config)
    for frame in flight.frames():
        for frame_set in capture.add(frame):
            sets[frame_set.t_ns] = tracker.track(frame_set)
            resected = resection.locate(sets[frame_set.t_ns])
            tracker.drop(resected.rejected)
            for update in backend.add(resected.estimate, resected.keyframe):
                resection.apply(update)
    return sets


def _figures(seed: int) -> Iterator[tuple[str, float]]:
    """Yield the name and value of each figure for one seed."""
    lap = Flight(Scenario(seed=seed, world_seed=seed))
    truth = lap.truth
    sets = _tracks(lap)

    def fly(gnss: Gnss | None, imu: bool = True):
        flight = Flight(lap.scenario.but(gnss=gnss, imu=Imu() if imu else None))
        stream = flight.replay(Frame(t_ns, 0, np.zeros((1, 1), np.uint8)) for t_ns in sets)
        estimates, result = run(
            lap.rig, (sets[m.t_ns] if isinstance(m, Frame) else m for m in stream), **SETTINGS
        )
        is_georeferenced = np.array([estimate.georeferenced for estimate in estimates])
        is_georeferenced |= truth.t_ns == result.georeferenced_ns
        return estimates, result, differences(truth.poses, result.online.poses), is_georeferenced

    for name, gnss in (("Poses", Gnss()), ("Fixes", Gnss(kind="fix"))):
        _, result, errors, is_georeferenced = fly(gnss)
        smoothed = rms(result.smoothed.positions - truth.positions)
        yield f"{name}: online position RMSE (cm)", 100 * rms(errors[is_georeferenced, 3:])
        yield f"{name}: online attitude RMSE (deg)", np.degrees(rms(errors[is_georeferenced, :3]))
        yield f"{name}: smoothed position RMSE (cm)", 100 * smoothed
        scaled = np.linalg.solve(
            result.online_covariances[is_georeferenced], errors[is_georeferenced, :, None]
        )
        yield (
            f"{name}: NEES per degree of freedom",
            np.mean(errors[is_georeferenced] * scaled[..., 0]),
        )
    jumpy = fly(Gnss(kind="fix", jumps=0.05))[1].smoothed
    yield (
        "5 % of fixes off by metres: RMSE over the clean one",
        rms(jumpy.positions - truth.positions) / smoothed,
    )

    estimates, _, errors, _ = fly(Gnss(outages=(OUTAGE,)))
    in_outage = [OUTAGE.covers((t_ns - truth.t_ns[0]) / 1e9) for t_ns in truth.t_ns]
    yield "20 s outage: worst error (cm)", 100 * np.linalg.norm(errors[in_outage, 3:], axis=1).max()
    odom = np.array([estimate.T_odom_body for estimate in estimates])
    steps = differences(*(inverse(T[:-1]) @ T[1:] for T in (truth.poses, odom)))
    yield (
        "20 s outage: worst step error of odometry (cm)",
        100 * np.linalg.norm(steps[:, 3:], axis=1).max(),
    )

    for name, result in (("Images only", fly(None, imu=False)[1]), ("IMU, no GNSS", fly(None)[1])):
        yield f"{name}: online RMSE, aligned (cm)", 100 * evaluate(truth, result.online).rmse
        yield f"{name}: smoothed RMSE, aligned (cm)", 100 * evaluate(truth, result.smoothed).rmse
    tilts = np.linalg.norm(result.smoothed.poses[:, 2, :3] - truth.poses[:, 2, :3], axis=1)
    yield "IMU, no GNSS: worst smoothed tilt (deg)", np.degrees(tilts.max())


def main(seeds: int = 20) -> None:
    """Print each figure's mean and range over the seeds."""
    figures = defaultdict(list)
    for seed in range(seeds):
        for name, value in _figures(seed):
            figures[name].append(value)
    print_table(
        ["Figure", "Mean", "Least", "Most"],
        ([name, *(f"{f(v):.3f}" for f in (np.mean, min, max))] for name, v in figures.items()),
    )


if __name__ == "__main__":
    typer.run(main)
