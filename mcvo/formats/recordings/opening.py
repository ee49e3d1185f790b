"""Open a bag or a data set folder, and choose its sensors."""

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
from mcvo.formats.sensors.topic_source import SelectionLog, require_topic
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Rig

_Size = tuple[int, int]


@dataclass(frozen=True)
class _SensorOptions:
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
    """Open a bag or a data set folder, with `rig`, that of `rig_files`, or the one found there.

    Without either argument, the calibration is looked for in or beside `path`.

    The recording's own `rig` has the lenses scaled to its images.
    """
    warnings = Warnings()
    selection = SelectionLog()
    content = _content(path, warnings)
    rig = rig or load_rig(*rig_files or [path], image_size=_first_size(content))
    options = _SensorOptions(
        imu=imu, gnss=gnss, pose_topic=pose_topic, gnss_topic=gnss_topic, imu_topic=imu_topic
    )
    if isinstance(content, Bag):
        rig, source = _open_bag(content, rig, options, selection=selection, warnings=warnings)
    else:
        rig, source = _open_folders(content, rig, options, selection=selection, warnings=warnings)
    for warning in selection.warnings:
        warnings.add(warning)
    return Recording(path, rig, source, warnings, choices=selection.lines)


def _open_bag(
    bag: Bag, rig: Rig, options: _SensorOptions, selection: SelectionLog, warnings: Warnings
) -> tuple[Rig, Source]:
    """Choose a bag's topics. Return the rig, fitted to the images' sizes, and the source."""
    cameras = choose_cameras(bag, rig.cameras, selection)
    for topic, indices in cameras.items():
        frame = first_frame(bag, topic)
        if frame:
            height, width = frame.image.shape
            rig = _fitted(rig, indices, (width, height), source=topic.name, selection=selection)
    imu = choose_imu(bag, rig, options.imu_topic, selection) if options.imu else ()
    gnss = (
        choose_gnss(bag, options.pose_topic, options.gnss_topic, selection)
        if options.gnss
        else None
    )

    def read() -> Iterator[Measurement]:
        readers: list[Reader] = [
            ImageReader(topic, {index: rig.cameras[index] for index in indices})
            for topic, indices in cameras.items()
        ]
        if imu:
            readers.append(imu_reader(imu))
        if gnss:
            readers.append(GnssReader(gnss))
        return read_sensors(bag, readers, warnings)

    count = sum(bag.counts[topic] * len(indices) for topic, indices in cameras.items())
    return rig, Source(read, count, has_imu=bool(imu), has_gnss=bool(gnss))


def _open_folders(
    content: list[Path],
    rig: Rig,
    options: _SensorOptions,
    selection: SelectionLog,
    warnings: Warnings,
) -> tuple[Rig, Source]:
    """Choose a data set's folders. Return the rig, fitted to the images' sizes, and the source."""
    root = content[0].parent
    size = _size_in(content[0]) if len(content) == 1 else None
    if size and image_layout.is_shared_image(rig.cameras, *size):
        folders = {0: content[0]}
        sharing = {0: list(range(len(rig.cameras)))}
    else:
        folders = match_folders(content, rig.cameras, warnings)
        sharing = {index: [index] for index in folders}
        rig = _with_image_sizes(rig, folders)
    for first, folder in folders.items():
        selection.add_selected(
            " and ".join(rig.cameras[i].name for i in sharing[first]), f"{folder.name}/"
        )
        size = _size_in(folder)
        if size:
            rig = _fitted(rig, sharing[first], size, source=folder, selection=selection)
    imu = _imu_table(root, rig, options.imu_topic, warnings) if options.imu else {}
    gnss = _gnss_table(root, options.pose_topic, options.gnss_topic) if options.gnss else {}
    for sensor, files in (("the IMU", imu), ("GNSS", gnss)):
        for file in files:
            selection.add_selected(sensor, file.relative_to(root))
    images = list_images(folders, warnings)

    def read() -> Iterator[Measurement]:
        return _split(read_folder(images, imu | gnss, warnings), rig, sharing)

    count = sum(len(sharing[image.camera]) for image in images)
    return rig, Source(read, count, has_imu=bool(imu), has_gnss=bool(gnss))


