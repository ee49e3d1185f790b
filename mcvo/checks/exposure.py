"""Images that are too bright, too dark or too flat to track."""

from collections.abc import Sequence

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory
from mcvo.core.arrays import Bools, Floats, Image

_SAMPLES_ACROSS = 100
"""About how many pixels are sampled along the image's longer side, which keeps the check cheap."""
_WHITE = 250
"""The grey level, of 255, from which a pixel counts as saturated."""
_MAX_SATURATED = 0.6
"""The share of saturated pixels past which too little of the image is left to track."""
_MIN_BRIGHTEST = 24
"""Grey levels. An image whose 98th percentile is lower is too dark to track."""
_MIN_CONTRAST = 12
"""Grey levels. The least range from the 2nd to the 98th percentile that can be tracked."""


def levels(image: Image, mask: Bools | None) -> Floats:
    """Return the 2nd, 50th and 98th percentile of the grey levels, and the saturated share.

    Only the circle that fits the image's longer side counts, as a fisheye's corners are black.
    """
    height, width = image.shape
    step = max(max(image.shape) // _SAMPLES_ACROSS, 1)
    v, u = np.mgrid[0:height:step, 0:width:step]
    used = np.hypot(u - width / 2, v - height / 2) < 0.4 * max(width, height)
    if mask is not None and mask.shape == image.shape:
        used &= mask[::step, ::step]
    grey = image[::step, ::step][used] if used.any() else image
    return np.append(np.percentile(grey, [2, 50, 98]), np.mean(grey >= _WHITE))


def check_exposure(camera: str, samples: Sequence[Floats]) -> Finding:
    """Check a camera's exposure, from the `levels` of some of its images."""
    report = FindingFactory("Exposure", camera)
    darkest, median, brightest, saturated = np.median(samples, axis=0)
    span = f"grey levels {darkest:.0f} to {brightest:.0f}"
    if saturated > _MAX_SATURATED:
        return report.problem(f"{saturated:.0%} of the image is saturated; shorten the exposure")
    if brightest < _MIN_BRIGHTEST:
        return report.problem(
            f"too dark, {span}; check the lens cap, the exposure and the images' bit depth"
        )
    if brightest - darkest < _MIN_CONTRAST:
        return report.problem(f"no contrast, {span}; check for glare, fog or a blank view")
    return report.ok(f"{span}, median {median:.0f}, {saturated:.0%} saturated")
