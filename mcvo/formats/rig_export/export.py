"""The result of a conversion, and the notes on what it loses or assumes."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mcvo.formats.atomic import write_atomically
from mcvo.rig import Camera, ImuModel, Rig

DEFAULT_IMU_RATE_HZ = 200.0

_CAMERA_EXTRAS: dict[str, Callable[[Camera], bool]] = {
    "mask": lambda camera: camera.mask is not None,
    "field_of_view_deg": lambda camera: camera.field_of_view is not None,
    "line_delay": lambda camera: camera.readout != 0,
    "standard deviations": lambda camera: camera.sigmas is not None,
}


@dataclass(frozen=True)
class Export:
    """The text of each file, the main one first, and a line for each difference from the rig."""

    files: dict[Path, str]
    notes: list[str]

    def write(self) -> None:
        """Write the files, replacing any that exist."""
        for path, text in self.files.items():
            write_atomically(path, text)


def dropped(rig: Rig, tool: str, kept: Collection[str] = ()) -> Iterator[str]:
    """A line for each of mcvo's additions that a rig has and a tool's files lack."""
    for what, has in _CAMERA_EXTRAS.items():
        if what not in kept and (names := camera_names(rig, has)):
            yield f"dropped: the {what} of {names}"
    if names := camera_names(rig, lambda camera: camera.crop is not None):
        yield f"dropped: the crop of {names}; cut the shared image apart for {tool}"
    if rig.antenna.any():
        yield "dropped: gnss.antenna"
    if not np.array_equal(rig.T_body_ins, np.eye(4)):
        yield "dropped: gnss.T_body_ins"
    if rig.imu is None and not np.allclose(rig.T_body_cams[0], np.eye(4)):
        yield f"dropped: the body frame, which has no IMU; poses refer to {rig.cameras[0].name}"


def differing_time_shifts(rig: Rig, tool: str) -> Iterator[str]:
    """The note for a tool that has one time shift for all cameras, the first one's."""
    first = rig.cameras[0]
    if names := camera_names(rig, lambda camera: camera.time_shift_ns != first.time_shift_ns):
        most_ns = max(abs(camera.time_shift_ns - first.time_shift_ns) for camera in rig.cameras)
        yield (
            f"dropped: the time shift of {names}, up to {most_ns / 1e6:.3g} ms from that of "
            f"{first.name}, which {tool} takes for all"
        )


def assumed_rate(imu: ImuModel) -> Iterator[str]:
    """The note for an IMU of unknown rate, in a tool that needs one."""
    if imu.rate_hz is None:
        yield f"assumed: an IMU rate of {DEFAULT_IMU_RATE_HZ:g} Hz; correct it if it is another"


def assumed_noise(imu: ImuModel) -> Iterator[str]:
    """The note for an IMU whose noise the calibration does not state."""
    if replace(imu, rate_hz=None, topic=None) == ImuModel():
        yield "assumed: mcvo's default IMU noise; add the IMU's file to the command to use its own"


def camera_names(rig: Rig, has: Callable[[Camera], bool]) -> str:
    """The names of the cameras that have some property, joined by commas."""
    return ", ".join(camera.name for camera in rig.cameras if has(camera))
