"""Telling calibration formats apart."""

from collections.abc import Mapping
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.bags import Bag
from mcvo.formats.rigs import (
    basalt,
    camera_info,
    euroc,
    from_bag,
    kalibr,
    kitti,
    ocamcalib,
    openvins,
    orbslam,
    ost,
    vins,
)
from mcvo.formats.rigs.finding import NoCalibration, calibration_files
from mcvo.formats.rigs.hints import Hints
from mcvo.formats.rigs.part import Part, join, log
from mcvo.formats.rigs.section import Section
from mcvo.formats.text import load_yaml, read_text
from mcvo.rig import Rig

_TEXT_FORMATS = (
    (ost.recognizes, ost.read),
    (kitti.recognizes, kitti.read),
    (ocamcalib.recognizes, ocamcalib.read),
)
_YAML_FORMATS = (
    (basalt.recognizes, basalt.read),
    (orbslam.recognizes, orbslam.read),
    (openvins.recognizes, openvins.read),
    (vins.recognizes, vins.read),
    (camera_info.recognizes, camera_info.read),
    (euroc.recognizes, euroc.read),
)
_EXPECTED = (
    "expected a calibration from Kalibr, OpenVINS, Basalt, EuRoC, VINS, camodocal, ORB-SLAM3, "
    "ROS camera_info, OCamCalib or KITTI"
)


def load_rig(
    *paths: Path,
    need_cameras: bool = True,
    image_size: tuple[int, int] | None = None,
    unit_m: float | None = None,
) -> Rig:
    """The rig that some files describe together; a recording stands for its own calibration.

    `image_size` is that of the recording's images: one camera's, or a pair's side by side. Only
    formats that hold several resolutions or none use it. `unit_m` is the unit of length, in metres,
    of a format that has none.

    What is odd but usable in them is logged as a warning, on the logger "mcvo".
    """
    if not paths:
        raise InputError("name at least one calibration file")
    hints = Hints(image_size, unit_m)
    rig = join([part for path in dict.fromkeys(paths) for part in _parts(path, hints)])
    if need_cameras and not rig.cameras:
        raise InputError(f"{paths[0]} describes no camera; add the cameras' calibration file")
    return rig


def _parts(path: Path, hints: Hints) -> list[Part]:
    if not path.is_dir() and not layout.bag_files(path):
        return [_read(path, hints)]
    if files := calibration_files(path):
        return [_read(file, hints) for file in files]
    if files := layout.bag_files(path):
        return [from_bag.read(Bag(files, log.debug))]
    raise NoCalibration(f"{path}: found no calibration in or beside it; name one with --rig")


def _read(path: Path, hints: Hints) -> Part:
    text = read_text(path)
    for recognizes_text, read_path in _TEXT_FORMATS:
        if recognizes_text(text):
            return read_path(path)
    content = load_yaml(path)
    if not isinstance(content, Mapping):
        raise InputError(f"{path} {'has no keys' if content else 'is empty'}; {_EXPECTED}")
    file = Section(path, content)
    for recognizes, read in _YAML_FORMATS:
        if recognizes(file):
            return read(file)
    if kalibr.recognizes(file):
        return kalibr.read(file, openvins="%YAML:" in text)
    if "ncameras" in file:
        raise InputError(
            f"{path} is in the ncameras layout of maplab and Sevensense, which is not supported; "
            "use the Kalibr camchain of the same rig"
        )
    raise InputError(f"{path} has the keys {', '.join(list(file.content)[:4])[:80]}; {_EXPECTED}")
