"""Measure the IMU's effect: on rendered flights with faults, and on real recordings."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
import typer

from benchmarks.common import SHARED, differences, print_table, run
from benchmarks.contract import Odometry
from mcvo.evaluation import Evaluation, evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import pose
from mcvo.measurements import Frame
from mcvo.messages import Estimate
from mcvo.result import Result
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.models import Pinhole
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Faults, Gnss, Imu, Lorry, Outage

_LENS = Pinhole(385.0, 385.0, 320.4, 238.7)
PAIR = Rig(
    tuple(Camera(f"cam{c}", _LENS, 640, 480, pose(None, (0.05 * c, 0, 0))) for c in (0, 1)),
    ImuModel(),
)
"""A stereo pair with an IMU, like a RealSense."""
_ROOM = {"rig": PAIR, "path": "indoor-loops", "duration": 12, "rate": 15}
CASES: dict[str, dict[str, object]] = {
    "All cameras blind for 6 s, in a turn": {
        "faults": Faults(blind=(Outage(start=8, duration=6),))
    },
    "No images for 5 s": {"faults": Faults(dead=(Outage(start=8, duration=5),))},
    "The IMU starts 0.7 s late": {"imu": Imu(outages=(Outage(duration=0.7),))},
    "10 m/s, 200 degrees/s, 8 ms of blur": {
        "speed": 10,
        "yaw_rate_deg": 200,
        "exposure_time": 0.008,
        "duration": 10,
    },
    "A pair, with a projector's dots": {**_ROOM, "faults": Faults(projector=0.7)},
    "A pair, a lorry fills its view for 2 s": {
        **_ROOM,
        "lorry": Lorry(start=5, duration=2, distance=1.5),
    },
}
RECEIVERS = {
    "RTK fixes": Gnss(kind="fix"),
    "RTK fixes, stamped 150 ms late": Gnss(kind="fix", stamp_delay=0.15),
    "RTK poses, stamped 150 ms late": Gnss(stamp_delay=0.15),
    "Plain fixes that wander by 1.2 m": Gnss(kind="fix", status=0, noise=(0.1, 0.1, 0.2), bias=1.2),
}
_IMUS = {"euroc-mh01": "mh01", "euroc-v101-sparse": "v101-sparse"}


def on_euroc(
    shared: Path, name: str, black: Outage | None = None
) -> tuple[Evaluation, Result, list[Estimate]]:
    """Run a EuRoC recording with its IMU, and with black images during `black`."""
    folder = shared / "data" / name
    with TemporaryDirectory() as scratch:
        linked = Path(scratch, "mav0")
        linked.mkdir()
        for sensor in (
            *folder.glob("mav0/cam*"),
            shared / "data/euroc-imus" / _IMUS[name] / "imu0",
        ):
            (linked / sensor.name).symlink_to(sensor.resolve())
        recording = open_recording(Path(scratch))
        measurements = list(recording)
    first_ns = next(
        measurement.t_ns for measurement in measurements if isinstance(measurement, Frame)
    )
    for i, measurement in enumerate(measurements):
        if (
            black
            and isinstance(measurement, Frame)
            and black.covers((measurement.t_ns - first_ns) / 1e9)
        ):
            measurements[i] = replace(measurement, image=0 * measurement.image)
    estimates, result = run(recording.rig, measurements)
    return evaluate(read_trajectory(folder / "truth.tum"), result.online), result, estimates


def _flight(seed: int, **options: object) -> Flight:
    return Flight(Scenario(duration=20, seed=seed, world_seed=seed).but(**options))


def _rendered(job: tuple[str, int]) -> list[float]:
    """Run one case with one seed, and return its row of figures."""
    name, seed = job
    flight = _flight(seed, **CASES[name])
    estimates, result = run(flight.rig, flight)
    odometry = Odometry.of(flight, estimates)
    late = odometry.seconds >= 2
    return [
        100 * evaluate(flight.truth, result.online).rmse,
        odometry.tilt_errors_deg[late].max(),
        np.degrees(np.linalg.norm(odometry.errors[late, :3], axis=1).max()),
        np.linalg.norm(odometry.errors[:, 3:], axis=1).max(),
        np.linalg.norm(odometry.sigmas()[:, 3:], axis=1).max(),
        len(odometry.breaches()),
    ]


def _georeferenced(seed: int) -> list[list[float]]:
    """Run one seed's flight with each receiver, and return a row of figures for each."""
    frames = list(_flight(seed).frames())
    rows = []
    for gnss in RECEIVERS.values():
        flight = _flight(seed, gnss=gnss)
        result = run(flight.rig, flight.replay(frames), gnss={"origin": gnss.origin})[1]
        is_georeferenced = result.online.t_ns >= result.georeferenced_ns
        online = differences(flight.truth.poses, result.online.poses)[is_georeferenced, 3:]
        smoothed = result.smoothed.positions - flight.truth.positions
        sigmas = np.sqrt(result.online_covariances[is_georeferenced].diagonal(0, 1, 2)[:, 3:])
        errors = (100 * np.sqrt(3 * np.mean(e**2)) for e in (online, online[-100:], smoothed))
        rows.append([*errors, np.quantile(np.abs(online) / sigmas, 0.99)])
    return rows


