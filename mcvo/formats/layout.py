"""Find the bags and the cameras' folders in a recording's folder."""

import os
import re
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats.images import IMAGE_SUFFIXES
from mcvo.formats.text.ordering import natural_order

_BAG_FILE = re.compile(r"(?i)\.(bag(\.active)?|(mcap|db3)(\.zstd)?)\Z")
_NO_CAMERA = re.compile(r"(?i)depth|mask|disparit|segment|vignette|dso|plots?\Z")


def entries(folder: Path) -> list[Path]:
    """List a folder in natural order, without hidden files. An unreadable one is empty."""
    try:
        found = list(folder.iterdir())
    except OSError:
        return []
    visible = (path for path in found if not path.name.startswith("."))
    return sorted(visible, key=lambda path: natural_order(path.name))


def is_file(path: Path) -> bool:
    """Return whether a path is a file, without raising for a name that is too long or invalid."""
    return os.path.isfile(path)  # noqa: PTH113


def image_files(folder: Path) -> list[Path]:
    """List the images in a camera's folder, or in its data/ as in EuRoC."""
    inside = entries(folder / "data") or entries(folder)
    return [path for path in inside if path.suffix.lower() in IMAGE_SUFFIXES]


def sensor_root(folder: Path) -> Path:
    """Return the folder that holds a folder for each sensor: mav0/, if there is one."""
    return folder / "mav0" if (folder / "mav0").is_dir() else folder


def camera_folders(folder: Path) -> list[Path]:
    """List the folders of camera images in a data set."""
    inside = entries(sensor_root(folder))
    return [path for path in inside if not _NO_CAMERA.search(path.name) and image_files(path)]


def is_bag_file(path: Path) -> bool:
    """Return whether a path is a file with the suffix of a bag."""
    return path.is_file() and bool(_BAG_FILE.search(path.name))


def bag_files(path: Path) -> list[Path]:
    """List the files of the bag that `path` is or holds, in order; none if there is no bag."""
    if not path.is_dir():
        if path.name == "metadata.yaml":
            return bag_files(path.parent)
        return [path] if is_bag_file(path) else []
    files = storage_files(path)
    if files:
        return files
    bags = [files for files in map(storage_files, entries(path)) if files]
    if len(bags) > 1:
        names = ", ".join(files[0].parent.name for files in bags)
        raise InputError(f"{path} holds several bags ({names}); name one of them")
    return bags[0] if bags else []


def storage_files(folder: Path) -> list[Path]:
    """List the bag files in a folder, in order, without the .zstd copies of plain files."""
    files = [path for path in entries(folder) if is_bag_file(path)]
    names = {path.name for path in files}
    return [path for path in files if path.suffix != ".zstd" or path.stem not in names]
