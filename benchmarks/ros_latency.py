"""Image to odometry through the four nodes: the share of frame sets posed, and their latency.

Higher rates play the same recording faster, so the IMU and the keyframes speed up too.
On a machine with more cores, run it under `taskset -c 0,1`.
"""

import argparse
import os
import sys

import numpy as np

from benchmarks.ros_bench import INPUT_HELP, Stopwatch, figures, graph, load, row
from mcvo.measurements import Frame

MIN_POSED = 99.0
"""The percentage of frame sets that must get a pose for a rate to hold."""
MAX_P95_MS = 60.0
"""The 95th percentile of the latency up to which a rate holds, in milliseconds."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", nargs="?", help=INPUT_HELP)
    parser.add_argument("--hz", type=float, nargs="+", default=[10, 15, 20, 25, 30, 35, 40, 50])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "81")
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f} before the start")

    rig, measurements = load(options.input)
    stamps = [m.t_ns for m in measurements if isinstance(m, Frame) and m.camera == 0]
    recorded_hz = 1e9 / np.median(np.diff(stamps))
    held = []
    for hz in options.hz:
        with graph(rig, *(f"--set={setting}" for setting in options.set)) as node:
            player = Stopwatch(node, rig, hz / recorded_hz)
            player.connect(measurements)
            player.play(measurements)
            latencies_ms = player.latencies_ms()
        print(row(f"{hz:g} Hz", latencies_ms), flush=True)
        posed, _, p95, _ = figures(latencies_ms)
        if posed < MIN_POSED or p95 > MAX_P95_MS:
            break
        held.append(hz)
    print(f"The highest rate that holds: {held[-1]:g} Hz" if held else "No rate holds")
    return 0 if held else 1


if __name__ == "__main__":
    sys.exit(main())
