"""mcvo and ORB-SLAM3 on the same recordings, each in a process of its own.

Accuracy is the RMSE of the frame-by-frame poses after SE(3) alignment. ORB-SLAM3 gets the first
two cameras, so costs are compared per image.
"""

import json
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from benchmarks.common import SHARED, call, fill_caches, hardware, print_table
from mcvo.errors import InputError
from mcvo.evaluation import evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory

REAL = ("kitti-0039", "kitti-05", "euroc-mh01")
TRUTHS = (
    "truth.tum",
    "mav0/state_groundtruth_estimate0/data.csv",
    "mav0/mocap0/data.csv",
    "poses.txt",
)
IMAGES_ONLY = ("--no-imu", "--no-gnss")


@dataclass(frozen=True)
class Outcome:
    """Times are CPU milliseconds per image."""

    rmse: str
    estimator_ms: float
    process_ms: float
    peak_mb: float
    details: tuple[str, ...] = ("", "", "")


def _rmse(recording: Path, estimate: Path) -> str:
    candidates = [
        *(recording / name for name in TRUTHS),
        recording.parents[1] / "poses" / f"{recording.name}.txt",
    ]
    truth = next(filter(Path.exists, candidates), None)
    if truth is None:
        return "no truth"
    return f"{evaluate(read_trajectory(truth), read_trajectory(estimate)).rmse:.4f}"


def _mcvo(recording: Path, out: Path, options: tuple[str, ...]) -> Outcome:
    process = call(
        sys.executable, "-m", "mcvo", "run", recording, "--out", out, "--force", *options
    )
    summary = json.loads((out / "summary.json").read_text())
    images = open_recording(recording).frame_count
    per_image = summary["frame_sets"] / images
    # GNSS places the map only after the first poses, which no alignment could mend.
    poses = out / ("trajectory.tum" if summary["georeferenced"] else "online.tum")
    return Outcome(
        rmse=_rmse(recording, poses) + (" smoothed" if summary["georeferenced"] else ""),
        estimator_ms=summary["cpu_ms_per_frame_set"] * per_image,
        process_ms=process.cpu_ms / images,
        peak_mb=process.peak_mb,
        details=(
            " + ".join(f"{ms * per_image:.1f}" for ms in summary["cpu_ms_by_stage"].values()),
            f"{summary['cpu_ms_to_pose_p95']:.0f}",
            f"{summary['cpu_ms_per_keyframe']:.0f}",
        ),
    )


def _peer(recording: Path, out: Path, python: Path) -> Outcome | None:
    folder = SHARED / "peer"
    try:
        process = call(python, folder / "orbslam3.py", recording, folder / "vocabulary.txt", out)
        words = next(
            line for line in process.output.splitlines() if line.startswith("tracked ")
        ).split()
        images = 2 * int(words[1].split("/")[1])
        return Outcome(
            _rmse(recording, out), float(words[3]) / 2, process.cpu_ms / images, process.peak_mb
        )
    except InputError as error:
        print(f"ORB-SLAM3 is skipped on {recording.name}: {error}")
        return None


def _row(name: str, system: str, outcome: Outcome, peer: Outcome | None) -> list[object]:
    def cost(field: str) -> str:
        ms = getattr(outcome, field)
        return f"{ms:.1f}" + (f" (1/{getattr(peer, field) / ms:.1f})" if peer else "")

    return [
        name,
        system,
        outcome.rmse,
        cost("estimator_ms"),
        cost("process_ms"),
        f"{outcome.peak_mb:.0f}",
        *outcome.details,
    ]


def _recordings(folder: Path | None, scratch: Path) -> list[Path]:
    if folder:
        return sorted(path for path in folder.resolve().iterdir() if path.is_dir())
    lap = scratch / "rendered-lap"
    call(sys.executable, "-m", "mcvo", "simulate", lap, "--format", "euroc", "--gnss", "pose")
    real = [SHARED / "data" / name for name in REAL if (SHARED / "data" / name).exists()]
    if not real:
        print(f"The real recordings are skipped: they are not in {SHARED / 'data'}")
    return [*real, lap]


def _rows(path: Path, scratch: Path, peer_python: Path | None, runs: int) -> list[list[object]]:
    """Run the systems in turns, so that a drift of the machine's speed affects all alike."""
    peers = []
    ours = defaultdict(list)
    for _ in range(runs):
        outcome = _peer(path, scratch / "peer.tum", peer_python) if peer_python else None
        if outcome:
            peers.append(outcome)
        try:
            ours["mcvo, images"].append(_mcvo(path, scratch / "out", IMAGES_ONLY))
            recording = open_recording(path)
            if recording.has_imu or recording.has_gnss:
                ours["mcvo, all sensors"].append(_mcvo(path, scratch / "out", ()))
        except InputError as error:
            print(f"mcvo failed on {path.name}: {error}")
    peer = _median(peers) if peers else None
    rows = [_row(path.name, "ORB-SLAM3", peer, None)] if peer else []
    return rows + [
        _row(path.name, name, _median(each), peer) for name, each in ours.items() if each
    ]


def _median(outcomes: list[Outcome]) -> Outcome:
    return sorted(outcomes, key=lambda outcome: outcome.process_ms)[len(outcomes) // 2]


def main(
    folder: Annotated[Path | None, typer.Argument(help="EuRoC, TUM-VI or KITTI sequences.")] = None,
    peer_python: Annotated[Path, typer.Option(help="One with pyorbslam3.")] = Path(sys.executable),
    runs: Annotated[int, typer.Option(min=1, help="Show the run of median CPU time.")] = 1,
) -> None:
    """Compare the systems, by default on the shared recordings and a rendered lap."""
    has_peer = (SHARED / "peer" / "orbslam3.py").exists()
    rows = []
    if not has_peer:
        print(f"ORB-SLAM3 is skipped: it is not in {SHARED / 'peer'}")
    fill_caches()
    print(hardware())
    with TemporaryDirectory() as name:
        for path in _recordings(folder, Path(name)):
            rows += _rows(path, Path(name), peer_python if has_peer else None, runs)
    print_table(
        [
            "Recording",
            "System",
            "RMSE (m)",
            "Estimator (ms/image)",
            "Process (ms/image)",
            "Peak (MB)",
            "Tracking + resection + backend",
            "Set to pose, 95 % (ms)",
            "Keyframe, median (ms)",
        ],
        rows,
    )


if __name__ == "__main__":
    typer.run(main)
