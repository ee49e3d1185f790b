"""Rigs without a trigger, with rolling shutters, or without overlap. No GNSS and no loops."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

from benchmarks.common import print_table, run
from benchmarks.self_calibration import wrongly_tracking
from mcvo.evaluation import evaluate
from mcvo.geometry.trajectory import Trajectory
from mcvo.result import Result, State
from mcvo.simulation import Flight, Scenario, reference_rig
from mcvo.simulation.rigs import ring_rig

CASES: dict[str, dict[str, object]] = {
    "The rear pair exposes 43 ms later": {"phases": (0, 0, 0.043, 0.043)},
    "Each camera on a phase of its own": {"phases": (0, 0.031, 0.058, 0.077)},
    "The same, without an IMU": {"phases": (0, 0.031, 0.058, 0.077), "imu": None},
    "Each camera at a rate of its own, 9.7 to 15 Hz": {"rates": (10, 10.2, 15, 9.7)},
    "25 ms of readout, not in the file": {"readout": 0.025},
    "Four fisheyes at 90 degrees": {"rig": ring_rig(4)},
    "Two fisheyes back to back": {"rig": ring_rig(2)},
    "The same two, without an IMU": {"rig": replace(ring_rig(2), imu=None), "imu": None},
    "One fisheye": {"rig": replace(reference_rig(), cameras=reference_rig().cameras[:1])},
}


def located(result: Result) -> Result:
    """Return the result without the online poses from before the start."""
    kept = np.array([state is not State.STARTING for state in result.states])
    online = Trajectory(result.online.t_ns[kept], result.online.poses[kept])
    return replace(result, online=online, states=tuple(np.array(result.states)[kept]))


def figures(flight: Flight, result: Result) -> list[float]:
    """Return the online RMSE in cm, and the percentages with a pose and wrongly `tracking`."""
    started = located(result)
    truth = Trajectory(started.online.t_ns, flight.poses_at(started.online.t_ns))
    errors = evaluate(truth, started.online)
    share = len(started.online) / len(result.online)
    return [100 * errors.rmse, 100 * share, 100 * wrongly_tracking(started, errors)]


def _fly(job: tuple[str, int]) -> list[float]:
    name, seed = job
    flight = Flight(
        Scenario(duration=25, speed=2.12, seed=seed, world_seed=seed).but(**CASES[name])
    )
    _, result = run(flight.rig, flight, loops={"enabled": False})
    return figures(flight, result)


def main(seeds: int = 2, only: Annotated[str, typer.Option(help="A part of a name.")] = "") -> None:
    """Print each seed's figures for a 25 s, 53 m flight."""
    names = [name for name in CASES if only in name]
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(_fly, [(name, seed) for name in names for seed in range(seeds)]))
    table = np.reshape(found, (len(names), seeds, -1)).swapaxes(1, 2)
    print_table(
        ["Rig", "Online RMSE (cm)", "With a pose (%)", "Wrongly tracking (%)"],
        (
            [name, *(", ".join(f"{value:.3g}" for value in column) for column in columns)]
            for name, columns in zip(names, table, strict=True)
        ),
    )


if __name__ == "__main__":
    typer.run(main)
