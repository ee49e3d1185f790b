"""Loop closure and saved maps on rendered images alone, and on real pairs a second apart.

Name some of the cases to run only those. Exits with 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import SHARED, differences, hardware, print_table, run
from mcvo.core.arrays import Floats
from mcvo.evaluation import evaluate
from mcvo.formats.maps import read_map, write_map
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import angle, inverse
from mcvo.geometry.trajectory import Trajectory
from mcvo.pipeline import Pipeline
from mcvo.result import Result
from mcvo.simulation import Faults, Flight, Outage, Scenario

Figure = tuple[str, float, float, float]
"""A name, the value, and its lower and upper bounds."""
ANY = np.inf
"""The upper bound of a figure that has none."""
WRONG_M = 0.5
"""A loop with a larger error, in metres, counts as wrong. True ones are off by centimetres."""


def fly(**options: object) -> tuple[Flight, Result]:
    flight = Flight(Scenario(imu=None, **options))
    return flight, run(flight.rig, flight)[1]


def across_loops(flight: Flight, result: Result) -> tuple[Floats, Floats]:
    """Return each loop's true `T_old_new`, and the estimate's position error in metres."""
    true = np.array([flight.pose_at(t_ns) for t_ns in result.keyframes.t_ns])
    old, new = np.array(result.loops, int).reshape(-1, 2).T
    motions = inverse(true[old]) @ true[new]
    poses = result.keyframes.poses
    errors = differences(motions, inverse(poses[old]) @ poses[new]).reshape(-1, 6)
    return motions, np.linalg.norm(errors[:, 3:], axis=1)


def common_figures(flight: Flight, result: Result, max_rmse_cm: float) -> Iterator[Figure]:
    yield "loops", len(result.loops), 1, ANY
    yield "keyframe RMSE, cm", 100 * evaluate(flight.truth, result.keyframes).rmse, 0, max_rmse_cm


def indoor() -> Iterator[Figure]:
    yield from common_figures(*fly(path="indoor-loops"), 1)


def lap() -> Iterator[Figure]:
    """Fly a lap, then a second in its map: half as bright, 0.8 m aside, starting elsewhere."""
    flight, result = fly()
    yield from common_figures(flight, result, 2)
    yield "largest error across a loop, cm", 100 * across_loops(flight, result)[1].max(), 0, 2
    second = Flight(flight.scenario.but(seed=5, exposure=0.5, offset=(0.5, -0.5, 0.4)))
    with TemporaryDirectory() as folder:
        write_map(Path(folder, "map.npz"), result.map)
        pipeline = Pipeline(second.rig, saved=read_map(Path(folder)))
    for measurement in second:
        if measurement.t_ns >= second.truth.t_ns[107]:
            pipeline.add(measurement)
    found = pipeline.finish()
    online = found.online
    T_truth_map = flight.truth.poses[0] @ inverse(result.smoothed.poses[0])
    true = np.array([second.pose_at(t_ns) for t_ns in online.t_ns])
    errors = differences(true, T_truth_map @ online.poses)[online.t_ns >= found.localized_ns, 3:]
    yield "second flight: localized after, s", (found.localized_ns - online.t_ns[0]) / 1e9, 0, 1
    yield "second flight: largest error, cm", 100 * np.linalg.norm(errors, axis=1).max(), 0, 5


def out_and_back() -> Iterator[Figure]:
    flight, result = fly(path="out-and-back")
    yield from common_figures(flight, result, ANY)
    angles_deg = np.degrees([angle(T) for T in across_loops(flight, result)[0]])
    yield "loops that face the other way", np.sum(angles_deg > 160), 1, ANY


def twins(**options: object) -> Iterator[Figure]:
    """Fly past two identical buildings 28 m apart, which a wrong loop would pull together."""
    flight, result = fly(scene="twins", **options)
    yield from common_figures(flight, result, ANY)
    yield "wrong loops", np.sum(across_loops(flight, result)[1] > WRONG_M), 0, 0


def twins_after_a_loss() -> Iterator[Figure]:
    yield from twins(laps=1.3, faults=Faults(blind=(Outage(start=12, duration=3),)))


def real() -> Iterator[Figure]:
    folder = SHARED / "data/euroc-v101-sparse"
    recording = open_recording(folder)
    truth = read_trajectory(folder / "truth.tum")
    result = run(recording.rig, recording)[1]
    path = result.smoothed
    joined = result.joined[np.searchsorted(result.keyframes.t_ns, path.t_ns, "right") - 1]
    yield "pairs in one map", joined.sum(), 80, ANY
    in_one = Trajectory(path.t_ns[joined], path.poses[joined])
    yield "their RMSE, cm", 100 * evaluate(truth, in_one).rmse, 0, 15
    yield "RMSE of all 100, cm", 100 * evaluate(truth, path).rmse, 0, ANY


def main() -> int:
    cases = {f.__name__: f for f in (indoor, lap, out_and_back, twins, twins_after_a_loss, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    names = parser.parse_args().cases or list(cases)
    unknown = set(names) - cases.keys()
    if unknown:
        parser.error(f"no such case: {', '.join(unknown)}")
    rows = [
        (name, figure, f"{value:.3g}", f"{lower:g} to {upper:g}", lower <= value <= upper)
        for name in names
        for figure, value, lower, upper in cases[name]()
    ]
    print(hardware())
    print_table(("Case", "Figure", "Measured", "Target", "Met"), rows)
    return int(not all(met for *_, met in rows))


if __name__ == "__main__":
    sys.exit(main())
