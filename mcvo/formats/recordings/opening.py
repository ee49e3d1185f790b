"""Telling bags and folders apart, and choosing their sensors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.bags import Bag
from mcvo.formats.bags.names import IMAGES, image_topics
from mcvo.formats.images import read_image
from mcvo.formats.recordings import tables
from mcvo.formats.recordings import topics as choose
from mcvo.formats.recordings.from_bag import read_bag
from mcvo.formats.recordings.from_folder import list_images, match_folders, read_folder
from mcvo.formats.recordings.ordering import in_stamp_order
from mcvo.formats.recordings.recording import Recording, Source, Warnings
from mcvo.formats.rigs import load_rig
from mcvo.formats.rigs.kitti import assumed_size
from mcvo.measurements import Frame
from mcvo.rig import Rig


def open_recording(
    path: Path,
    rig: Rig | None = None,
    *,
    imu: bool = True,
    gnss: bool = True,
    pose_topic: str | None = None,
    gnss_topic: str | None = None,
    imu_topic: str | None = None,
) -> Recording:
    """A bag or a data set folder, with `rig` or else the calibration in or beside it."""
    warnings = Warnings()
    content = _content(path, warnings)
    rig = rig or load_rig(path)
    if isinstance(content, Bag):
        cameras = choose.camera_topics(content, rig.cameras, warnings)
        inertial = choose.imu_topic(content, rig, imu_topic, warnings) if imu else None
        satellite = choose.gnss_topic(content, pose_topic, gnss_topic, warnings) if gnss else None
        others = [topic for topic in (inertial, satellite) if topic]
        read = partial(read_bag, content, cameras, others, warnings)
        count = sum(content.counts[topic] for topic in cameras)
        return Recording(path, rig, Source(read, count, bool(inertial), bool(satellite)), warnings)
    folders = match_folders(content, rig.cameras, warnings)
    root = content[0].parent
    imu_table = _imu_table(root, rig, imu_topic, warnings) if imu else {}
    gnss_table = _gnss_table(root, pose_topic, gnss_topic) if gnss else {}
    images = list_images(folders, warnings)
    read = partial(read_folder, images, imu_table | gnss_table, warnings)
    source = Source(read, len(images), bool(imu_table), bool(gnss_table))
    return Recording(path, _with_image_sizes(rig, folders), source, warnings)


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
        chosen = [choose.named(content, name, *IMAGES) for name in topics]
        chosen = chosen or image_topics(content)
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
) -> dict[Path, tables.Table]:
    path = _named_table(root, name) if name else root / tables.IMU.folder / "data.csv"
    if path.is_file() and rig.imu is None:
        warnings.add(f"{path} is not used: the calibration has no T_cam_imu")
    return {path: tables.IMU} if path.is_file() and rig.imu else {}


def _gnss_table(root: Path, pose: str | None, fix: str | None) -> dict[Path, tables.Table]:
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
