"""Read a folder for each sensor: EuRoC, TUM-VI, KITTI odometry, or plain images."""

import heapq
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path, PureWindowsPath

from mcvo.errors import InputError
from mcvo.formats.images import BitDepth, read_image
from mcvo.formats.layout import image_files
from mcvo.formats.recordings.recording import Warnings
from mcvo.formats.recordings.tables import SensorTable
from mcvo.formats.text.columns import ColumnLayout, Columns
from mcvo.formats.text.ordering import natural_order
from mcvo.formats.text.rows import Row, count_numbers
from mcvo.formats.text.times import TIME, TimeColumn
from mcvo.formats.trajectories import read_times
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Camera

NOMINAL_PERIOD_NS = 100_000_000
"""The nanoseconds (10 Hz) assumed between images that have numbers or names but no times."""
_FAR_FROM_ZERO_NS = 10 * 10**9
"""If all other stamps are later than this, a stamp of zero is a fault and not the start."""
_MAX_PERIOD_S = 10.0
"""Seconds. Images that seem further apart than this have their times in a finer unit."""
_INDEX = ColumnLayout(
    {"time": TIME, "filename": ("file_?name|file", ".*(name|file|image|path).*")},
    has_names=True,
    is_data=lambda cells: count_numbers(cells) > 0,
)


@dataclass(frozen=True, order=True)
class ImageFile:
    """An image that is yet to be read."""

    t_ns: int
    camera: int
    path: Path


def match_folders(
    folders: Sequence[Path], cameras: Sequence[Camera], warnings: Warnings
) -> dict[int, Path]:
    """Return each camera's folder by index, matched by name, by its topic, or by order."""
    known = {re.sub(r"^image_0*(?=\d)", "cam", folder.name.lower()): folder for folder in folders}
    by_name = {
        index: known[camera.name.lower()]
        for index, camera in enumerate(cameras)
        if camera.name.lower() in known
    }
    by_topic = {
        index: known[word]
        for index, camera in enumerate(cameras)
        for word in (camera.topic or "").lower().split("/")
        if word in known
    }
    names = ", ".join(folder.name for folder in folders)
    if len(by_name) == len(cameras) == len(folders):
        return by_name
    topics_match_better = len(set(by_topic.values())) >= max(len(by_name), len(by_topic))
    found = by_topic if topics_match_better else by_name
    if len(found) < len(cameras) == len(folders):
        if list(known) != [f"cam{i}" for i in range(len(known))]:
            warnings.add(f"the folders are not named as the cameras; taking {names} in that order")
        return dict(enumerate(folders))
    missing = ", ".join(camera.name for i, camera in enumerate(cameras) if i not in found)
    problem = f"{folders[0].parent} has no images for {missing}; it has {names}"
    if not found:
        raise InputError(f"{problem}. Name the folders after the cameras")
    if missing:
        warnings.add(problem)
    return found


def list_images(folders: Mapping[int, Path], warnings: Warnings) -> list[ImageFile]:
    """List all cameras' images in time order, timed by data.csv, by times.txt or by their names."""
    files = {camera: image_files(folder) for camera, folder in folders.items()}
    unindexed = {
        camera: files[camera]
        for camera, folder in folders.items()
        if not (folder / "data.csv").is_file()
    }
    images: list[ImageFile] = []
    if unindexed:
        root = next(iter(folders.values())).parent
        images = _timed_by_name(unindexed, root, warnings)
    for camera in files.keys() - unindexed.keys():
        images += _listed_images(folders[camera] / "data.csv", camera, files[camera], warnings)
    return sorted(images)


def read_folder(
    images: Sequence[ImageFile], tables: Mapping[Path, SensorTable], warnings: Warnings
) -> Iterator[Measurement]:
    """Read all measurements in time order, the images last among equal stamps."""
    streams = [_samples(path, table, warnings) for path, table in tables.items()]
    return heapq.merge(*streams, _frames(images, warnings), key=lambda item: item.t_ns)


def _frames(images: Sequence[ImageFile], warnings: Warnings) -> Iterator[Measurement]:
    depths = {image.camera: BitDepth() for image in images}
    for image in images:
        try:
            yield Frame(image.t_ns, image.camera, read_image(image.path, depths[image.camera]))
        except InputError as error:
            warnings.add(f"{error}; skipping such images", (image.camera, "damaged"))


