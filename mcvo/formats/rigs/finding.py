"""Finding the calibration in or beside a recording."""

import re
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout

# In order of preference. Kalibr's "imucam" file is its camchain with the IMU added.
_CAMCHAINS = (r"(camchain|rig)\.ya?ml", r".*imucam.*\.ya?ml", r".*camchain.*\.ya?ml")
_OTHERS = (r"calib\.txt", r".*calib.*\.(ya?ml|json)", r"calib_results\.txt")
_IMU = r"(?!.*cam)(.*[-_])?imu\d?([-_].*)?\.ya?ml"
_TOOL_OUTPUTS = (
    r"(left|right)cameraparams\.yaml|imuparams\.yaml",
    r"(in|ex)trinsics\.ya?ml",
    r"(left|right)\.yaml",
    r"ost\.yaml",
    r"ost\.txt",
    r"sn\d+\.conf",
)
"""What Kimera, OpenCV's stereo sample, ROS's calibrator and the ZED SDK leave in a folder."""


class NoCalibration(InputError):
    """There is no calibration in or beside a recording."""


def calibration_files(recording: Path) -> list[Path]:
    """Return the calibration files of the nearest folder that has any, or an empty list."""
    for folder in _search_folders(recording):
        if files := _files_in(folder):
            return files
    return []


def folder_files(folder: Path) -> list[Path]:
    """Return the calibration files of a folder that is no bag: a recording, or a tool's output.

    A tool's own file names are not searched for near a bag, whose camera_info tells more reliably
    whether its images are rectified.
    """
    by_tool = _first_matches(folder, _TOOL_OUTPUTS)
    has_images = any(path.is_dir() for path in layout.entries(folder))
    if by_tool and not has_images and not _files_in(folder):
        return by_tool
    return calibration_files(folder) or by_tool


def _files_in(folder: Path) -> list[Path]:
    """Return a camchain and its IMU file, or else EuRoC's files, or else another calibration."""
    if chain := _single_match(folder, _CAMCHAINS):
        imus = _matching(folder, _IMU)
        return [*imus, chain] if len(imus) == 1 else [chain]
    if sensors := _sensor_files(folder):
        return sensors
    other = _single_match(folder, _OTHERS)
    return [other] if other else []


def _search_folders(recording: Path) -> list[Path]:
    """Return the folders that may hold a recording's calibration, nearest first.

    TUM-VI keeps its camchain in dso/. A ROS 2 bag is a folder, even where its file is named.
    """
    recording = recording if recording.name not in ("", "..") else recording.resolve()
    if recording.is_dir():
        return [recording, recording / "mav0", recording / "dso", recording.parent]
    folders = [recording.parent]
    in_own_folder = recording.suffix not in (".bag", ".active")
    if in_own_folder:
        folders.append(recording.absolute().parent.parent)
    return folders


def _matching(folder: Path, pattern: str) -> list[Path]:
    found = layout.entries(folder)
    return [path for path in found if re.fullmatch(pattern, path.name.lower()) and path.is_file()]


def _first_matches(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    """Return the files that match the first pattern that any file matches."""
    for pattern in patterns:
        if found := _matching(folder, pattern):
            return found
    return []


def _single_match(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    """Return the one file of `_first_matches`, if any, and refuse several."""
    found = _first_matches(folder, patterns)
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder} has several calibrations ({names}); name one with --rig")
    return found[0] if found else None


def _sensor_files(folder: Path) -> list[Path]:
    """Return EuRoC's sensor.yaml of each camera, and of the first IMU."""
    sensors = [path for path in layout.entries(folder) if re.match(r"cam|left|right", path.name)]
    cameras = [path / "sensor.yaml" for path in sensors if (path / "sensor.yaml").is_file()]
    imu = folder / "imu0" / "sensor.yaml"
    return [*cameras, imu] if cameras and imu.is_file() else cameras
