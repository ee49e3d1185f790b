"""The cost of `mcvo run` by stage, beside that of an earlier release.

Both run the same rendered bags of four fisheyes, an IMU and RTK poses, with their default settings.
They take turns, so that a drift of the machine's speed affects both alike.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from benchmarks.common import Process, call, fill_caches, hardware, print_table

Figures = dict[str, float]
FLIGHTS = {
    "minute": ("--duration", 60),
    "hover": ("--duration", 20, "--path", "hover"),
    "second": ("--duration", 1),
}
"""The options of `mcvo simulate` for each bag."""


def _run(python: Path, bag: Path, **environment: object) -> tuple[Process, dict]:
    """Run mcvo in the bag's folder, so that no checkout is imported, and read its summary."""
    out = bag.parent / "out"
    options = ("--out", out, "--force", "--truth", bag / "truth.tum")
    process = call(python, "-m", "mcvo", "run", bag, *options, folder=bag.parent, **environment)
    return process, json.loads((out / "summary.json").read_text())


def _minute(python: Path, folder: Path) -> Figures:
    process, summary = _run(python, folder / "minute")
    stages = summary["cpu_ms_by_stage"]
    estimator_s = summary["cpu_ms_per_frame_set"] * summary["frame_sets"] / 1e3
    return {
        **{f"{stage.capitalize()}, per frame set (ms)": ms for stage, ms in stages.items()},
        "The estimator, per frame set (ms)": summary["cpu_ms_per_frame_set"],
        "Outside the estimator (s)": process.cpu_ms / 1e3 - estimator_s,
        "The whole process (s)": process.cpu_ms / 1e3,
        "Its wall time (s)": process.wall_s,
        "Peak memory (MB)": process.peak_mb,
        "Online RMSE, not aligned (mm)": 1e3 * summary["rmse_m"]["online, not aligned"],
    }


def _hover(python: Path, folder: Path) -> Figures:
    summary = _run(python, folder / "hover")[1]
    return {"The estimator in a hover, per frame set (ms)": summary["cpu_ms_per_frame_set"]}


def _first_run(python: Path, folder: Path) -> Figures:
    with TemporaryDirectory() as empty_cache:
        process = _run(python, folder / "second", NUMBA_CACHE_DIR=empty_cache)[0]
    return {"A first run, which compiles: wall time (s)": process.wall_s}


def _in_turns(
    measure: Callable[[Path, Path], Figures], pythons: list[Path], folder: Path, runs: int
) -> list[list[str]]:
    """Return a row for each figure: each system's median, and the median ratio within a turn."""
    turns = [[measure(python, folder) for python in pythons] for _ in range(runs)]
    rows = []
    for name in turns[0][0]:
        values = [[figures[name] for figures in turn] for turn in turns]
        row = [name, *(f"{median(column):.3g}" for column in zip(*values, strict=True))]
        if len(pythons) == 2:
            ratios = [today / baseline for baseline, today in values]
            row.append(f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
        rows.append(row)
    return rows


def main(
    baseline: Annotated[Path | None, typer.Option(help="A Python with the earlier mcvo.")] = None,
    runs: Annotated[int, typer.Option(min=1, help="Of each system on the minute.")] = 5,
) -> None:
    """Print today's costs, and their ratio to a baseline's if one is given."""
    pythons = [Path(sys.executable)]
    header = ["CPU time, unless named otherwise", "Today"]
    if baseline:
        pythons.insert(0, baseline.absolute())
        header = [header[0], "Baseline", "Today", "Ratio (range)"]
    fill_caches()
    print(hardware())
    with TemporaryDirectory() as name:
        folder = Path(name)
        for flight, options in FLIGHTS.items():
            call(pythons[-1], "-m", "mcvo", "simulate", folder / flight, "--gnss=pose", *options)
        for python in pythons:
            _run(python, folder / "second")  # It fills the cache of kernels.
        rows = _in_turns(_minute, pythons, folder, runs)
        rows += _in_turns(_hover, pythons, folder, min(runs, 3))
        rows += _in_turns(_first_run, pythons, folder, min(runs, 3))
    print_table(header, rows)


if __name__ == "__main__":
    typer.run(main)
