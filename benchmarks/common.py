"""What the benchmarks share: running the estimator, its errors, and a table to print them in."""

import compileall
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

import mcvo
from mcvo.config import Config
from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.geometry.poses import inverse, log
from mcvo.measurements import Measurement
from mcvo.messages import Estimate, TrackedSet
from mcvo.pipeline import Pipeline
from mcvo.result import Result
from mcvo.rig import Rig

mcvo.tune_process()  # As the commands do.

SHARED = Path(os.environ.get("MCVO_SHARED", Path(__file__).parents[2] / "shared"))


@dataclass(frozen=True)
class Process:
    """What a finished command printed and cost. CPU time is that of all its threads."""

    output: str
    cpu_ms: float
    peak_mb: float
    wall_s: float


def call(*command: object, folder: Path | None = None, **environment: object) -> Process:
    """Run a command in a folder, with some more environment variables."""
    start = time.perf_counter()
    with subprocess.Popen(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in environment.items()},
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise InputError((output.strip().splitlines() or [f"wait status {status}"])[-1])
    return Process(
        output=output,
        cpu_ms=1e3 * (usage.ru_utime + usage.ru_stime),
        peak_mb=usage.ru_maxrss / 1024,
        wall_s=time.perf_counter() - start,
    )


def run(
    rig: Rig, measurements: Iterable[Measurement | TrackedSet], **settings: object
) -> tuple[list[Estimate], Result]:
    """Run a pipeline, and return its online estimates and its result."""
    pipeline = Pipeline(rig, Config.model_validate(settings))
    estimates = [estimate for m in measurements for estimate in pipeline.add(m)]
    return estimates, pipeline.finish()


def differences(true_poses: Floats, poses: Floats) -> Floats:
    """Return the increments (N, 6) that lead from each pose to the true one."""
    return np.array([log(T) for T in inverse(np.asarray(poses)) @ true_poses])


def fill_caches() -> None:
    """Compile the modules, as an install does, and the kernels, as the first run does."""
    compileall.compile_dir(Path(mcvo.__file__).parent, quiet=1)
    subprocess.run([sys.executable, "-c", "from mcvo.warmup import warm_up; warm_up()"], check=True)


def hardware() -> str:
    """Describe the processor and its load."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return f"{name}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as Markdown."""
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=200, markup=False).print(table)