def _fitted(
    rig: Rig, indices: list[int], size: _Size, source: object, selection: SelectionLog
) -> Rig:
    """Return the rig with the cameras that share a source scaled to that source's images."""
    try:
        scaled, warnings = image_layout.scale_cameras(
            [rig.cameras[index] for index in indices], *size
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    selection.warnings += warnings
    changed = dict(zip(indices, scaled, strict=True))
    cameras = tuple(changed.get(index, camera) for index, camera in enumerate(rig.cameras))
    return rig if cameras == rig.cameras else replace(rig, cameras=cameras)


def _split(
    measurements: Iterable[Measurement], rig: Rig, sharing: Mapping[int, list[int]]
) -> Iterator[Measurement]:
    """Split images among cameras. `sharing` lists the rig's cameras for each folder's index."""
    for measurement in measurements:
        if not isinstance(measurement, Frame):
            yield measurement
            continue
        indices = sharing[measurement.camera]
        parts = image_layout.split(measurement.image, [rig.cameras[index] for index in indices])
        for index, image in zip(indices, parts, strict=True):
            yield Frame(measurement.t_ns, index, image)


def _first_size(content: Bag | list[Path]) -> _Size | None:
    """Return the first camera's width and height, for a calibration with several sizes or none."""
    if not isinstance(content, Bag):
        return _size_in(content[0])
    topics = all_cameras(content)
    frame = first_frame(content, topics[0]) if topics else None
    return (frame.image.shape[1], frame.image.shape[0]) if frame else None


def _size_in(folder: Path) -> _Size | None:
    """Return the width and height of the first readable one of a folder's first three images."""
    for file in layout.image_files(folder)[:3]:
        with suppress(InputError):
            height, width = read_image(file).shape
            return width, height
    return None


def read_frames(
    path: Path, topics: Sequence[str] = (), warnings: Warnings | None = None
) -> Iterator[Frame]:
    """Read the images of a recording that has no calibration yet.

    `topics` names the cameras' topics or folders, in order; by default all, sorted by name. Images
    that have the same number in their file names get the same stamp.
    """
    warnings = Warnings() if warnings is None else warnings
    content = _content(path, warnings)
    if isinstance(content, Bag):
        chosen = [require_topic(content, name, *IMAGES) for name in topics]
        chosen = chosen or all_cameras(content)
        if not chosen:
            raise InputError(f"{path} has no Image or CompressedImage messages")
        names = [topic.name for topic in chosen]
        stream = read_bag(content, {topic: i for i, topic in enumerate(chosen)}, [], warnings)
    else:
        known = {folder.name: folder for folder in content}
        names = [name.strip("/") for name in topics] or list(known)
        missing = [name for name in names if name not in known]
        if missing:
            raise InputError(f"{path} has no folder {missing[0]}; it has {', '.join(known)}")
        images = list_images({i: known[name] for i, name in enumerate(names)}, warnings)
        stream = read_folder(images, {}, warnings)
    ordered = in_stamp_order(stream, names, warnings.add)
    return (frame for frame in ordered if isinstance(frame, Frame))


def _content(path: Path, warnings: Warnings) -> Bag | list[Path]:
    """Return the bag that `path` is or holds, or else its cameras' folders."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    files = [] if (path / "mav0").is_dir() else layout.bag_files(path)
    if files:
        return Bag(files, warnings.add)
    folders = layout.camera_folders(path)
    if folders:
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
    """Find the GNSS table. A topic only selects poses or fixes, as a folder has one of each."""
    if pose:
        kinds = [tables.POSES]
    elif fix:
        kinds = [tables.FIXES]
    else:
        kinds = [tables.POSES, tables.FIXES]
    for table in kinds:
        path = root / table.folder / "data.csv"
        if path.is_file():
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
    """Return the rig with KITTI's true image sizes, if calib.txt was read without the images."""
    cameras = list(rig.cameras)
    for index, folder in folders.items():
        camera = cameras[index]
        assumed = (camera.width, camera.height) == assumed_size(camera.lens)
        if assumed and folder.name.startswith("image_") and not any(camera.lens.coefficients):
            height, width = read_image(layout.image_files(folder)[0]).shape
            cameras[index] = replace(camera, width=width, height=height)
    return rig if cameras == list(rig.cameras) else replace(rig, cameras=tuple(cameras))
