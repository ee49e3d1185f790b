"""Checks and environment variables that must precede the start of rclpy."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from mcvo.errors import InputError

_PROFILE_VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE"
_SHARED_MEMORY = Path("/dev/shm")
_MIN_SHARED_MEMORY_BYTES = 400 * 2**20
"""The smallest /dev/shm that has room for the shared memory of the shipped Fast DDS profile."""


def prepare() -> None:
    """Check for ROS, and give Fast DDS room for images unless the user has a profile."""
    if find_spec("rclpy") is None:
        raise InputError(
            "rclpy is missing; source /opt/ros/jazzy/setup.bash, or install mcvo with [ros]"
        )
    profile = None if _PROFILE_VARIABLE in os.environ else _find_data_file("config/fastdds.xml")
    if profile:
        if (
            _SHARED_MEMORY.is_dir()
            and shutil.disk_usage(_SHARED_MEMORY).total < _MIN_SHARED_MEMORY_BYTES
        ):
            print(
                f"mcvo: warning: {_SHARED_MEMORY} is too small for images, so some may be lost; "
                "give a container --shm-size=512m",
                file=sys.stderr,
            )
        else:
            os.environ[_PROFILE_VARIABLE] = str(profile)
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def link_can_block() -> bool:
    """Return whether a stalled network link to a static peer can block publishing.

    At the discovery range LOCALHOST, ROS adds its own UDP transport, whose sends wait for buffer
    space.
    """
    is_local = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    return is_local and bool(os.environ.get("ROS_STATIC_PEERS"))


def _find_data_file(name: str) -> Path | None:
    """Find a data file in the checkout, or under the prefix that pip or colcon installed to."""
    ancestors = Path(__file__).resolve().parents[2:]
    candidates = [ancestors[0] / name, *(prefix / "share/mcvo" / name for prefix in ancestors)]
    return next((path for path in candidates if path.is_file()), None)
