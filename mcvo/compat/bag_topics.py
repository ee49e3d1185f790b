"""The released functions that choose topics, which `mcvo.formats.sensors` has with other types."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from mcvo.formats.bags import Bag, Topic
from mcvo.formats.recordings.recording import Warnings
from mcvo.formats.sensors.cameras import choose_cameras
from mcvo.formats.sensors.gnss import choose_gnss
from mcvo.formats.sensors.imus import choose_imu
from mcvo.formats.sensors.topic_source import SelectionLog
from mcvo.rig import Camera, Rig

_Chosen = TypeVar("_Chosen")


def camera_topics(bag: Bag, cameras: Sequence[Camera], warnings: Warnings) -> dict[Topic, int]:
    """The index of the first camera on each topic."""
    chosen = _with_warnings(partial(choose_cameras, bag, cameras), warnings)
    return {topic: indices[0] for topic, indices in chosen.items()}


def imu_topic(bag: Bag, rig: Rig, name: str | None, warnings: Warnings) -> Topic | None:
    """The IMU's topic, or its gyroscope's."""
    return next(iter(_with_warnings(partial(choose_imu, bag, rig, name), warnings)), None)


def gnss_topic(bag: Bag, pose: str | None, fix: str | None, warnings: Warnings) -> Topic | None:
    """The topic asked for, or a GNSS unit's poses, or its fixes."""
    return _with_warnings(partial(choose_gnss, bag, pose, fix), warnings)


def _with_warnings(choose: Callable[[SelectionLog], _Chosen], warnings: Warnings) -> _Chosen:
    remarks = SelectionLog()
    chosen = choose(remarks)
    for warning in remarks.warnings:
        warnings.add(warning)
    return chosen
