"""What the benchmarks share: running the estimator, its errors, and a table to print them in."""

import compileall
import os
import platform
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

import mcvo
from mcvo.arrays import Floats
from mcvo.config import Config
from mcvo.geometry.poses import inverse, log
from mcvo.measurements import Measurement
from mcvo.messages import Estimate, TrackedSet
from mcvo.pipeline import Pipeline
from mcvo.result import Result
from mcvo.rig import Rig

SHARED = Path(os.environ.get("MCVO_SHARED", Path(__file__).parents[2] / "shared"))


def run(
    rig: Rig, measurements: Iterable[Measurement | TrackedSet], **settings: object
) -> tuple[list[Estimate], Result]:
    """The estimates as they came, and the result."""
    pipeline = Pipeline(rig, Config.model_validate(settings))
    estimates = [estimate for m in measurements for estimate in pipeline.add(m)]
    return estimates, pipeline.finish()


def differences(true_poses: Floats, poses: Floats) -> Floats:
    """The increments (N, 6) that lead from each pose to the true one."""
    return np.array([log(T) for T in inverse(np.asarray(poses)) @ true_poses])


def fill_caches() -> None:
    """Compile the modules, as an install does, and the kernels, as the first run does."""
    compileall.compile_dir(Path(mcvo.__file__).parent, quiet=1)
    subprocess.run([sys.executable, "-c", "from mcvo.warmup import warm_up; warm_up()"], check=True)


def hardware() -> str:
    """The processor, and how busy the machine is."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return f"{name}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, ready for the docs."""
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=200, markup=False).print(table)
