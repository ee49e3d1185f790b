"""The measurements in a folder for each sensor: EuRoC, TUM-VI, KITTI odometry, or plain images."""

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
"""Between images that have numbers or names but no times."""
_FAR_FROM_ZERO_NS = 10 * 10**9
_MAX_PERIOD_S = 10.0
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
    """The folder of each camera: by its name, by a part of its topic, or by order."""
    known = {re.sub(r"^image_0*(?=\d)", "cam", folder.name.lower()): folder for folder in folders}
    by_name = {i: known[c.name.lower()] for i, c in enumerate(cameras) if c.name.lower() in known}
    by_topic = {
        index: known[word]
        for index, camera in enumerate(cameras)
        for word in (camera.topic or "").lower().split("/")
        if word in known
    }
    names = ", ".join(folder.name for folder in folders)
    if len(by_name) == len(cameras) == len(folders):
        return by_name
    found = by_topic if len(set(by_topic.values())) >= max(len(by_name), len(by_topic)) else by_name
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
    """All cameras' images in time order, by data.csv, by times.txt or by their names."""
    files = {camera: image_files(folder) for camera, folder in folders.items()}
    named = {c: files[c] for c, folder in folders.items() if not (folder / "data.csv").is_file()}
    images = _timed_by_name(named, next(iter(folders.values())).parent, warnings) if named else []
    for camera in files.keys() - named.keys():
        images += _listed(folders[camera] / "data.csv", camera, files[camera], warnings)
    return sorted(images)


def read_folder(
    images: Sequence[ImageFile], tables: Mapping[Path, SensorTable], warnings: Warnings
) -> Iterator[Measurement]:
    """Everything in time order, the images last among equal stamps."""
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
    """A table's rows in time order. Only the last may be broken, as a power loss leaves it."""
    samples = []
    broken = None
    for row in table.rows(path):
        if broken:
            raise broken
        try:
            samples.append(table.parse(row))
        except InputError as error:
            broken = error
    if broken:
        warnings.add(f"{broken}; skipping this last row")
    if not samples:
        warnings.add(f"{path} holds no measurements")
    return iter(sorted(samples, key=lambda sample: sample.t_ns))


def _index_rows(index: Path) -> Iterator[Row]:
    """A camera's data.csv as rows of the time and, if there is one, the file's name."""
    table = Columns(index, _INDEX)
    if not table.sample:
        return
    start = int(table.width > 2 and table.has_index)
    time_place, name_place = table.find(list(_INDEX.columns), start)
    time = TimeColumn.of(table, time_place).with_unit(table.sample, 1, _MAX_PERIOD_S)
    for row in table:
        yield time.first(row, row.cells[name_place : name_place + 1])


def _listed(index: Path, camera: int, files: list[Path], warnings: Warnings) -> list[ImageFile]:
    by_stem = {file.stem.lower(): file for file in files}  # Images get converted to JPEG.
    images = []
    missing = list[Row]()
    for row in _index_rows(index):
        t_ns = row.time_ns()
        name = PureWindowsPath(row.cells[1]).stem if len(row.cells) > 1 else row.cells[0]
        if file := by_stem.get(name.lower()):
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
    """Images with the same number in their names belong together."""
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
    """The last number in a file's name, less leading zeros: left_007.png gives 7."""
    numbers = re.findall(r"[0-9]+(?:\.[0-9]+)?", path.stem)
    return re.sub(r"^0+(?=\d)", "", numbers[-1]) if numbers else path.stem


def _stamp_in(label: str) -> int:
    """Nanoseconds from a time in seconds with a fraction, or from a Unix time in ms, us or ns."""
    if re.fullmatch(r"[0-9]{1,10}\.[0-9]+", label):
        return max(round(Decimal(label) * 10**9), 1)
    if re.fullmatch(r"[0-9]{9,19}", label):
        return int(label) * {13: 10**6, 16: 10**3}.get(len(label), 1)
    return 0


def _times_from_file(path: Path, labels: list[str], warnings: Warnings) -> dict[str, int]:
    times = read_times(path)
    if len(times) == len(labels):
        return dict(zip(labels, times, strict=True))
    found = {k: times[int(k)] for k in labels if k.isdecimal() and int(k) < len(times)}
    problem = f"{path} has {len(times)} times for {len(labels)} images"
    if not found:
        raise InputError(f"{problem}; give one time in seconds for each")
    warnings.add(f"{problem}; using the {len(found)} whose numbers have a line there")
    return found
