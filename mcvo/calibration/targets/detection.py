"""Detection of a target's corners in a recording, keeping only its distinct poses."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from mcvo.calibration.targets.patterns import Corners, Target
from mcvo.core.arrays import Floats, Image
from mcvo.errors import InputError
from mcvo.measurements import Frame

MAX_VIEWS = 150
"""The number of views per camera to which a longer recording is thinned, to bound the solve."""
_SAME_EXPOSURE_NS = 10_000_000
"""Nanoseconds. Images of different cameras with stamps this close belong to one exposure."""
_MAX_PENDING = 8
"""The number of exposures that are kept open for the images of a camera that lags."""
_MIN_CHANGED_SHARE = 0.002
"""The share of a thumbnail that must change for an image to be searched at all."""
_MIN_CORNER_MOTION = 0.015
"""How far corners must have moved since the last view that was kept, in image widths."""


@dataclass
class Detections:
    """One camera's image size, and its corners by the number of the exposure."""

    size: tuple[int, int]
    corners: dict[int, Corners] = field(default_factory=dict)


def find_corners(frames: Iterable[Frame], target: Target) -> dict[int, Detections]:
    """Return the detections by camera. Only exposures in which the target has moved are kept."""
    cameras: dict[int, Detections] = {}
    thumbnails: dict[int, Floats] = {}
    for number, images in enumerate(_exposures(frames)):
        for index, image in images.items():
            size = image.shape[1], image.shape[0]
            detections_so_far = cameras.setdefault(index, Detections(size))
            if detections_so_far.size != size:
                raise InputError(f"camera {index}'s images differ in size; record them all alike")
        current = {index: _thumbnail(image) for index, image in images.items()}
        if not any(_has_changed(thumbnails.get(index), each) for index, each in current.items()):
            continue
        thumbnails |= current
        searched = {index: target.find(image) for index, image in images.items()}
        found = {index: corners for index, corners in searched.items() if corners}
        if any(_is_new(corners, cameras[index]) for index, corners in found.items()):
            for index, corners in found.items():
                cameras[index].corners[number] = corners
    _subsample(list(cameras.values()))
    return cameras


def _exposures(frames: Iterable[Frame]) -> Iterator[dict[int, Image]]:
    """Yield the images of each exposure, by camera. A camera may lag by a few exposures."""
    pending: list[tuple[int, dict[int, Image]]] = []
    for frame in frames:
        near = [
            (abs(t_ns - frame.t_ns), row)
            for row, (t_ns, images) in enumerate(pending)
            if abs(t_ns - frame.t_ns) <= _SAME_EXPOSURE_NS and frame.camera not in images
        ]
        if near:
            _, nearest = min(near)
            _, exposure = pending[nearest]
            exposure[frame.camera] = frame.image
        else:
            pending.append((frame.t_ns, {frame.camera: frame.image}))
        if len(pending) > _MAX_PENDING:
            _, oldest = pending.pop(0)
            yield oldest
    yield from (images for _, images in pending)


def _thumbnail(image: Image) -> Floats:
    return np.asarray(cv2.resize(image, (64, 48), interpolation=cv2.INTER_AREA), float)


def _has_changed(before: Floats | None, now: Floats) -> bool:
    return before is None or bool(
        np.mean(np.abs(now - before) > 0.5 * now.std()) > _MIN_CHANGED_SHARE
    )


def _is_new(corners: Corners, detections: Detections) -> bool:
    """Return whether the target has moved since this camera's last kept view."""
    if not detections.corners:
        return True
    last = detections.corners[max(detections.corners)]
    _, rows, last_rows = np.intersect1d(corners.marks, last.marks, return_indices=True)
    moved = np.linalg.norm(corners.pixels[rows] - last.pixels[last_rows], axis=1)
    return not len(rows) or bool(moved.mean() > _MIN_CORNER_MOTION * detections.size[0])


def _subsample(cameras: Sequence[Detections]) -> None:
    """Thin the exposures evenly and in place, keeping the same ones in all cameras."""
    keys = sorted({key for detections in cameras for key in detections.corners})
    stride = -(-max((len(detections.corners) for detections in cameras), default=0) // MAX_VIEWS)
    if stride <= 1:
        return
    for detections in cameras:
        detections.corners = {
            key: detections.corners[key] for key in keys[::stride] if key in detections.corners
        }
