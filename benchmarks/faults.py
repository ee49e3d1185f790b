"""Rendered 20 s flights of the reference rig, each with a fault. No GNSS and no loop closure."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import typer

from benchmarks.common import print_table, run
from mcvo.evaluation import evaluate
from mcvo.measurements import Frame
from mcvo.messages import Estimate
from mcvo.result import Result, State
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Faults, Imu, Outage


@dataclass(frozen=True)
class Case:
    """A flight with a fault, and the bound on its online RMSE in metres, if it has one."""

    scene: dict[str, object]
    """The options that need a rendering of their own."""
    faults: Faults
    imu: bool
    bound_m: float | None


def _blind(start: float, duration: float | None, *cameras: int) -> Faults:
    return Faults(blind=(Outage(start=start, duration=duration, cameras=cameras or None),))


CASES = {
    "no fault": Case({}, Faults(), imu=False, bound_m=0.05),
    "front pair blind for 10 s": Case({}, _blind(5, 10, 0, 1), imu=False, bound_m=0.05),
    "one camera left for 10 s": Case({}, _blind(5, 10, 1, 2, 3), imu=False, bound_m=0.05),
    "three cameras dead from 5 s on": Case(
        {}, Faults(dead=(Outage(start=5, cameras=(0, 1, 2)),)), imu=False, bound_m=None
    ),
    "exposure steps of 2x": Case({}, Faults(exposure_step=2), imu=False, bound_m=0.05),
    "10 % of images dropped": Case({}, Faults(dropped=0.1), imu=False, bound_m=0.08),
    "legs and propellers in view": Case({}, Faults(airframe=True), imu=False, bound_m=0.05),
    "all blind for 1 s, IMU": Case({}, _blind(10, 1), imu=True, bound_m=0.1),
    "all blind for 1 s": Case({}, _blind(10, 1), imu=False, bound_m=None),
    "180 degrees/s of yaw": Case({"yaw_rate_deg": 180}, Faults(), imu=False, bound_m=0.08),
    "180 degrees/s, 10 % dropped": Case(
        {"yaw_rate_deg": 180}, Faults(dropped=0.1), imu=False, bound_m=0.08
    ),
    "moving object": Case({"moving_object": Outage()}, Faults(), imu=False, bound_m=0.08),
    "hovering": Case({"path": "hover"}, Faults(), imu=False, bound_m=0.01),
    "40 m above ground, IMU": Case({"height": 40}, Faults(), imu=True, bound_m=0.5),
    "40 m above ground": Case({"height": 40}, Faults(), imu=False, bound_m=None),
}


@lru_cache(maxsize=1)
def _frames(options: tuple[tuple[str, object], ...]) -> list[Frame]:
    return list(Flight(Scenario().but(**dict(options))).frames())


def fly(case: Case, seed: int) -> tuple[Flight, list[Estimate], Result]:
    """Run one case. Successive cases of one scene share its rendering."""
    options = {"duration": 20, "seed": seed, "world_seed": seed, **case.scene}
    flight = Flight(Scenario(faults=case.faults, imu=Imu() if case.imu else None).but(**options))
    measurements = flight.replay(_frames(tuple(options.items())))
    estimates, result = run(flight.rig, measurements, loops={"enabled": False})
    return flight, estimates, result


def _row(name: str, case: Case, seed: int) -> list[object]:
    flight, _, result = fly(case, seed)
    errors = evaluate(flight.truth, result.online)
    return [
        name,
        f"{100 * errors.rmse:.1f}",
        f"{100 * errors.max:.1f}",
        f"{100 * case.bound_m:.0f}" if case.bound_m else "",
        result.states.count(State.DEGRADED),
        result.states.count(State.LOST),
        len(result.keyframes),
    ]


def main(seed: int = 0, only: Annotated[str, typer.Option(help="A part of a name.")] = "") -> None:
    """Print the errors of the online poses after SE(3) alignment."""
    print_table(
        [
            "Fault",
            "RMSE (cm)",
            "Worst (cm)",
            "Bound (cm)",
            "Degraded sets",
            "Lost sets",
            "Keyframes",
        ],
        (_row(name, case, seed) for name, case in CASES.items() if only in name),
    )


if __name__ == "__main__":
    typer.run(main)