def _samples(path: Path, table: SensorTable, warnings: Warnings) -> Iterator[Measurement]:
    """Read a table's rows in time order. Only the last may be malformed, as after a power loss."""
    samples = []
    row_error = None
    for row in table.rows(path):
        if row_error:
            raise row_error
        try:
            samples.append(table.parse(row))
        except InputError as error:
            row_error = error
    if row_error:
        warnings.add(f"{row_error}; skipping this last row")
    if not samples:
        warnings.add(f"{path} holds no measurements")
    return iter(sorted(samples, key=lambda sample: sample.t_ns))


def _index_rows(index: Path) -> Iterator[Row]:
    """Yield the rows of a camera's data.csv as the time and, if there is one, the file's name."""
    table = Columns(index, _INDEX)
    if not table.sample:
        return
    start = int(table.width > 2 and table.has_index)
    time_column, name_column = table.find(list(_INDEX.columns), start)
    time = TimeColumn.of(table, time_column).with_unit(table.sample, 1, _MAX_PERIOD_S)
    for row in table:
        yield time.first(row, row.cells[name_column : name_column + 1])


def _listed_images(
    index: Path, camera: int, files: list[Path], warnings: Warnings
) -> list[ImageFile]:
    """Return the images that a camera's data.csv lists, with their stamps."""
    by_stem = {file.stem.lower(): file for file in files}  # Images get converted to JPEG.
    images = []
    missing = list[Row]()
    for row in _index_rows(index):
        t_ns = row.time_ns()
        name = PureWindowsPath(row.cells[1]).stem if len(row.cells) > 1 else row.cells[0]
        file = by_stem.get(name.lower())
        if file:
            images.append(ImageFile(t_ns, camera, file))
        else:
            missing.append(row)
    if not images:
        raise InputError(f"{index} lists none of the images there; expected 'timestamp,filename'")
    if missing:
        warnings.add(
            f"{index} lists {len(missing)} missing images, the first on line {missing[0].line}; "
            "skipping them"
        )
    stamped = [image for image in images if image.t_ns]
    if stamped != sorted(stamped):
        warnings.add(f"{index}: the stamps are out of order; sorting them")
    if stamped and len(stamped) < len(images) and min(stamped).t_ns > _FAR_FROM_ZERO_NS:
        warnings.add(f"{index}: some stamps are zero; skipping those images")
        return stamped
    return images


def _timed_by_name(
    files: Mapping[int, list[Path]], root: Path, warnings: Warnings
) -> list[ImageFile]:
    """Stamp images that no data.csv lists. Those with the same number get the same stamp."""
    labels = {path: _label(path) for paths in files.values() for path in paths}
    ordered = sorted(set(labels.values()), key=natural_order)
    if (root / "times.txt").is_file():
        times = _times_from_file(root / "times.txt", ordered, warnings)
    elif all(_stamp_in(label) for label in ordered):
        times = {label: _stamp_in(label) for label in ordered}
    else:
        warnings.add(f"{root} has no data.csv, times.txt or stamps as file names; assuming 10 Hz")
        times = {label: i * NOMINAL_PERIOD_NS for i, label in enumerate(ordered)}
    return [
        ImageFile(times[labels[path]], camera, path)
        for camera, paths in files.items()
        for path in paths
        if labels[path] in times
    ]


def _label(path: Path) -> str:
    """Return the last number in a file's name, without leading zeros: left_007.png gives 7."""
    numbers = re.findall(r"[0-9]+(?:\.[0-9]+)?", path.stem)
    return re.sub(r"^0+(?=\d)", "", numbers[-1]) if numbers else path.stem


def _stamp_in(label: str) -> int:
    """Return nanoseconds from seconds with a fraction or a Unix time in ms, us or ns; else 0."""
    if re.fullmatch(r"[0-9]{1,10}\.[0-9]+", label):
        return max(round(Decimal(label) * 10**9), 1)
    if re.fullmatch(r"[0-9]{9,19}", label):
        return int(label) * {13: 10**6, 16: 10**3}.get(len(label), 1)
    return 0


def _times_from_file(path: Path, labels: list[str], warnings: Warnings) -> dict[str, int]:
    """Return each label's time from times.txt: in order, or by number if the counts differ."""
    times = read_times(path)
    if len(times) == len(labels):
        return dict(zip(labels, times, strict=True))
    found = {
        label: times[int(label)]
        for label in labels
        if label.isdecimal() and int(label) < len(times)
    }
    problem = f"{path} has {len(times)} times for {len(labels)} images"
    if not found:
        raise InputError(f"{problem}; give one time in seconds for each")
    warnings.add(f"{problem}; using the {len(found)} whose numbers have a line there")
    return found
