import fcntl
import os
from importlib.util import find_spec
from pathlib import Path
from tempfile import gettempdir

import pytest

from mcvo.formats.recordings.writers import write_bag
from mcvo.formats.trajectories import write_trajectory
from mcvo.ros import environment
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Gnss

ROOT = Path(__file__).parents[2]


def pytest_pycollect_makemodule():
    if find_spec("rclpy") is None:
        pytest.skip("rclpy is missing: source ROS 2, or install mcvo[ros]", allow_module_level=True)


@pytest.fixture(scope="module")
def domain(tmp_path_factory):
    """Keep DDS on this machine, and in a domain that no other running test has."""
    for number in range(30, 70):
        with Path(gettempdir(), f"mcvo-test-domain-{number}").open("w") as claim:
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("ROS_DOMAIN_ID", str(number))
                patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
                patch.delenv("ROS_STATIC_PEERS", raising=False)
                patch.setenv("ROS_LOG_DIR", str(tmp_path_factory.mktemp("log")))
                patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
                environment.prepare()
                yield number
            return
    pytest.fail("every ROS domain for tests is taken")


@pytest.fixture(scope="session")
def flight():
    """Four fisheye cameras with an IMU and RTK fixes."""
    return Flight(Scenario(duration=5.0, gnss=Gnss(kind="fix")))


@pytest.fixture(scope="session")
def frames(flight):
    return list(flight.frames())


@pytest.fixture(scope="session")
def recording(flight, frames, tmp_path_factory):
    """The flight as a bag, with camchain.yaml and truth.tum."""
    folder = tmp_path_factory.mktemp("flight")
    write_bag(folder, flight.rig, flight.replay(frames))
    write_trajectory(folder / "truth.tum", flight.truth)
    return folder
