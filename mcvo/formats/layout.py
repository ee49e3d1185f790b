"""Where things lie in a recording's folder."""

import os
import re
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats.images import IMAGE_SUFFIXES
from mcvo.formats.text.ordering import natural_order

_BAG_FILE = re.compile(r"(?i)\.(bag(\.active)?|(mcap|db3)(\.zstd)?)\Z")
_NO_CAMERA = re.compile(r"(?i)depth|mask|disparit|segment|vignette|dso|plots?\Z")


def entries(folder: Path) -> list[Path]:
    """What a folder holds, in natural order and less hidden files; nothing if it cannot be read."""
    try:
        found = list(folder.iterdir())
    except OSError:
        return []
    visible = (path for path in found if not path.name.startswith("."))
    return sorted(visible, key=lambda path: natural_order(path.name))


def is_file(path: Path) -> bool:
    """Whether a path made of a user's text is a file, however long or odd the text is."""
    return os.path.isfile(path)  # noqa: PTH113


def image_files(folder: Path) -> list[Path]:
    """The images in a camera's folder, or in its data/ as in EuRoC."""
    inside = entries(folder / "data") or entries(folder)
    return [path for path in inside if path.suffix.lower() in IMAGE_SUFFIXES]


def sensor_root(folder: Path) -> Path:
    """The folder that holds a folder for each sensor."""
    return folder / "mav0" if (folder / "mav0").is_dir() else folder


def camera_folders(folder: Path) -> list[Path]:
    """The folders of images in a data set."""
    inside = entries(sensor_root(folder))
    return [path for path in inside if not _NO_CAMERA.search(path.name) and image_files(path)]


def is_bag_file(path: Path) -> bool:
    """Whether a file is named as a bag's storage is."""
    return path.is_file() and bool(_BAG_FILE.search(path.name))


def bag_files(path: Path) -> list[Path]:
    """The files of the bag that `path` is or holds, in order; none if there is no bag."""
    if not path.is_dir():
        if path.name == "metadata.yaml":
            return bag_files(path.parent)
        return [path] if is_bag_file(path) else []
    if files := storage_files(path):
        return files
    bags = [files for folder in entries(path) if (files := storage_files(folder))]
    if len(bags) > 1:
        names = ", ".join(files[0].parent.name for files in bags)
        raise InputError(f"{path} holds several bags ({names}); name one of them")
    return bags[0] if bags else []


def storage_files(folder: Path) -> list[Path]:
    """The bag files in a folder, in order. Of one that is there plain and compressed, the plain."""
    files = [path for path in entries(folder) if is_bag_file(path)]
    names = {path.name for path in files}
    return [path for path in files if path.suffix != ".zstd" or path.stem not in names]
