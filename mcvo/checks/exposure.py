"""Images that are too bright, too dark or too flat to track."""

from collections.abc import Sequence

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory
from mcvo.core.arrays import Bools, Floats, Image

_SAMPLES_ACROSS = 100
_WHITE = 250
_MAX_SATURATED = 0.6
_MIN_BRIGHTEST = 24
_MIN_CONTRAST = 12


def levels(image: Image, mask: Bools | None) -> Floats:
    """The 2nd, 50th and 98th percentile of the grey levels, and the share that is saturated.

    Only the circle that fits the image's longer side counts, as a fisheye's corners are black.
    """
    (height, width) = image.shape
    step = max(max(image.shape) // _SAMPLES_ACROSS, 1)
    v, u = np.mgrid[0:height:step, 0:width:step]
    used = np.hypot(u - width / 2, v - height / 2) < 0.4 * max(width, height)
    if mask is not None and mask.shape == image.shape:
        used &= mask[::step, ::step]
    grey = image[::step, ::step][used] if used.any() else image
    return np.append(np.percentile(grey, [2, 50, 98]), np.mean(grey >= _WHITE))


def check_exposure(camera: str, samples: Sequence[Floats]) -> Finding:
    """From the `levels` of some of a camera's images."""
    subject = FindingFactory("Exposure", camera)
    darkest, middle, brightest, saturated = np.median(samples, axis=0)
    span = f"grey levels {darkest:.0f} to {brightest:.0f}"
    if saturated > _MAX_SATURATED:
        return subject.problem(f"{saturated:.0%} of the image is saturated; shorten the exposure")
    if brightest < _MIN_BRIGHTEST:
        return subject.problem(
            f"too dark, {span}; check the lens cap, the exposure and the images' bit depth"
        )
    if brightest - darkest < _MIN_CONTRAST:
        return subject.problem(f"no contrast, {span}; check for glare, fog or a blank view")
    return subject.ok(f"{span}, median {middle:.0f}, {saturated:.0%} saturated")
