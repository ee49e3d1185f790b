"""What must be settled before rclpy starts."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from mcvo.errors import InputError

_PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"
_SHARED_MEMORY = Path("/dev/shm")
_MIN_BYTES = 400 * 2**20


def prepare() -> None:
    """Check for ROS, and give Fast DDS room for images unless the user has a profile."""
    if find_spec("rclpy") is None:
        raise InputError(
            "rclpy is missing; source /opt/ros/jazzy/setup.bash, or install mcvo with [ros]"
        )
    if _PROFILE not in os.environ and (profile := _shipped("config/fastdds.xml")):
        if _SHARED_MEMORY.is_dir() and shutil.disk_usage(_SHARED_MEMORY).total < _MIN_BYTES:
            print(
                f"mcvo: warning: {_SHARED_MEMORY} is too small for images, so some may be lost; "
                "give a container --shm-size=512m",
                file=sys.stderr,
            )
        else:
            os.environ[_PROFILE] = str(profile)
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def link_can_block() -> bool:
    """At the range LOCALHOST, ROS adds a UDP transport of its own, whose sends wait for room."""
    is_local = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    return is_local and bool(os.environ.get("ROS_STATIC_PEERS"))


def _shipped(name: str) -> Path | None:
    """A data file: in the checkout, or under the prefix that pip or colcon installed to."""
    above = Path(__file__).resolve().parents[2:]
    places = [above[0] / name, *(prefix / "share/mcvo" / name for prefix in above)]
    return next((place for place in places if place.is_file()), None)
