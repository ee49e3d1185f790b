"""Calibration in flight: rendered flights of faulty rigs, and real recordings.

python -m benchmarks.self_calibration rendered [--seeds 20] [--only NAME]
python -m benchmarks.self_calibration real
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Annotated

import numpy as np
import typer

from benchmarks.common import SHARED, differences, print_table, run
from mcvo.evaluation import Evaluation, evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import inverse, pose, rotation_exp, rotation_log
from mcvo.measurements import Frame
from mcvo.result import Result, State
from mcvo.rig import Rig
from mcvo.rig.calibration import DISTORTION, INTRINSICS, LINK, POSITION, ROTATION, TIME_OFFSET
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.self_calibration.changes import camera_changes
from mcvo.simulation import Booms, Faults, Flight, Imu, Knock, Scenario, StaleFile
from mcvo.simulation.sensors import seconds

app = typer.Typer()
RECORDINGS = "kitti-0039", "kitti-05", "euroc-mh01", "karlsruhe-0019"
LATE = Faults(stamp_delay=0.025)
SHAKEN = Imu(vibration=1.0)


def knocks(time: float) -> tuple[Knock, ...]:
    """cam1 by 1 degree, and the rear pair by 2."""
    return (
        Knock(time=time, camera=1, rotation_deg=(0.577, 0.577, 0.577)),
        Knock(time=time, camera=2, rotation_deg=(1.2, -1.4, 0.775), whole_boom=True),
    )


@dataclass(frozen=True)
class Case:
    scene: dict[str, object] = field(default_factory=dict)
    """The options that need a rendering of their own."""
    others: dict[str, object] = field(default_factory=dict)


CASES = {
    "exact": Case(),
    "stale": Case({}, {"stale": StaleFile()}),
    "stale, no IMU": Case({}, {"stale": StaleFile(), "imu": None}),
    "stale by 1.5 degrees": Case({}, {"stale": StaleFile(rotation_deg=1.5)}),
    "late stamps": Case({}, {"faults": LATE}),
    "rotor vibration": Case({}, {"imu": SHAKEN}),
    "flexible booms": Case({"booms": Booms()}),
    "knocks": Case({"knocks": knocks(12.0)}),
    "all from take-off": Case(
        {"booms": Booms(), "take_off": 2.0}, {"stale": StaleFile(), "faults": LATE, "imu": SHAKEN}
    ),
}


@lru_cache(maxsize=1)
def _frames(options: tuple[tuple[str, object], ...]) -> list[Frame]:
    return list(Flight(Scenario().but(**dict(options))).frames())


def fly(case: Case, seed: int, duration: float = 25.0) -> tuple[Flight, Result]:
    """Each seed has its own town. Successive cases of one scene share its rendering."""
    options = {"duration": duration, "speed": 2.12, "seed": seed, "world_seed": seed, **case.scene}
    flight = Flight(Scenario().but(**options, **case.others))
    measurements = flight.replay(_frames(tuple(options.items())))
    return flight, run(flight.rig, measurements, loops={"enabled": False})[1]


def wrongly_tracking(result: Result, errors: Evaluation, by_length: bool = False) -> float:
    """The share of poses called `tracking` whose last second is off by a tenth and by 5 cm.

    `by_length` compares the distances alone, for a truth without attitudes.
    """
    t_ns = errors.truth.t_ns
    before = np.searchsorted(t_ns, t_ns - 1_000_001_000)
    true, found = (
        (inverse(each.poses[before]) @ each.poses)[:, :3, 3]
        for each in (errors.truth, errors.estimate)
    )
    lengths = np.linalg.norm(true, axis=1)
    misses = np.linalg.norm(found - true, axis=1)
    if by_length:
        misses = np.abs(np.linalg.norm(found, axis=1) - lengths)
    states = np.array(result.states)[np.searchsorted(result.online.t_ns, errors.estimate.t_ns)]
    return float(np.mean((states == State.TRACKING) & (misses > np.maximum(0.1 * lengths, 0.05))))


def pose_nees(flight: Flight, result: Result) -> float:
    """Per degree of freedom, after the first second. The first pose sets what nothing else does."""
    truth = np.array([flight.pose_at(t_ns) for t_ns in result.online.t_ns])
    poses = result.online.poses
    T = truth[0] @ inverse(poses[0])
    if flight.scenario.imu:
        R = rotation_exp([0, 0, np.arctan2(T[1, 0] - T[0, 1], T[0, 0] + T[1, 1])])
        T = pose(R, truth[0, :3, 3] - R @ poses[0, :3, 3])
    later = result.online.t_ns > result.online.t_ns[0] + 10**9
    errors = differences(truth, T @ poses)[later, :, None]
    return float(np.mean(errors * np.linalg.solve(result.online_covariances[later], errors)))


def calibration_errors(flight: Flight, result: Result) -> np.ndarray:
    """(C, PARAMETERS) Of the last estimate, against the mounts of that moment."""
    model = SensorModel(flight.rig)
    values = result.calibration.final.values
    mounts = flight.mounts.at(seconds(int(result.keyframes.t_ns[-1])))
    true_links = inverse(mounts[model.parents]) @ mounts
    true_links[0] = mounts[0]
    errors = values.copy()
    errors[0, TIME_OFFSET] += flight.scenario.faults.stamp_delay
    for camera, link in enumerate(model.links(values[:, LINK])):
        errors[camera, ROTATION] = rotation_log(link[:3, :3] @ true_links[camera, :3, :3].T)
        errors[camera, POSITION] = link[:3, 3] - true_links[camera, :3, 3]
        lenses = flight.rig.cameras[camera].lens, flight.scenario.rig.cameras[camera].lens
        errors[camera, INTRINSICS] += (lenses[0].parameters - lenses[1].parameters)[:4]
    return errors


def calibration_nees(flight: Flight, result: Result) -> float:
    """Per degree of freedom, of the last estimate."""
    errors = calibration_errors(flight, result)
    states = np.ones(errors.shape, bool)
    states[:, DISTORTION] = False
    covariance = result.calibration.final.covariance[np.ix_(states.ravel(), states.ravel())]
    return float(np.mean(errors[states] * np.linalg.solve(covariance, errors[states])))


def moved(result: Result) -> list[str]:
    """The cameras that the run names."""
    rig = CalibratedRig(SensorModel(result.calibration.rig), result.calibration.steady)
    return [change.camera for change in camera_changes(rig) if change.moved]


def turned(rig: Rig, degrees: np.ndarray) -> Rig:
    """With cam1 turned about its own axes."""
    first, second, *others = rig.cameras
    T = second.T_body_cam @ pose(rotation_exp(np.radians(degrees)))
    return replace(rig, cameras=(first, replace(second, T_body_cam=T), *others))


def _figures(flight: Flight, result: Result) -> list[float]:
    errors = evaluate(flight.truth, result.online)
    states = calibration_errors(flight, result)
    turns = np.degrees(np.linalg.norm(states[:, ROTATION], axis=1))
    return [
        100 * errors.rmse,
        100 * wrongly_tracking(result, errors),
        pose_nees(flight, result),
        calibration_nees(flight, result),
        turns[[1, 3]].max(),
        turns[2],
        turns[0],
        1e3 * abs(states[0, TIME_OFFSET]),
        len(result.warnings),
    ]


@app.command()
def rendered(
    seeds: int = 20,
    first_seed: int = 0,
    only: Annotated[str, typer.Option(help="A part of a name.")] = "",
) -> None:
    """The mean over the seeds, and the worst one in brackets."""
    figures: dict[str, list[list[float]]] = {name: [] for name in CASES if only in name}
    named = {name: set[str]() for name in figures}
    for seed in range(first_seed, first_seed + seeds):
        for name, runs in figures.items():
            flight, result = fly(CASES[name], seed)
            runs.append(_figures(flight, result))
            named[name].add("".join(camera[-1] for camera in moved(result)) or "none")
    header = ["RMSE (cm)", "Wrongly tracking (%)", "Pose NEES", "Calibration NEES"]
    header += ["In a pair (deg)", "Between pairs", "To the IMU", "Offset (ms)", "Warnings"]
    print_table(
        ["Case", *header, "Named"],
        (
            [
                name,
                *(f"{np.mean(c):.3g} ({max(c):.3g})" for c in zip(*runs, strict=True)),
                " ".join(sorted(named[name])),
            ]
            for name, runs in figures.items()
        ),
    )


def _real_rows() -> Iterator[list[object]]:
    for name in RECORDINGS:
        recording = open_recording(SHARED / "data" / name, imu=False, gnss=False)
        truth = read_trajectory(SHARED / "data" / name / "truth.tum")
        measurements = list(recording)
        held = run(recording.rig, measurements, calibration={"enabled": False})[1]
        turns = np.vstack([np.zeros(3), 0.3 * np.eye(3), -0.3 * np.eye(3)])
        results = [run(turned(recording.rig, turn), measurements)[1] for turn in turns]
        errors = [evaluate(truth, result.online) for result in results]
        wrong = [
            wrongly_tracking(*both, by_length=True) for both in zip(results, errors, strict=True)
        ]
        yield [
            name,
            f"{evaluate(truth, held.online).rmse:.4f}",
            f"{errors[0].rmse:.4f}",
            len(results[0].warnings),
            f"{max(each.rmse for each in errors[1:]):.4f}",
            sum(moved(result) == ["cam1"] for result in results[1:]),
            f"{100 * max(wrong):.1f}",
        ]


@app.command()
def real() -> None:
    """Each recording as it is, and with cam1 turned by 0.3 degrees about each axis, either way."""
    header = ["File held (m)", "Untouched (m)", "Warnings", "Worst turn (m)", "cam1 named, of 6"]
    print_table(["Recording", *header, "Wrongly tracking (%)"], _real_rows())


if __name__ == "__main__":
    app()
