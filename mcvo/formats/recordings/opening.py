"""Telling bags and folders apart, and choosing their sensors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.bags import Bag
from mcvo.formats.bags.names import IMAGES
from mcvo.formats.images import read_image
from mcvo.formats.recordings import tables
from mcvo.formats.recordings.from_bag import read_bag, read_sensors
from mcvo.formats.recordings.from_folder import list_images, match_folders, read_folder
from mcvo.formats.recordings.ordering import in_stamp_order
from mcvo.formats.recordings.recording import Recording, Source, Warnings
from mcvo.formats.rigs import load_rig
from mcvo.formats.rigs.kitti import assumed_size
from mcvo.formats.sensors import image_layout
from mcvo.formats.sensors.cameras import all_cameras, choose_cameras
from mcvo.formats.sensors.gnss import choose_gnss
from mcvo.formats.sensors.imus import choose_imu
from mcvo.formats.sensors.readers import GnssReader, ImageReader, Reader, first_frame, imu_reader
from mcvo.formats.sensors.topic_source import SelectionLog, named
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Rig

_Size = tuple[int, int]


@dataclass(frozen=True)
class _Wishes:
    """The arguments of `open_recording` that choose the IMU and GNSS."""

    imu: bool
    gnss: bool
    pose_topic: str | None
    gnss_topic: str | None
    imu_topic: str | None


def open_recording(
    path: Path,
    rig: Rig | None = None,
    *,
    imu: bool = True,
    gnss: bool = True,
    pose_topic: str | None = None,
    gnss_topic: str | None = None,
    imu_topic: str | None = None,
    rig_files: Sequence[Path] = (),
) -> Recording:
    """A bag or a data set folder, with `rig`, that of `rig_files`, or the one in or beside it.

    The recording's own `rig` has the lenses scaled to its images.
    """
    warnings = Warnings()
    remarks = SelectionLog()
    content = _content(path, warnings)
    rig = rig or load_rig(*rig_files or [path], image_size=_first_size(content))
    wishes = _Wishes(imu, gnss, pose_topic, gnss_topic, imu_topic)
    if isinstance(content, Bag):
        rig, source = _open_bag(content, rig, wishes, remarks, warnings)
    else:
        rig, source = _open_folders(content, rig, wishes, remarks, warnings)
    for warning in remarks.warnings:
        warnings.add(warning)
    return Recording(path, rig, source, warnings, remarks.lines)


def _open_bag(
    bag: Bag, rig: Rig, wishes: _Wishes, remarks: SelectionLog, warnings: Warnings
) -> tuple[Rig, Source]:
    cameras = choose_cameras(bag, rig.cameras, remarks)
    for topic, indices in cameras.items():
        if frame := first_frame(bag, topic):
            height, width = frame.image.shape
            rig = _fitted(rig, indices, (width, height), topic.name, remarks)
    imu = choose_imu(bag, rig, wishes.imu_topic, remarks) if wishes.imu else ()
    gnss = choose_gnss(bag, wishes.pose_topic, wishes.gnss_topic, remarks) if wishes.gnss else None

    def read() -> Iterator[Measurement]:
        readers: list[Reader] = [
            ImageReader(topic, {index: rig.cameras[index] for index in indices})
            for topic, indices in cameras.items()
        ]
        readers += [imu_reader(imu)] if imu else []
        readers += [GnssReader(gnss)] if gnss else []
        return read_sensors(bag, readers, warnings)

    count = sum(bag.counts[topic] * len(indices) for topic, indices in cameras.items())
    return rig, Source(read, count, bool(imu), bool(gnss))


def _open_folders(
    content: list[Path], rig: Rig, wishes: _Wishes, remarks: SelectionLog, warnings: Warnings
) -> tuple[Rig, Source]:
    root = content[0].parent
    size = _size_in(content[0]) if len(content) == 1 else None
    if size and image_layout.holds_all(rig.cameras, *size):
        folders = {0: content[0]}
        sharing = {0: list(range(len(rig.cameras)))}
    else:
        folders = match_folders(content, rig.cameras, warnings)
        sharing = {index: [index] for index in folders}
        rig = _with_image_sizes(rig, folders)
    for first, folder in folders.items():
        remarks.take(" and ".join(rig.cameras[i].name for i in sharing[first]), f"{folder.name}/")
        if size := _size_in(folder):
            rig = _fitted(rig, sharing[first], size, folder, remarks)
    imu = _imu_table(root, rig, wishes.imu_topic, warnings) if wishes.imu else {}
    gnss = _gnss_table(root, wishes.pose_topic, wishes.gnss_topic) if wishes.gnss else {}
    for sensor, files in (("the IMU", imu), ("GNSS", gnss)):
        for file in files:
            remarks.take(sensor, file.relative_to(root))
    images = list_images(folders, warnings)

    def read() -> Iterator[Measurement]:
        return _split(read_folder(images, imu | gnss, warnings), rig, sharing)

    count = sum(len(sharing[image.camera]) for image in images)
    return rig, Source(read, count, bool(imu), bool(gnss))


def _fitted(
    rig: Rig, indices: list[int], size: _Size, source: object, remarks: SelectionLog
) -> Rig:
    """With the cameras that share a source scaled to its images."""
    try:
        own, warnings = image_layout.fitted([rig.cameras[index] for index in indices], *size)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    remarks.warnings += warnings
    changed = dict(zip(indices, own, strict=True))
    cameras = tuple(changed.get(index, camera) for index, camera in enumerate(rig.cameras))
    return rig if cameras == rig.cameras else replace(rig, cameras=cameras)


def _split(
    measurements: Iterable[Measurement], rig: Rig, sharing: Mapping[int, list[int]]
) -> Iterator[Measurement]:
    for measurement in measurements:
        if not isinstance(measurement, Frame):
            yield measurement
            continue
        indices = sharing[measurement.camera]
        parts = image_layout.split(measurement.image, [rig.cameras[index] for index in indices])
        for index, image in zip(indices, parts, strict=True):
            yield Frame(measurement.t_ns, index, image)


def _first_size(content: Bag | list[Path]) -> _Size | None:
    """Of the first camera's images, for a calibration that has several sizes or none."""
    if not isinstance(content, Bag):
        return _size_in(content[0])
    topics = all_cameras(content)
    frame = first_frame(content, topics[0]) if topics else None
    return (frame.image.shape[1], frame.image.shape[0]) if frame else None