def _cells(rows: object) -> list[str]:
    """Format each column's mean, and its worst value in brackets."""
    values = np.array(rows)
    return [
        f"{mean:.2g} ({worst:.2g})" if worst < 100 else f"{mean:.0f} ({worst:.0f})"
        for mean, worst in zip(values.mean(axis=0), values.max(axis=0), strict=True)
    ]


app = typer.Typer(add_completion=False, help=__doc__)


@app.command()
def rendered(
    seeds: int = 6, only: Annotated[str, typer.Option(help="A part of a name.")] = ""
) -> None:
    """Print the mean and the worst errors of rendered flights over some seeds."""
    header = [
        "Case",
        "Online RMSE (cm)",
        "Tilt (deg)",
        "Attitude (deg)",
        "Position (m)",
        "Its sigma (m)",
        "Clauses broken",
    ]
    with ProcessPoolExecutor(2) as pool:
        print_table(
            header,
            (
                [name, *_cells(list(pool.map(_rendered, [(name, seed) for seed in range(seeds)])))]
                for name in CASES
                if only in name
            ),
        )


@app.command()
def gnss(seeds: int = 6) -> None:
    """Print the errors with realistic GNSS receivers, without alignment to the truth."""
    with ProcessPoolExecutor(2) as pool:
        flights = np.array(list(pool.map(_georeferenced, range(seeds))))
    print_table(
        [
            "Receiver",
            "Online RMSE (cm)",
            "Of the last 10 s",
            "Smoothed",
            "99 % of errors within (sigmas)",
        ],
        ([name, *_cells(flights[:, i])] for i, name in enumerate(RECEIVERS)),
    )


@app.command()
def real() -> None:
    """Print the errors on EuRoC with its IMU, with and without blackouts."""
    blackouts = [Outage(start=start, duration=4) for start in (1, 1.5, 2, 2.5, 3)]
    cases = [("euroc-mh01", black) for black in (None, *blackouts)] + [("euroc-v101-sparse", None)]
    rows = []
    for name, black in cases:
        errors, result, _ = on_euroc(SHARED, name, black)
        smoothed = evaluate(errors.truth, result.smoothed).rmse
        title = f"{name}, black from {black.start:g} s for 4 s" if black else name
        rows.append(
            [title, *(f"{100 * metres:.1f}" for metres in (errors.rmse, errors.max, smoothed))]
        )
    print_table(["Recording", "Online RMSE (cm)", "Worst", "Smoothed RMSE"], rows)


if __name__ == "__main__":
    app()
