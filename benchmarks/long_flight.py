"""Time per keyframe and memory over a 50 minute flight of simulated tracks, with loops on.

Round and round one lap, a loop closes all the time. With --new-ground nothing is ever seen again,
so the index fills to its limit. Exits with 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import hardware, print_table
from mcvo.config import Config
from mcvo.evaluation import evaluate
from mcvo.formats.run_folder import RunFolder
from mcvo.pipeline import Pipeline
from mcvo.result import Result
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.tracks import SimulatedTracks

MAX_RATIO = 1.3
"""The limit on the time per keyframe in the last tenth over the first: it must not grow much."""
MAX_MEGABYTES = 1000
"""The limit on the peak resident memory in MB, saving included."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=50.0)
    parser.add_argument("--new-ground", action="store_true")
    options = parser.parse_args()
    flight = Flight(Scenario(duration=60 * options.minutes, imu=None))
    scenery = "ever new" if options.new_ground else "lasting"
    pipeline = Pipeline(flight.rig)
    for measurement in SimulatedTracks(flight, points_per_camera=200, scenery=scenery):
        pipeline.add(measurement)
    in_flight = peak_megabytes()
    start = time.process_time()
    result = pipeline.finish()
    with TemporaryDirectory() as folder:
        RunFolder(Path(folder), Config()).write(result)

    print(hardware())
    ratio = print_times(result)
    print(f"Last tenth over first: {ratio:.2f} (at most {MAX_RATIO})")
    print(f"Peak memory: {in_flight:.0f} MB in flight, {peak_megabytes():.0f} MB with saving")
    print(f"Smoothing and saving: {time.process_time() - start:.0f} s")
    print(f"{len(result.loops)} loops, {len(result.map.counts)} places")
    print(f"Online RMSE: {evaluate(flight.truth, result.online).rmse:.4f} m")
    return int(ratio > MAX_RATIO or peak_megabytes() > MAX_MEGABYTES)


def print_times(result: Result) -> float:
    """Print the backend's CPU time per keyframe. Return the last tenth's median over the first's.

    Resection does the same work throughout, so its column shows how steady the machine was.
    """
    is_keyframe = np.isin(result.online.t_ns, result.keyframes.t_ns)
    rows = []
    for tenth, sets in enumerate(np.array_split(np.arange(len(is_keyframe)), 10), 1):
        ms = result.cpu_ms["backend"][sets[is_keyframe[sets]]]
        times = [*np.percentile(ms, [50, 99, 100]), np.median(result.cpu_ms["resection"][sets])]
        rows.append((tenth, len(ms), *np.round(times, 2)))
    print_table(("Tenth", "Keyframes", "Median ms", "99 % ms", "Longest ms", "Resection ms"), rows)
    return float(rows[-1][2] / rows[0][2])


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    sys.exit(main())