def _size_in(folder: Path) -> _Size | None:
    for file in layout.image_files(folder)[:3]:
        with suppress(InputError):
            height, width = read_image(file).shape
            return width, height
    return None


def read_frames(
    path: Path, topics: Sequence[str] = (), warnings: Warnings | None = None
) -> Iterator[Frame]:
    """The images of a recording that has no calibration yet.

    `topics` names the cameras' topics or folders, in order; by default all, sorted by name.
    Images that have the same number in their file names get the same stamp.
    """
    warnings = Warnings() if warnings is None else warnings
    content = _content(path, warnings)
    if isinstance(content, Bag):
        chosen = [named(content, name, *IMAGES) for name in topics]
        chosen = chosen or all_cameras(content)
        if not chosen:
            raise InputError(f"{path} has no Image or CompressedImage messages")
        names = [topic.name for topic in chosen]
        stream = read_bag(content, {topic: i for i, topic in enumerate(chosen)}, [], warnings)
    else:
        known = {folder.name: folder for folder in content}
        names = [name.strip("/") for name in topics] or list(known)
        if missing := [name for name in names if name not in known]:
            raise InputError(f"{path} has no folder {missing[0]}; it has {', '.join(known)}")
        images = list_images({i: known[name] for i, name in enumerate(names)}, warnings)
        stream = read_folder(images, {}, warnings)
    ordered = in_stamp_order(stream, names, warnings.add)
    return (frame for frame in ordered if isinstance(frame, Frame))


def _content(path: Path, warnings: Warnings) -> Bag | list[Path]:
    """The bag that `path` is or holds, or else its cameras' folders."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if not (path / "mav0").is_dir() and (files := layout.bag_files(path)):
        return Bag(files, warnings.add)
    if folders := layout.camera_folders(path):
        return folders
    if layout.image_files(path):
        return [path.resolve()]
    raise InputError(
        f"{path} is not a recording; expected a bag (.mcap, .db3, .bag), a EuRoC or KITTI "
        "odometry folder, or a folder of images for each camera"
    )


def _imu_table(
    root: Path, rig: Rig, name: str | None, warnings: Warnings
) -> dict[Path, tables.SensorTable]:
    path = _named_table(root, name) if name else root / tables.IMU.folder / "data.csv"
    if rig.imu and rig.imu.topic and not path.is_file():
        warnings.add(f"the rig file names an IMU, but there is no {path}; going on without it")
    if path.is_file() and rig.imu is None:
        warnings.add(f"{path} is not used: the calibration has no T_cam_imu")
    return {path: tables.IMU} if path.is_file() and rig.imu else {}


def _gnss_table(root: Path, pose: str | None, fix: str | None) -> dict[Path, tables.SensorTable]:
    """A topic that is asked for stands for its kind of table, as a folder has one of each."""
    kinds = [tables.POSES] if pose else [tables.FIXES] if fix else [tables.POSES, tables.FIXES]
    for table in kinds:
        if (path := root / table.folder / "data.csv").is_file():
            return {path: table}
    if pose or fix:
        raise InputError(f"{root} has no {kinds[0].folder}/data.csv to stand for {pose or fix}")
    return {}


def _named_table(root: Path, name: str) -> Path:
    path = root / name.strip("/") / "data.csv"
    if not path.is_file():
        raise InputError(f"{path} does not exist; in a folder, a topic is a sensor's folder")
    return path


def _with_image_sizes(rig: Rig, folders: dict[int, Path]) -> Rig:
    """The rig with KITTI's image sizes, where its calib.txt was read away from the images."""
    cameras = list(rig.cameras)
    for index, folder in folders.items():
        camera = cameras[index]
        assumed = (camera.width, camera.height) == assumed_size(camera.lens)
        if assumed and folder.name.startswith("image_") and not any(camera.lens.coefficients):
            height, width = read_image(layout.image_files(folder)[0]).shape
            cameras[index] = replace(camera, width=width, height=height)
    return rig if cameras == list(rig.cameras) else replace(rig, cameras=tuple(cameras))
