"""Finding calibration files, and telling their formats apart."""

from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.rigs import euroc, kalibr, kitti
from mcvo.formats.rigs.part import Part, join
from mcvo.formats.rigs.section import Section
from mcvo.formats.text import load_yaml, read_text
from mcvo.rig import Rig


def load_rig(*paths: Path) -> Rig:
    """The rig that some files describe together."""
    return join([_read(file) for path in paths for file in _files(path)])


def _files(path: Path) -> list[Path]:
    if path.is_file() and not layout.bag_files(path):
        return [path]
    for folder in (path, path.parent, path.parent.parent):
        for name in ("camchain.yaml", "calib.txt"):
            if (folder / name).is_file():
                return [folder / name]
        root = layout.sensor_root(folder)
        if found := sorted([*root.glob("cam*/sensor.yaml"), *root.glob("imu0/sensor.yaml")]):
            return found
    raise InputError(f"{path}: found no calibration; name one with --rig")


def _read(path: Path) -> Part:
    if kitti.recognizes(read_text(path)):
        return kitti.read(path)
    file = Section(path, load_yaml(path))
    return euroc.read(file) if euroc.recognizes(file) else kalibr.read(file)
