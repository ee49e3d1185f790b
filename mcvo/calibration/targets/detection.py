"""From a recording of a target to the corners of its distinct poses."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from mcvo.calibration.targets.patterns import Corners, Target
from mcvo.core.arrays import Floats, Image
from mcvo.errors import InputError
from mcvo.measurements import Frame

MAX_VIEWS = 150
"""Per camera."""
_SAME_EXPOSURE_NS = 10_000_000
_STILL = 0.002
"""The share of a thumbnail that must change for an image to be searched at all."""
_NEW_POSE = 0.015
"""How far corners must have moved since the last view that was kept, in image widths."""


@dataclass
class Detections:
    """One camera's image size, and its corners by the number of the exposure."""

    size: tuple[int, int]
    corners: dict[int, Corners] = field(default_factory=dict)


def find_corners(frames: Iterable[Frame], target: Target) -> dict[int, Detections]:
    """By camera. Of a video, only exposures in which the target has moved are kept."""
    cameras: dict[int, Detections] = {}
    thumbnails: dict[int, Floats] = {}
    for number, images in enumerate(_exposures(frames)):
        for index, image in images.items():
            size = image.shape[1], image.shape[0]
            if cameras.setdefault(index, Detections(size)).size != size:
                raise InputError(f"camera {index}'s images differ in size; record them all alike")
        small = {index: _thumbnail(image) for index, image in images.items()}
        if not any(_has_changed(thumbnails.get(index), each) for index, each in small.items()):
            continue
        thumbnails |= small
        found = {i: corners for i, image in images.items() if (corners := target.find(image))}
        if any(_is_new(corners, cameras[index]) for index, corners in found.items()):
            for index, corners in found.items():
                cameras[index].corners[number] = corners
    _thin(list(cameras.values()))
    return cameras


def _exposures(frames: Iterable[Frame]) -> Iterator[dict[int, Image]]:
    """The images of one moment. A camera may lag behind the others by a few."""
    waiting: list[tuple[int, dict[int, Image]]] = []
    for frame in frames:
        near = [
            (abs(t_ns - frame.t_ns), row)
            for row, (t_ns, images) in enumerate(waiting)
            if abs(t_ns - frame.t_ns) <= _SAME_EXPOSURE_NS and frame.camera not in images
        ]
        if near:
            waiting[min(near)[1]][1][frame.camera] = frame.image
        else:
            waiting.append((frame.t_ns, {frame.camera: frame.image}))
        if len(waiting) > 8:
            yield waiting.pop(0)[1]
    yield from (images for _, images in waiting)


def _thumbnail(image: Image) -> Floats:
    return np.asarray(cv2.resize(image, (64, 48), interpolation=cv2.INTER_AREA), float)


def _has_changed(before: Floats | None, now: Floats) -> bool:
    return before is None or bool(np.mean(np.abs(now - before) > 0.5 * now.std()) > _STILL)


def _is_new(corners: Corners, seen: Detections) -> bool:
    if not seen.corners:
        return True
    last = seen.corners[max(seen.corners)]
    _, rows, last_rows = np.intersect1d(corners.marks, last.marks, return_indices=True)
    moved = np.linalg.norm(corners.pixels[rows] - last.pixels[last_rows], axis=1)
    return not len(rows) or bool(moved.mean() > _NEW_POSE * seen.size[0])


def _thin(cameras: Sequence[Detections]) -> None:
    """Keep exposures evenly spread, and the same ones in all cameras."""
    keys = sorted({key for seen in cameras for key in seen.corners})
    stride = -(-max((len(seen.corners) for seen in cameras), default=0) // MAX_VIEWS)
    for seen in cameras if stride > 1 else ():
        seen.corners = {key: seen.corners[key] for key in keys[::stride] if key in seen.corners}
