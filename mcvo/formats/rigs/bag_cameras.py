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
from mcvo.formats.sensors.cameras import image_streams, is_auxiliary_stream
from mcvo.formats.sensors.image_layout import is_scaled, scaling_warning
from mcvo.formats.sensors.readers import first_frame
from mcvo.measurements import Frame
from mcvo.rig import Camera


@dataclass(frozen=True)
class DescribedCamera:
    """A camera and the optical frame that its camera_info names, posed in the rectified frame."""

    camera: Camera
    images: Topic
    info: Topic
    frame: str
    T_rectified_frame: Pose
    """The pose of the optical frame in the frame of the pair's rectified reference camera."""
    projection: Floats
    """The projection matrix P, (3, 4)."""
    raw_fisheye: Camera | None
    """The raw camera, if ROS's fisheye calibrator has overwritten P."""
    first: Frame | None = None
    """The camera's first image, once it has been read."""

    @property
    def offset(self) -> Floats:
        """The position (3,) in metres, from the reference camera of the pair's P matrices."""
        return self.T_rectified_frame[:3, 3]

    def with_offset(self, offset: Floats) -> "DescribedCamera":
        """Return a copy at another position (3,) in its pair, in metres."""
        T_frame = self.T_rectified_frame.copy()
        T_camera = self.camera.T_body_cam.copy()
        T_frame[:3, 3] = offset
        T_camera[:3, 3] = offset
        camera = replace(self.camera, T_body_cam=T_camera)
        return replace(self, camera=camera, T_rectified_frame=T_frame)


def described_cameras(bag: Bag) -> list[DescribedCamera]:
    """Return each camera that has images and a camera_info, once, at the size of its images."""
    candidates = [_describe(bag, images) for images in image_streams(bag)]
    described = [candidate for candidate in candidates if candidate]
    calibrated = [stream.images for stream in described]
    by_camera = defaultdict[object, list[DescribedCamera]](list)
    for stream in described:
        if not is_auxiliary_stream(stream.images, calibrated):
            by_camera[camera_key(stream.images.name), stream.frame].append(stream)
    return [_at_image_size(bag, _best_stream(streams)) for streams in by_camera.values()]


def _best_stream(streams: list[DescribedCamera]) -> DescribedCamera:
    """Choose one of a camera's image streams.

    The raw images are preferred only if one camera_info describes both them and the rectified
    ones. A driver with a camera_info for each, as ZED's, may state no R for the raw pair.
    """
    rectified_infos = {stream.info for stream in streams if is_rectified(stream.images.name)}

    def rank(stream: DescribedCamera) -> tuple[bool, int]:
        if is_rectified(stream.images.name):
            order = 1
        elif stream.info in rectified_infos:
            order = 0
        else:
            order = 2
        return "preview" in stream.images.name, order

    return min(streams, key=rank)


def _describe(bag: Bag, images: Topic) -> DescribedCamera | None:
    """Return the camera of an image topic, or None if it has no calibrated camera_info."""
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
    """Find the camera_info beside or below an image topic; of several, the most similar name."""
    stem = without_transport(images.name)
    folder = stem.rpartition("/")[0]
    near = [
        topic
        for topic in bag.topics("CameraInfo")
        if topic.name.strip("/").rpartition("/")[0] in (folder, stem)
    ]

    def similarity(topic: Topic) -> tuple[int, bool]:
        shared = set(camera_key(topic.name)) & set(camera_key(stem))
        return len(shared), is_rectified(topic.name) == is_rectified(stem)

    return max(near, key=similarity, default=None)


def _cropped_and_binned(camera: Camera, message: Any) -> Camera:
    """Apply the ROI and the binning to a camera, as camera_info describes the full sensor."""
    roi = message.roi
    lens = camera.lens
    binning_x = max(message.binning_x, 1)
    binning_y = max(message.binning_y, 1)
    cx = (lens.cx - roi.x_offset + 0.5) / binning_x - 0.5
    cy = (lens.cy - roi.y_offset + 0.5) / binning_y - 0.5
    return replace(
        camera,
        lens=replace(lens, fx=lens.fx / binning_x, fy=lens.fy / binning_y, cx=cx, cy=cy),
        width=max(min(roi.width or camera.width, camera.width) // binning_x, 1),
        height=max(min(roi.height or camera.height, camera.height) // binning_y, 1),
    )


def _at_image_size(bag: Bag, described: DescribedCamera) -> DescribedCamera:
    """Attach the first image, and resize the camera if the images are scaled."""
    camera = described.camera
    first = first_frame(bag, described.images)
    if first and is_scaled(camera, *first.image.shape[::-1]):
        height, width = first.image.shape
        log.warning(scaling_warning(replace(camera, name=described.images.name), width, height))
        camera = camera.resized(width, height)
    return replace(described, camera=camera, first=first)
