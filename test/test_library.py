"""`import mcvo` as a program of one's own uses it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import mcvo

_PROCESS_STATE = """
import gc, os, signal, cv2, scipy.linalg, threadpoolctl, mcvo
from mcvo.simulation import Flight, Scenario, reference_rig

def state():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return pools, cv2.getNumThreads(), gc.get_threshold(), signal.getsignal(2), dict(os.environ)

threadpoolctl.threadpool_limits(2)
cv2.setNumThreads(2)
before = state()
flight = Flight(Scenario(duration=0.3, rig=reference_rig(2)))
pipeline = mcvo.Pipeline(flight.rig)
for measurement in flight:
    pipeline.add(measurement)
assert len(pipeline.finish().online) == 3
assert state() == before
mcvo.tune_process()
assert set(state()[0].values()) == {cv2.getNumThreads()} == {1}
"""


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_each_offered_name_exists():
    assert [getattr(mcvo, name).__name__ for name in mcvo.__all__] == mcvo.__all__
    assert set(mcvo.__all__) <= set(dir(mcvo))


def test_the_import_loads_no_large_library():
    modules = python("-c", "import sys, mcvo; print(*sys.modules)").split()
    assert not {"numpy", "numba", "cv2", "gtsam", "pydantic"} & set(modules)


def test_a_pipeline_leaves_the_process_as_it_is():
    python("-c", _PROCESS_STATE)


def test_the_example_of_the_manual_follows_a_real_drive(shared, tmp_path):
    page = (Path(__file__).parents[1] / "docs/library.md").read_text()
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    drive = shared / "data/kitti-05"
    printed = np.loadtxt(python("-c", example, drive, cwd=tmp_path).splitlines())
    assert len(printed) > 40
    assert 20 < np.linalg.norm(np.diff(printed[:, 1:], axis=0), axis=1).sum() < 24
    smoothed = mcvo.read_trajectory(tmp_path / "trajectory.tum")
    assert mcvo.evaluate(mcvo.read_trajectory(drive / "truth.tum"), smoothed).rmse < 0.15
