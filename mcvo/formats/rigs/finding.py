"""Finding the calibration in or beside a recording."""

import re
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout

# In order of preference. Kalibr's "imucam" file is its camchain with the IMU added.
_CAMCHAINS = (r"(camchain|rig)\.ya?ml", r".*imucam.*\.ya?ml", r".*camchain.*\.ya?ml")
_OTHERS = (r"calib\.txt", r".*calib.*\.(ya?ml|json)", r"calib_results\.txt")
_IMU = r"(?!.*cam)(.*[-_])?imu\d?([-_].*)?\.ya?ml"
_SETS = (
    r"(left|right)cameraparams\.yaml|imuparams\.yaml",
    r"(in|ex)trinsics\.ya?ml",
    r"(left|right)\.yaml",
    r"ost\.yaml",
    r"ost\.txt",
    r"sn\d+\.conf",
)
"""What Kimera, OpenCV's stereo sample, ROS's calibrator and the ZED SDK leave in a folder."""


class NoCalibration(InputError):
    """A recording has none in or beside it."""


def calibration_files(recording: Path) -> list[Path]:
    """The files in the nearest place that has any; none if no place has."""
    return next(filter(None, map(_files_in, _places(recording))), [])


def folder_files(folder: Path) -> list[Path]:
    """The calibration of a folder that is no bag: of a recording, or of one tool's output.

    A tool's own names are not looked for near a bag, whose camera_info knows better whether its
    images are rectified.
    """
    by_tool = next(filter(None, (_matching(folder, pattern) for pattern in _SETS)), [])
    has_images = any(path.is_dir() for path in layout.entries(folder))
    if by_tool and not has_images and not _files_in(folder):
        return by_tool
    return calibration_files(folder) or by_tool


def _files_in(folder: Path) -> list[Path]:
    if chain := _only(folder, _CAMCHAINS):
        imus = _matching(folder, _IMU)
        return [*imus, chain] if len(imus) == 1 else [chain]
    if sensors := _sensor_files(folder):
        return sensors
    other = _only(folder, _OTHERS)
    return [other] if other else []


def _places(recording: Path) -> list[Path]:
    """TUM-VI keeps its camchain in dso/. A ROS 2 bag is a folder, even where its file is named."""
    recording = recording if recording.name not in ("", "..") else recording.resolve()
    if recording.is_dir():
        return [recording, recording / "mav0", recording / "dso", recording.parent]
    in_own_folder = recording.suffix not in (".bag", ".active")
    return [recording.parent, *[recording.absolute().parent.parent] * in_own_folder]


def _matching(folder: Path, pattern: str) -> list[Path]:
    found = layout.entries(folder)
    return [path for path in found if re.fullmatch(pattern, path.name.lower()) and path.is_file()]


def _only(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    found = next(filter(None, (_matching(folder, pattern) for pattern in patterns)), [])
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder} has several calibrations ({names}); name one with --rig")
    return found[0] if found else None


def _sensor_files(folder: Path) -> list[Path]:
    """EuRoC's sensor.yaml of each camera, and of the first IMU."""
    sensors = [path for path in layout.entries(folder) if re.match(r"cam|left|right", path.name)]
    cameras = [path / "sensor.yaml" for path in sensors if (path / "sensor.yaml").is_file()]
    imu = folder / "imu0" / "sensor.yaml"
    return [*cameras, imu] if cameras and imu.is_file() else cameras
