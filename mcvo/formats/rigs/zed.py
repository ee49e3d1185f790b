"""The factory calibration of a Stereolabs ZED: SN<serial>.conf, for its unrectified images."""

import re
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.rigs.hints import Hints
from mcvo.formats.rigs.partial_rig import PartialRig, log, make_lens
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.decoding import read_text
from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.rig import Camera, Lens, models

_SIZES = {
    "HD": (1280, 720),
    "FHD": (1920, 1080),
    "FHD1200": (1920, 1200),
    "2K": (2208, 1242),
    "VGA": (672, 376),
    "SVGA": (960, 600),
    "QHDPLUS": (3200, 1800),
    "4K": (3840, 2160),
}
"""One camera's image size in each mode. If no size is given, the first in a file is used."""

_MILLIMETRE = 0.001
"""In metres. The file gives translations in millimetres."""
_HEADING = re.compile(r"(?im)^[ \t]*\[(LEFT|RIGHT)_CAM_\w{1,16}\]")
_FILLED_LINE = re.compile(r"\S.*")


def recognizes(text: str) -> bool:
    """Return whether a file has the heading of a ZED's camera."""
    return bool(_HEADING.search(text))


def read(path: Path, hints: Hints) -> PartialRig:
    """Read the pair, in the mode that has the size of the images."""
    file = _parse(path)
    mode = _mode(file, hints.image_size)
    left = Camera("left", _lens(file, "LEFT", mode), *_SIZES[mode])
    T_left_right = inverse(_right_from_left(file.section("STEREO"), mode))
    right = Camera("right", _lens(file, "RIGHT", mode), *_SIZES[mode], T_body_cam=T_left_right)
    return PartialRig(path, [left, right])


def _parse(path: Path) -> Section:
    """Parse the INI file. A value is one number, so a comma in it is a decimal comma."""
    sections: dict[str, dict[str, str]] = {}
    values: dict[str, str] = {}
    for line in _FILLED_LINE.findall(re.sub(r"[#;].*", "", read_text(path))):
        key, equals, value = (piece.strip() for piece in line.partition("="))
        value = value.replace(",", ".")
        if key.startswith("["):
            values = sections.setdefault(key.strip("[] ").lower(), {})
        elif not equals:
            raise InputError(f"{path}: expected key=value, not {key[:60]!r}")
        elif values.get(key.lower(), value) != value:
            raise InputError(f"{path}: {key[:60]} is given twice under one heading; remove one")
        else:
            values[key.lower()] = value
    return Section(path, sections)


def _mode(file: Section, size: tuple[int, int] | None) -> str:
    """Return the mode whose images, alone or side by side, have a given size."""
    modes = [mode for mode in _SIZES if f"LEFT_CAM_{mode}" in file]
    if not modes:
        raise file.missing("LEFT_CAM_HD")
    sizes = ", ".join("{}x{}".format(*_SIZES[mode]) for mode in modes)
    if size is None:
        if len(modes) > 1:
            log.warning(
                f"{file.path} holds the image sizes {sizes}; using the first. To choose another, "
                "give --image-size to `mcvo rig show` or `mcvo rig convert`"
            )
        return modes[0]
    width, height = size
    for mode in modes:
        if _SIZES[mode] in ((width, height), (width / 2, height)):
            return mode
    # The modes crop the sensor differently, so scaled images do not tell which one took them.
    raise InputError(
        f"{file.path} holds the image sizes {sizes}, but not {width}x{height}; name the size at "
        f"which the camera ran, as in `mcvo rig convert {file.path.name} --image-size "
        "{}x{} --out camchain.yaml`".format(*_SIZES[modes[0]])
    )


def _lens(file: Section, side: str, mode: str) -> Lens:
    """Read one side's lens in a mode.

    Newer files have a better distortion, for all modes, under a heading of its own.
    k1 to k4 without tangential terms are those of a fisheye.
    """
    camera = file.section(f"{side}_CAM_{mode}")
    intrinsics = [camera.number(key) for key in ("fx", "fy", "cx", "cy")]
    distortion = file.optional_section(f"{side}_DISTO")
    if not any(distortion.number(key, 0.0) for key in ("k1", "k2", "k3", "k4")):
        distortion = camera
    model: type[Lens] = models.Pinhole
    keys = ["k1", "k2", "p1", "p2", "k3"]
    if "k4" in distortion and not any(key in distortion for key in ("p1", "p2", "k5", "k6")):
        model = models.KannalaBrandt
        keys = ["k1", "k2", "k3", "k4"]
    elif "k4" in distortion:
        keys += ["k4", "k5", "k6"]
    coefficients = [distortion.number("k1"), *(distortion.number(key, 0.0) for key in keys[1:])]
    return make_lens(model, intrinsics + coefficients, camera.where("fx"))


def _right_from_left(stereo: Section, mode: str) -> Pose:
    """Read `T_right_left`. OpenCV's R is the rotation vector (RX, CV, RZ).

    Its T is (-Baseline, TY, TZ), in millimetres.
    """
    baseline = stereo.number("Baseline")
    if not 1 <= baseline <= 1e5:
        raise stereo.error("Baseline", "expected millimetres")
    values = {
        name: stereo.number(stereo.first_present_key(f"{name}_{mode}", name), 0.0)
        for name in ("RX", "CV", "RZ", "TY", "TZ")
    }
    R = rotation_exp([values["RX"], values["CV"], values["RZ"]])
    return pose(R, np.array([-baseline, values["TY"], values["TZ"]]) * _MILLIMETRE)
