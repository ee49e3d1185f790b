"""Tracked points, drawn on their images."""

from collections.abc import Sequence

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Floats, Image
from mcvo.report.page import Html, columns, element, folded, picture, section
from mcvo.result import Snapshot

_STEREO_BGR = (120, 230, 40)
"""The colour of a stereo match: green."""
_SINGLE_BGR = (0, 170, 255)
"""The colour of a point that one camera sees: orange."""
_MAX_SNAPSHOTS = 4
"""The most snapshots in a report, which bounds the page's size."""
_MAX_WIDTH = 800
"""In pixels. A wider image is scaled down, which bounds the page's size."""
_SHIFT = 4
"""OpenCV draws at fractions of a pixel, given coordinates with this many extra bits."""


def tracks_section(snapshots: Sequence[Snapshot], start_ns: int) -> Html:
    """Return a section with a few snapshots of the run: the middle one open, the others folded."""
    if not snapshots:
        return Html()
    count = min(len(snapshots), _MAX_SNAPSHOTS)
    chosen = [snapshots[i] for i in np.linspace(0, len(snapshots) - 1, count).astype(int)]
    shown = [(f"At {(s.frame_set.t_ns - start_ns) / 1e9:.1f} s", _pictures(s)) for s in chosen]
    moment, pictures = shown.pop(count // 2)
    legend = (
        f"{moment}. Green rings are stereo matches and orange dots are seen by one camera. "
        "Lines show the motion since the frame set before."
    )
    return section("Tracks", element("p", legend), pictures, *(folded(*other) for other in shown))


def _pictures(snapshot: Snapshot) -> Html:
    _, inverse, counts = np.unique(snapshot.ids, return_inverse=True, return_counts=True)
    stereo = counts[inverse] > 1
    pictures = []
    for camera, image in enumerate(snapshot.frame_set.images):
        if image is None:
            pictures.append(element("p", f"Camera {camera} gave no image."))
            continue
        selected = (snapshot.cameras == camera) & np.isfinite(snapshot.pixels).all(axis=1)
        drawn = draw(
            image,
            snapshot.pixels[selected],
            np.nan_to_num(snapshot.flow[selected]),
            stereo[selected],
        )
        _, data = cv2.imencode(".jpg", drawn, [cv2.IMWRITE_JPEG_QUALITY, 85])
        caption = f"Camera {camera}: {selected.sum()} tracks, {stereo[selected].sum()} in stereo."
        pictures.append(picture(data.tobytes(), "jpeg", caption))
    return columns(*pictures)


def draw(
    image: Image, pixels: Floats, flow: Floats, stereo: Bools, max_width: int = _MAX_WIDTH
) -> Image:
    """Return an image in BGR, with N `pixels` (N, 2) and their `flow` (N, 2) drawn on it.

    `stereo` (N,) marks the stereo matches. The image is scaled down to `max_width` pixels.
    """
    scale = min(max_width / image.shape[1], 1.0)
    small = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    canvas = cv2.cvtColor(small, cv2.COLOR_GRAY2BGR)
    ends = (np.array([pixels, pixels - flow]).clip(-1e5, 1e5) + 0.5) * scale - 0.5
    heads, tails = np.rint(ends * 2**_SHIFT).astype(int).tolist()
    for head, tail, matched in zip(heads, tails, stereo, strict=True):
        if matched:
            colour = _STEREO_BGR
            radius = 4
            thickness = 1
        else:
            colour = _SINGLE_BGR
            radius = 2
            thickness = cv2.FILLED
        cv2.line(canvas, tail, head, colour, 1, cv2.LINE_AA, _SHIFT)
        cv2.circle(canvas, head, radius << _SHIFT, colour, thickness, cv2.LINE_AA, _SHIFT)
    return np.asarray(canvas, np.uint8)
