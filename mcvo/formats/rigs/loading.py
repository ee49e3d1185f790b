"""Detecting the format of calibration files, and loading a rig from them."""

from collections.abc import Mapping
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.bags import Bag
from mcvo.formats.rigs import (
    basalt,
    camera_info,
    depthai,
    euroc,
    from_bag,
    kalibr,
    kitti,
    ocamcalib,
    okvis,
    opencv_stereo,
    openvins,
    orbslam,
    ost,
    ros_fisheye,
    vins,
    zed,
)
from mcvo.formats.rigs.camchain_keys import ADDED_KEYS
from mcvo.formats.rigs.finding import NoCalibration, calibration_files, folder_files
from mcvo.formats.rigs.hints import Hints
from mcvo.formats.rigs.known_keys import misspelt_key_warnings
from mcvo.formats.rigs.lens_limits import check_lens
from mcvo.formats.rigs.partial_rig import PartialRig, join, log
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.decoding import read_text
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.rig import Rig

_YAML_FORMATS = (
    (basalt.recognizes, basalt.read),
    (depthai.recognizes, depthai.read),
    (okvis.recognizes, okvis.read),
    (orbslam.recognizes, orbslam.read),
    (openvins.recognizes, openvins.read),
    (vins.recognizes, vins.read),
    (camera_info.recognizes, camera_info.read),
    (euroc.recognizes, euroc.read),
)
_EXPECTED = (
    "expected a calibration from Kalibr, OpenVINS, Basalt, EuRoC, Kimera, VINS, camodocal, "
    "ORB-SLAM3, OKVIS, ROS camera_info, OpenCV, DepthAI, ZED, OCamCalib or KITTI"
)


def load_rig(
    *paths: Path,
    need_cameras: bool = True,
    image_size: tuple[int, int] | None = None,
    unit_m: float | None = None,
) -> Rig:
    """Load the rig that some files describe together. A recording stands for its calibration.

    `image_size` is that of the recording's images: one camera's, or a pair's side by side. Only
    formats that hold several resolutions or none use it. `unit_m` is the unit of length, in metres,
    of a format that has none.

    Values that are odd but usable are logged as warnings, on the logger "mcvo".
    """
    if not paths:
        raise InputError("name at least one calibration file")
    hints = Hints(image_size, unit_m)
    found = [item for path in dict.fromkeys(paths) for item in _parts(path, hints)]
    parts = [item for item in found if isinstance(item, PartialRig)]
    opencv_files = [item for item in found if isinstance(item, Section)]
    if opencv_files:
        parts.append(_checked(opencv_stereo.read(opencv_files, hints)))
    rig = join(ros_fisheye.with_pair_baseline(parts))
    if need_cameras and not rig.cameras:
        raise InputError(f"{paths[0]} describes no camera; add the cameras' calibration file")
    return rig


def _parts(path: Path, hints: Hints) -> list[PartialRig | Section]:
    """Read a file, a folder or a bag.

    OpenCV's two files make a partial rig only together, so they are returned as sections.
    """
    bag_files = layout.bag_files(path)
    if bag_files:
        files = calibration_files(path)
        if not files:
            return [from_bag.read(Bag(bag_files, log.debug))]
    else:
        files = folder_files(path) if path.is_dir() else [path]
    if not files:
        raise NoCalibration(f"{path}: found no calibration in or beside it; name one with --rig")
    found = [_read(file, hints) for file in files]
    return [_checked(item) if isinstance(item, PartialRig) else item for item in found]


def _checked(part: PartialRig) -> PartialRig:
    for camera in part.cameras:
        check_lens(camera, part.path)
    return part


def _read(path: Path, hints: Hints) -> PartialRig | Section:
    """Detect a file's format, and read it."""
    text = read_text(path)
    if ost.recognizes(text):
        return ost.read(path)
    if zed.recognizes(text):
        return zed.read(path, hints)
    if kitti.recognizes(text):
        return kitti.read(path, hints)
    if ocamcalib.recognizes(text):
        return ocamcalib.read(path)
    content = load_yaml(path)
    if not isinstance(content, Mapping):
        raise InputError(f"{path} {'has no keys' if content else 'is empty'}; {_EXPECTED}")
    file = Section(path, content)
    for recognizes, read in _YAML_FORMATS:
        if recognizes(file):
            part = read(file)
            for warning in misspelt_key_warnings(file, ADDED_KEYS):
                log.warning(warning)
            return part
    if kalibr.recognizes(file):
        return kalibr.read(file, openvins="%YAML:" in text)
    if opencv_stereo.recognizes(file):
        return file
    if "ncameras" in file:
        raise InputError(
            f"{path} is in the ncameras layout of maplab and Sevensense, which is not supported; "
            "use the Kalibr camchain of the same rig"
        )
    raise InputError(f"{path} has the keys {', '.join(list(file.content)[:4])[:80]}; {_EXPECTED}")
