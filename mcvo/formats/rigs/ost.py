"""ROS's camera_info as INI: the ost.txt of camera_calibration, for one camera or a pair."""

import re
from pathlib import Path

import numpy as np

from mcvo.formats.rigs import camera_info
from mcvo.formats.rigs.partial_rig import PartialRig, check_camera_count, log
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.decoding import read_text

_KEYS = {
    "width": "width",
    "height": "height",
    "camera matrix": "K",
    "distortion": "D",
    "rectification": "R",
    "projection": "P",
}
_IMAGE = re.compile(r"(?im)^[ \t]*\[image\]")
_FILLED_LINE = re.compile(r"\S.*")


def recognizes(text: str) -> bool:
    """Return whether a file has the heading that begins a camera."""
    return bool(_IMAGE.search(text))


def read(path: Path) -> PartialRig:
    """Read the raw cameras, posed in the rectified left camera's frame."""
    blocks = _IMAGE.split(re.sub(r"[#;].*", "", read_text(path)))[1:]
    check_camera_count(len(blocks), path)
    infos = [_section(path, block, index) for index, block in enumerate(blocks)]
    for info in infos:
        _infer_distortion_model(info)
    return camera_info.read(*infos)


def _section(path: Path, block: str, index: int) -> Section:
    """Parse one camera, whose keys each stand on a line, with their numbers on the lines below."""
    values: dict[str, list[str]] = {}
    numbers: list[str] = []
    for line in _FILLED_LINE.findall(block.lower()):
        key = _KEYS.get(" ".join(line.split()))
        if key:
            numbers = []
            values[key] = numbers
        elif line[0] == "[" or line[0].isalpha():
            numbers = []
        else:
            numbers += line.split()
    content = {key: cells[0] if len(cells) == 1 else cells for key, cells in values.items()}
    return Section(path, {**content, "camera_name": f"cam{index}"}, f"camera {index}: ")


def _infer_distortion_model(info: Section) -> None:
    """Set `distortion_model`, which the file lacks.

    The calibrator writes four coefficients only for a fisheye.
    """
    if "D" not in info:
        raise info.missing("distortion")
    is_fisheye = len(info.numbers("D")) == 4 and info.numbers("D").any()
    info.content["distortion_model"] = "equidistant" if is_fisheye else "plumb_bob"
    if not is_fisheye or camera_info.has_overwritten_projection(info):
        return
    # For a lone fisheye, the calibrator's P keeps the principal point of K.
    centre = info.numbers("K", 9)[[2, 5]]
    if "P" in info and np.allclose(info.numbers("P", 12)[[2, 6]], centre):
        return
    log.warning(
        f"{info.where('distortion')} has four numbers, so it is read as a fisheye's; "
        "for a pinhole, add a fifth number, 0"
    )
