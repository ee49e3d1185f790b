"""The calibration inside a bag: camera_info topics, placed by /tf_static."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.bags.names import image_topics, sensor_topics
from mcvo.formats.rigs import camera_info
from mcvo.formats.rigs.finding import NoCalibration
from mcvo.formats.rigs.part import Anchor, Part, check_camera_count, log
from mcvo.formats.rigs.section import Section
from mcvo.formats.ros_messages import rigid_motion
from mcvo.geometry.poses import inverse
from mcvo.rig import Camera, ImuModel


class _StaticFrames:
    """The tree of /tf_static."""

    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}
        for topic in bag.topics("TFMessage"):
            for message in bag.messages(topic) if topic.name.endswith("tf_static") else ():
                for link in message.transforms:
                    self._add(link, f"{bag.path}: {topic.name}")

    def pose(self, target: str, source: str) -> Pose | None:
        """`T_target_source`, or None if the two frames are not linked."""
        (root, T_root_target), (other, T_root_source) = self._rooted(target), self._rooted(source)
        return inverse(T_root_target) @ T_root_source if root and root == other else None

    def _add(self, link: Any, where: str) -> None:
        try:
            T = rigid_motion(link.transform.translation, link.transform.rotation)
        except InputError as error:
            log.warning(f"{where}: leaving out {link.child_frame_id}: {error}")
        else:
            self._parents[link.child_frame_id.strip("/")] = link.header.frame_id.strip("/"), T

    def _rooted(self, frame: str) -> tuple[str, Pose]:
        frame, T, seen = frame.strip("/"), np.eye(4), set[str]()
        while frame in self._parents and frame not in seen:
            seen.add(frame)
            frame, T_parent_child = self._parents[frame]
            T = T_parent_child @ T
        return frame, T


@dataclass(frozen=True)
class _Described:
    """A camera and the optical frame that its camera_info names, both posed as it rectifies."""

    camera: Camera
    frame: str
    T_rectified_frame: Pose

    @property
    def offset(self) -> Floats:
        """From the left camera of its pair."""
        return self.T_rectified_frame[:3, 3]


def read(bag: Bag) -> Part:
    """The cameras that have images and a camera_info, and the IMU and antenna if tf has them."""
    described = [found for topic in bag.topics("CameraInfo") if (found := _describe(bag, topic))]
    if not described:
        raise NoCalibration(
            f"{bag.path}: found no calibration beside the bag, and no camera_info with images in "
            "it; name a calibration file with --rig"
        )
    check_camera_count(len(described), bag.path)
    frames, origin = _StaticFrames(bag), described[0].frame
    cameras = _placed(described, frames, bag)
    imu = _linked_sensor(bag, "Imu", frames, origin)
    T_body_origin = inverse(imu[1] if imu else cameras[0].T_body_cam)
    receiver = _linked_sensor(bag, "NavSatFix", frames, origin)
    return Part(
        bag.path,
        [replace(camera, T_body_cam=T_body_origin @ camera.T_body_cam) for camera in cameras],
        Anchor.IMU if imu else Anchor.OWN,
        ImuModel(topic=imu[0].name) if imu else None,
        antenna=(T_body_origin @ receiver[1])[:3, 3] if receiver else None,
    )


def _describe(bag: Bag, topic: Topic) -> _Described | None:
    folder = topic.name.rpartition("/")[0]
    images = [t.name for t in image_topics(bag) if t.name.startswith(f"{folder}/")]
    images = [name for name in images if "/" not in _leaf(name, folder)]
    message = next(bag.messages(topic), None)
    if not images or message is None:
        return None
    image = min(images, key=lambda name: "rect" in _leaf(name, folder))
    fields = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(message).items()}
    info = Section(bag.path, fields, f"{topic.name}.")
    if not info.numbers("K").any():
        log.warning(f"{info.where('K')} is zero: that camera is not calibrated, and is left out")
        return None
    raw = camera_info.raw_camera(info)
    camera = camera_info.rectified_camera(info) if "rect" in _leaf(image, folder) else raw
    camera = replace(_cropped_and_binned(camera, message), topic=image)
    return _Described(camera, message.header.frame_id.strip("/"), raw.T_body_cam)


def _leaf(name: str, folder: str) -> str:
    return name.removeprefix(f"{folder}/").removesuffix("/compressed")


def _cropped_and_binned(camera: Camera, message: Any) -> Camera:
    """camera_info describes the full sensor, of which the images may be a part."""
    roi, lens = message.roi, camera.lens
    x, y = max(message.binning_x, 1), max(message.binning_y, 1)
    cx, cy = (lens.cx - roi.x_offset + 0.5) / x - 0.5, (lens.cy - roi.y_offset + 0.5) / y - 0.5
    return replace(
        camera,
        lens=replace(lens, fx=lens.fx / x, fy=lens.fy / y, cx=cx, cy=cy),
        width=max(min(roi.width or camera.width, camera.width) // x, 1),
        height=max(min(roi.height or camera.height, camera.height) // y, 1),
    )


def _placed(described: list[_Described], frames: _StaticFrames, bag: Bag) -> list[Camera]:
    """The cameras in the first one's optical frame.

    A pair's right camera may name the left one's frame, or a frame that tf lacks. Then its
    projection matrix places it, relative to the camera before it.
    """
    cameras: list[Camera] = []
    for index, this in enumerate(described):
        own_frame = all(this.frame != other.frame for other in described[:index])
        T = frames.pose(described[0].frame, this.frame) if index else np.eye(4)
        if T is not None and own_frame:
            T_origin_rectified = T @ inverse(this.T_rectified_frame)
        elif np.allclose(this.offset, described[index - 1].offset):
            raise InputError(
                f"{bag.path}: neither /tf_static nor camera_info says where {this.camera.topic} "
                f"(frame {this.frame!r}) sits relative to {described[0].frame!r}; "
                "name a calibration file with --rig"
            )
        T_origin_cam = T_origin_rectified @ this.camera.T_body_cam
        cameras.append(replace(this.camera, name=f"cam{index}", T_body_cam=T_origin_cam))
    return cameras


def _linked_sensor(
    bag: Bag, kind: str, frames: _StaticFrames, origin: str
) -> tuple[Topic, Pose] | None:
    """The first sensor of a kind whose frame tf links to `origin`, and its pose there."""
    for topic in sensor_topics(bag, kind):
        message = next(bag.messages(topic), None)
        if message and (T := frames.pose(origin, message.header.frame_id)) is not None:
            return topic, T
    return None
