"""CPU time against the number of cameras, and the time from the start to the first pose."""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import typer

from benchmarks.common import fill_caches, hardware, print_table, run
from mcvo.formats.recordings.writers import write_euroc
from mcvo.simulation import Flight, Scenario, reference_rig

FIRST_POSE = """
import sys
from pathlib import Path
from mcvo.formats.recordings import open_recording
from mcvo.pipeline import Pipeline
recording = open_recording(Path(sys.argv[1]))
pipeline = Pipeline(recording.rig)
print(next(filter(None, map(pipeline.add, recording)))[0].state)
"""


def _row(cameras: int, seconds: float) -> list[object]:
    flight = Flight(Scenario(duration=seconds, rig=reference_rig(cameras)))
    stages = [ms.mean() for ms in run(flight.rig, list(flight))[1].cpu_ms.values()]
    return [cameras, *(f"{ms:.1f}" for ms in (*stages, sum(stages), sum(stages) / cameras))]


def _first_pose_s() -> float:
    flight = Flight(Scenario(duration=0.2))
    with TemporaryDirectory() as scratch:
        write_euroc(Path(scratch) / "flight", flight.rig, flight)
        start = time.perf_counter()
        command = [sys.executable, "-c", FIRST_POSE, Path(scratch) / "flight"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            state = child.stdout.readline()
            assert b"TRACKING" in state or b"DEGRADED" in state  # Degraded until it is level.
            return time.perf_counter() - start


def main(seconds: float = 6.0) -> None:
    """Measure on the start of the rendered lap, with the IMU and loop closure."""
    fill_caches()
    print(hardware())
    print_table(
        ["Cameras", "Tracking", "Resection", "Backend", "Per set (ms)", "Per image (ms)"],
        (_row(cameras, seconds) for cameras in (2, 4, 6, 8)),
    )
    print(f"The first pose comes {_first_pose_s():.1f} s after the process starts.")


if __name__ == "__main__":
    typer.run(main)
