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
LATE_STAMPS = Faults(stamp_delay=0.025)
VIBRATING_IMU = Imu(vibration=1.0)


def knocks(time: float) -> tuple[Knock, ...]:
    """Return knocks at `time` that rotate cam1 by 1 degree and the rear pair by 2."""
    return (
        Knock(time=time, camera=1, rotation_deg=(0.577, 0.577, 0.577)),
        Knock(time=time, camera=2, rotation_deg=(1.2, -1.4, 0.775), whole_boom=True),
    )


@dataclass(frozen=True)
class Case:
    """The options of one scenario."""

    scene: dict[str, object] = field(default_factory=dict)
    """The options that need a rendering of their own."""
    others: dict[str, object] = field(default_factory=dict)
    """The options that leave the images as they are."""


CASES = {
    "exact": Case(),
    "stale": Case({}, {"stale": StaleFile()}),
    "stale, no IMU": Case({}, {"stale": StaleFile(), "imu": None}),
    "stale by 1.5 degrees": Case({}, {"stale": StaleFile(rotation_deg=1.5)}),
    "late stamps": Case({}, {"faults": LATE_STAMPS}),
    "rotor vibration": Case({}, {"imu": VIBRATING_IMU}),
    "flexible booms": Case({"booms": Booms()}),
    "knocks": Case({"knocks": knocks(12.0)}),
    "all from take-off": Case(
        {"booms": Booms(), "take_off": 2.0},
        {"stale": StaleFile(), "faults": LATE_STAMPS, "imu": VIBRATING_IMU},
    ),
}


@lru_cache(maxsize=1)
def _frames(options: tuple[tuple[str, object], ...]) -> list[Frame]:
    return list(Flight(Scenario().but(**dict(options))).frames())


def fly(case: Case, seed: int, duration: float = 25.0) -> tuple[Flight, Result]:
    """Run a case. Each seed has its own town; successive cases of a scene share its rendering."""
    options = {"duration": duration, "speed": 2.12, "seed": seed, "world_seed": seed, **case.scene}
    flight = Flight(Scenario().but(**options, **case.others))
    measurements = flight.replay(_frames(tuple(options.items())))
    return flight, run(flight.rig, measurements, loops={"enabled": False})[1]


def wrongly_tracking(result: Result, errors: Evaluation, by_length: bool = False) -> float:
    """Return the share of poses that are `tracking` with the last second off by 10 % and 5 cm.

    `by_length` compares the distances alone, for a truth without attitudes.
    """
    t_ns = errors.truth.t_ns
    before = np.searchsorted(t_ns, t_ns - 1_000_001_000)

    def displacements(poses: np.ndarray) -> np.ndarray:
        return (inverse(poses[before]) @ poses)[:, :3, 3]

    true = displacements(errors.truth.poses)
    estimated = displacements(errors.estimate.poses)
    lengths = np.linalg.norm(true, axis=1)
    errors_m = np.linalg.norm(estimated - true, axis=1)
    if by_length:
        errors_m = np.abs(np.linalg.norm(estimated, axis=1) - lengths)
    is_wrong = errors_m > np.maximum(0.1 * lengths, 0.05)
    states = np.array(result.states)[np.searchsorted(result.online.t_ns, errors.estimate.t_ns)]
    return float(np.mean((states == State.TRACKING) & is_wrong))


def pose_nees(flight: Flight, result: Result) -> float:
    """Return the online poses' NEES per degree of freedom, after the first second.

    The first pose aligns what is unobservable: position and yaw with an IMU, otherwise all six.
    """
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
    """Return the errors (C, PARAMETERS) of the last estimate, against the mounts of that time."""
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
        file_lens = flight.rig.cameras[camera].lens
        true_lens = flight.scenario.rig.cameras[camera].lens
        errors[camera, INTRINSICS] += (file_lens.parameters - true_lens.parameters)[:4]
    return errors


