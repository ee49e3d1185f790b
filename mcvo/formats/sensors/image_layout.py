"""Handle images that differ from the calibrated ones: several in one, or scaled."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Image
from mcvo.errors import InputError
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Camera

Crop = tuple[int, int, int, int]
"""A part of an image: x, y, width and height in pixels."""


def crops(cameras: Sequence[Camera], width: int, height: int) -> list[Crop]:
    """Return each camera's part of an image of `width` x `height` pixels that they share.

    Without a `Camera.crop`, they lie in rows in their order, if the image's size fits that.
    """
    stated = [camera.crop for camera in cameras if camera.crop]
    if len(stated) == len(cameras):
        for camera, (x, y, w, h) in zip(cameras, stated, strict=True):
            if x + w > width or y + h > height:
                raise InputError(
                    f"{camera.name}.crop is {[x, y, w, h]}, which reaches past the {width} x "
                    f"{height} images; give x, y, width and height in their pixels"
                )
        return stated
    if len(cameras) == 1:
        return [(0, 0, width, height)]
    for rows in range(1, len(cameras) + 1):
        columns, rest = divmod(len(cameras), rows)
        w = width // columns
        h = height // rows
        # A square grid has the aspect ratio of one camera, so it must match in exact size.
        fits = [
            (camera.width, camera.height) == (w, h) or (rows != columns and is_scaled(camera, w, h))
            for camera in cameras
        ]
        if all(fits) and not (rest or stated):
            return [(i % columns * w, i // columns * h, w, h) for i in range(len(cameras))]
    first = cameras[0]
    raise InputError(
        f"{' and '.join(camera.name for camera in cameras)} have one source of {width} x {height} "
        f"images, which is not {len(cameras)} of {first.width} x {first.height} side by side; give "
        "each camera its own rostopic, or its crop: [x, y, width, height]"
    )


def is_shared_image(cameras: Sequence[Camera], width: int, height: int) -> bool:
    """Return whether an image is shared by several cameras, by their crops or by its size."""
    if len(cameras) < 2:
        return False
    with suppress(InputError):
        return bool(crops(cameras, width, height))
    return all(camera.crop for camera in cameras)


def split(image: Image, cameras: Sequence[Camera]) -> list[Image]:
    """Return each camera's part of an image."""
    parts = crops(cameras, image.shape[1], image.shape[0])
    return [np.ascontiguousarray(image[y : y + h, x : x + w]) for x, y, w, h in parts]


def is_scaled(camera: Camera, width: int, height: int) -> bool:
    """Return whether images differ from the calibrated size but keep its aspect, to a pixel."""
    is_other = (width, height) != (camera.width, camera.height)
    return is_other and abs(height - camera.height * width / camera.width) < 1


def scaling_warning(camera: Camera, width: int, height: int) -> str:
    """Return the warning for images that are assumed to be scaled."""
    return (
        f"{camera.name} has {width} x {height} images but is calibrated for {camera.width} x "
        f"{camera.height}; they are taken to be scaled, which is wrong if the driver cuts them"
    )


def scale_cameras(
    cameras: Sequence[Camera], width: int, height: int
) -> tuple[list[Camera], list[str]]:
    """Return the cameras that share images of a size, with lenses scaled to it, and warnings."""
    parts = crops(cameras, width, height)
    result = []
    warnings = []
    if len(cameras) > 1 and not cameras[0].crop:
        order = ", ".join(
            f"{camera.name} at {list(crop)}" for camera, crop in zip(cameras, parts, strict=True)
        )
        warnings.append(f"the cameras share one image; taking {order}, as no crop is given")
    for camera, (_, _, w, h) in zip(cameras, parts, strict=True):
        if is_scaled(camera, w, h):
            warnings.append(scaling_warning(camera, w, h))
            camera = camera.resized(w, h)
        result.append(camera)
    return result, warnings


def join_frames(
    measurements: Iterable[Measurement], cameras: Sequence[Camera]
) -> Iterator[Measurement]:
    """Invert `split`: cameras that share a topic get one frame, with the last one's index."""
    waiting: dict[int, Frame] = {}
    for measurement in measurements:
        if not isinstance(measurement, Frame):
            yield measurement
            continue
        own = cameras[measurement.camera]
        sharing = [
            index
            for index, other in enumerate(cameras)
            if other is own or (other.topic and other.topic == own.topic)
        ]
        if len(sharing) == 1 and not own.crop:
            yield measurement
            continue
        waiting[measurement.camera] = measurement
        frames = [
            waiting[i] for i in sharing if i in waiting and waiting[i].t_ns == measurement.t_ns
        ]
        if len(frames) == len(sharing):
            image = _composed([frame.image for frame in frames], [cameras[i] for i in sharing])
            yield replace(frames[-1], image=image)


def _composed(images: Sequence[Image], cameras: Sequence[Camera]) -> Image:
    """Join images by their cameras' crops, or else side by side."""
    parts = [camera.crop for camera in cameras if camera.crop]
    if len(parts) < len(cameras):
        return np.hstack(images)
    size = max(y + h for _, y, _, h in parts), max(x + w for x, _, w, _ in parts)
    whole = np.zeros(size, np.uint8)
    for image, (x, y, w, h) in zip(images, parts, strict=True):
        whole[y : y + h, x : x + w] = image
    return whole
