"""ROS's camera_info as INI: the ost.txt of camera_calibration, for one camera or a pair."""

import re
from pathlib import Path

from mcvo.formats.rigs.camera_info import raw_camera
from mcvo.formats.rigs.part import Anchor, Part
from mcvo.formats.rigs.section import Section
from mcvo.formats.text import read_text

_KEYS = {
    "width": "width",
    "height": "height",
    "camera matrix": "K",
    "distortion": "D",
    "rectification": "R",
    "projection": "P",
}
_IMAGE = r"(?im)^\s*\[image\]"


def recognizes(text: str) -> bool:
    """Whether a file has the heading that begins a camera."""
    return bool(re.search(_IMAGE, text))


def read(path: Path) -> Part:
    """The raw cameras, placed relative to the rectified left one."""
    blocks = re.split(_IMAGE, re.sub(r"[#;].*", "", read_text(path)))[1:]
    cameras = [raw_camera(_section(path, block, index)) for index, block in enumerate(blocks)]
    return Part(path, cameras, Anchor.RECTIFIED)


def _section(path: Path, block: str, index: int) -> Section:
    """A key stands on a line of its own, and its numbers on the lines below."""
    values: dict[str, list[str]] = {}
    numbers: list[str] = []
    for line in block.lower().split("\n"):
        if key := _KEYS.get(" ".join(line.split())):
            numbers = values[key] = []
        elif re.match(r"\s*[\[a-z]", line):
            numbers = []
        else:
            numbers += line.split()
    content = {key: cells[0] if len(cells) == 1 else cells for key, cells in values.items()}
    names = {"camera_name": f"cam{index}", "distortion_model": "plumb_bob"}
    return Section(path, {**content, **names}, f"camera {index}: ")