def calibration_nees(flight: Flight, result: Result) -> float:
    """Return the last calibration estimate's NEES per degree of freedom."""
    errors = calibration_errors(flight, result)
    states = np.ones(errors.shape, bool)
    states[:, DISTORTION] = False
    covariance = result.calibration.final.covariance[np.ix_(states.ravel(), states.ravel())]
    return float(np.mean(errors[states] * np.linalg.solve(covariance, errors[states])))


def moved(result: Result) -> list[str]:
    """Return the names of the cameras that the run reports as moved."""
    rig = CalibratedRig(SensorModel(result.calibration.rig), result.calibration.steady)
    return [change.camera for change in camera_changes(rig) if change.moved]


def turned(rig: Rig, degrees: np.ndarray) -> Rig:
    """Return the rig with cam1 rotated by a rotation vector in `degrees`, about its own axes."""
    first, second, *others = rig.cameras
    T = second.T_body_cam @ pose(rotation_exp(np.radians(degrees)))
    return replace(rig, cameras=(first, replace(second, T_body_cam=T), *others))


def _figures(flight: Flight, result: Result) -> list[float]:
    """Return one run's figures, in the order of the columns of `rendered`."""
    errors = evaluate(flight.truth, result.online)
    states = calibration_errors(flight, result)
    rotations_deg = np.degrees(np.linalg.norm(states[:, ROTATION], axis=1))
    return [
        100 * errors.rmse,
        100 * wrongly_tracking(result, errors),
        pose_nees(flight, result),
        calibration_nees(flight, result),
        rotations_deg[[1, 3]].max(),
        rotations_deg[2],
        rotations_deg[0],
        1e3 * abs(states[0, TIME_OFFSET]),
        len(result.warnings),
    ]


@app.command()
def rendered(
    seeds: int = 20,
    first_seed: int = 0,
    only: Annotated[str, typer.Option(help="A part of a name.")] = "",
) -> None:
    """Run the rendered flights. Print the mean over the seeds, and the worst in brackets."""
    figures: dict[str, list[list[float]]] = {name: [] for name in CASES if only in name}
    named = {name: set[str]() for name in figures}
    for seed in range(first_seed, first_seed + seeds):
        for name, runs in figures.items():
            flight, result = fly(CASES[name], seed)
            runs.append(_figures(flight, result))
            named[name].add("".join(camera[-1] for camera in moved(result)) or "none")
    header = ["RMSE (cm)", "Wrongly tracking (%)", "Pose NEES", "Calibration NEES"]
    header += ["In a pair (deg)", "Between pairs", "To the IMU", "Offset (ms)", "Warnings"]
    rows = []
    for name, runs in figures.items():
        cells = [f"{np.mean(column):.3g} ({max(column):.3g})" for column in zip(*runs, strict=True)]
        rows.append([name, *cells, " ".join(sorted(named[name]))])
    print_table(["Case", *header, "Named"], rows)


def _real_rows() -> Iterator[list[object]]:
    for name in RECORDINGS:
        recording = open_recording(SHARED / "data" / name, imu=False, gnss=False)
        truth = read_trajectory(SHARED / "data" / name / "truth.tum")
        measurements = list(recording)
        held = run(recording.rig, measurements, calibration={"enabled": False})[1]
        rotations_deg = np.vstack([np.zeros(3), 0.3 * np.eye(3), -0.3 * np.eye(3)])
        results = [
            run(turned(recording.rig, degrees), measurements)[1] for degrees in rotations_deg
        ]
        errors = [evaluate(truth, result.online) for result in results]
        wrong = [
            wrongly_tracking(result, evaluation, by_length=True)
            for result, evaluation in zip(results, errors, strict=True)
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
    """Run each recording as it is, and with cam1 rotated by +-0.3 degrees about each axis."""
    header = [
        "File held (m)",
        "Untouched (m)",
        "Warnings",
        "Worst rotation (m)",
        "cam1 named, of 6",
    ]
    print_table(["Recording", *header, "Wrongly tracking (%)"], _real_rows())


if __name__ == "__main__":
    app()
