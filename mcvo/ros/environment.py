"""What must be settled before rclpy starts."""

import os
from importlib.util import find_spec
from pathlib import Path

from mcvo.errors import InputError

_PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"


def prepare() -> None:
    """Check for ROS, and give Fast DDS room for images unless the user has a profile."""
    if find_spec("rclpy") is None:
        raise InputError(
            "rclpy is missing; source /opt/ros/jazzy/setup.bash, or install mcvo with [ros]"
        )
    if _PROFILE not in os.environ and (profile := _shipped("config/fastdds.xml")):
        os.environ[_PROFILE] = str(profile)
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def _shipped(name: str) -> Path | None:
    """A data file: in the checkout, or under the prefix that pip or colcon installed to."""
    above = Path(__file__).resolve().parents[2:]
    places = [above[0] / name, *(prefix / "share/mcvo" / name for prefix in above)]
    return next((place for place in places if place.is_file()), None)
