"""The result of a conversion, and the notes on what it loses or assumes."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mcvo.formats.atomic import write_atomically
from mcvo.rig import Camera, ImuModel, Rig

DEFAULT_IMU_RATE_HZ = 200.0
"""In Hz. A common IMU rate, written where a tool needs one and the rig states none."""

_CAMERA_EXTRAS: dict[str, Callable[[Camera], bool]] = {
    "mask": lambda camera: camera.mask is not None,
    "field_of_view_deg": lambda camera: camera.field_of_view is not None,
    "line_delay": lambda camera: camera.readout != 0,
    "standard deviations": lambda camera: camera.sigmas is not None,
}
"""mcvo's additions to a camera, each with the test of whether a camera has it."""


@dataclass(frozen=True)
class Export:
    """The text of each file, the main one first, and a line for each difference from the rig."""

    files: dict[Path, str]
    notes: list[str]

    def write(self) -> None:
        """Write the files, replacing any that exist."""
        for path, text in self.files.items():
            write_atomically(path, text)


def dropped_notes(rig: Rig, tool: str, kept: Collection[str] = ()) -> Iterator[str]:
    """Yield a note for each of mcvo's additions that a rig has and a tool's files lack."""
    for extra, has_extra in _CAMERA_EXTRAS.items():
        if extra in kept:
            continue
        names = camera_names(rig, has_extra)
        if names:
            yield f"dropped: the {extra} of {names}"
    names = camera_names(rig, lambda camera: camera.crop is not None)
    if names:
        yield f"dropped: the crop of {names}; cut the shared image apart for {tool}"
    if rig.antenna.any():
        yield "dropped: gnss.antenna"
    if not np.array_equal(rig.T_body_ins, np.eye(4)):
        yield "dropped: gnss.T_body_ins"
    if rig.imu is None and not np.allclose(rig.T_body_cams[0], np.eye(4)):
        yield f"dropped: the body frame, which has no IMU; poses refer to {rig.cameras[0].name}"


def differing_time_shifts(rig: Rig, tool: str) -> Iterator[str]:
    """Yield a note if the time shifts differ, for a tool that uses the first camera's for all."""
    first = rig.cameras[0]
    names = camera_names(rig, lambda camera: camera.time_shift_ns != first.time_shift_ns)
    if names:
        max_ns = max(abs(camera.time_shift_ns - first.time_shift_ns) for camera in rig.cameras)
        yield (
            f"dropped: the time shift of {names}, up to {max_ns / 1e6:.3g} ms from that of "
            f"{first.name}, which {tool} takes for all"
        )


def assumed_rate(imu: ImuModel) -> Iterator[str]:
    """Yield a note if the IMU's rate is unknown, for a tool that needs one."""
    if imu.rate_hz is None:
        yield f"assumed: an IMU rate of {DEFAULT_IMU_RATE_HZ:g} Hz; correct it if it is another"


def assumed_noise(imu: ImuModel) -> Iterator[str]:
    """Yield a note if the calibration does not state the IMU's noise."""
    if replace(imu, rate_hz=None, topic=None) == ImuModel():
        yield "assumed: mcvo's default IMU noise; add the IMU's file to the command to use its own"


def camera_names(rig: Rig, predicate: Callable[[Camera], bool]) -> str:
    """Return the names of the cameras that satisfy a predicate, joined by commas."""
    return ", ".join(camera.name for camera in rig.cameras if predicate(camera))
