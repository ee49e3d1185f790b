"""The cameras that a bag's camera_info topics describe."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.bags.names import camera_key, is_rectified, without_transport
from mcvo.formats.rigs import camera_info
from mcvo.formats.rigs.partial_rig import log
from mcvo.formats.rigs.section import Section
from mcvo.formats.sensors.cameras import image_streams, is_beside_a_pair
from mcvo.formats.sensors.image_layout import is_scaled, scaling_warning
from mcvo.formats.sensors.readers import first_frame
from mcvo.measurements import Frame
from mcvo.rig import Camera


@dataclass(frozen=True)
class DescribedCamera:
    """A camera and the optical frame that its camera_info names, both posed as it rectifies."""

    camera: Camera
    images: Topic
    info: Topic
    frame: str
    T_rectified_frame: Pose
    projection: Floats
    """(3, 4) P."""
    raw_fisheye: Camera | None
    """The raw camera, if ROS's fisheye calibrator has overwritten P."""
    first: Frame | None = None

    @property
    def offset(self) -> Floats:
        """From the camera that its pair's projection matrices count from."""
        return self.T_rectified_frame[:3, 3]

    def with_offset(self, offset: Floats) -> "DescribedCamera":
        """At another place in its pair."""
        T_frame = self.T_rectified_frame.copy()
        T_camera = self.camera.T_body_cam.copy()
        T_frame[:3, 3] = T_camera[:3, 3] = offset
        camera = replace(self.camera, T_body_cam=T_camera)
        return replace(self, camera=camera, T_rectified_frame=T_frame)


def described_cameras(bag: Bag) -> list[DescribedCamera]:
    """Each camera that has images and a camera_info, once, at the size of its images."""
    streams = image_streams(bag)
    described = [found for images in streams if (found := _describe(bag, images))]
    calibrated = [one.images for one in described]
    forms = defaultdict[object, list[DescribedCamera]](list)
    for one in described:
        if not is_beside_a_pair(one.images, calibrated):
            forms[camera_key(one.images.name), one.frame].append(one)
    return [_at_image_size(bag, _best_form(of_camera)) for of_camera in forms.values()]


def _best_form(forms: list[DescribedCamera]) -> DescribedCamera:
    """The raw images, if one camera_info describes them and the rectified ones alike.

    A driver with a camera_info for each, as ZED's, may state no R for the raw pair.
    """
    rectified = {one.info for one in forms if is_rectified(one.images.name)}

    def rank(one: DescribedCamera) -> tuple[bool, int]:
        order = 1 if is_rectified(one.images.name) else 0 if one.info in rectified else 2
        return "preview" in one.images.name, order

    return min(forms, key=rank)


def _describe(bag: Bag, images: Topic) -> DescribedCamera | None:
    topic = _info_topic(bag, images)
    message = next(bag.messages(topic), None) if topic else None
    if topic is None or message is None:
        return None
    fields = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(message).items()}
    info = Section(bag.path, fields, f"{topic.name}.")
    if not info.numbers("K").any():
        log.warning(f"{info.where('K')} is zero: that camera is not calibrated, and is left out")
        return None
    raw = camera_info.raw_camera(info)
    camera = camera_info.rectified_camera(info) if is_rectified(images.name) else raw
    return DescribedCamera(
        camera=replace(_cropped_and_binned(camera, message), topic=images.name),
        images=images,
        info=topic,
        frame=message.header.frame_id.strip("/"),
        T_rectified_frame=raw.T_body_cam,
        projection=info.numbers("P", 12).reshape(3, 4),
        raw_fisheye=raw if camera_info.has_overwritten_projection(info) else None,
    )


def _info_topic(bag: Bag, images: Topic) -> Topic | None:
    """The one beside the images or below them; of several, the one that is named like them."""
    stem = without_transport(images.name)
    folder = stem.rpartition("/")[0]
    near = [
        topic
        for topic in bag.topics("CameraInfo")
        if topic.name.strip("/").rpartition("/")[0] in (folder, stem)
    ]

    def likeness(topic: Topic) -> tuple[int, bool]:
        shared = set(camera_key(topic.name)) & set(camera_key(stem))
        return len(shared), is_rectified(topic.name) == is_rectified(stem)

    return max(near, key=likeness, default=None)


def _cropped_and_binned(camera: Camera, message: Any) -> Camera:
    """camera_info describes the full sensor, of which the images may be a part."""
    roi = message.roi
    lens = camera.lens
    x = max(message.binning_x, 1)
    y = max(message.binning_y, 1)
    cx = (lens.cx - roi.x_offset + 0.5) / x - 0.5
    cy = (lens.cy - roi.y_offset + 0.5) / y - 0.5
    return replace(
        camera,
        lens=replace(lens, fx=lens.fx / x, fy=lens.fy / y, cx=cx, cy=cy),
        width=max(min(roi.width or camera.width, camera.width) // x, 1),
        height=max(min(roi.height or camera.height, camera.height) // y, 1),
    )


def _at_image_size(bag: Bag, described: DescribedCamera) -> DescribedCamera:
    camera = described.camera
    first = first_frame(bag, described.images)
    if first and is_scaled(camera, *first.image.shape[::-1]):
        height, width = first.image.shape
        log.warning(scaling_warning(replace(camera, name=described.images.name), width, height))
        camera = camera.resized(width, height)
    return replace(described, camera=camera, first=first)
