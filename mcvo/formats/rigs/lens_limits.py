"""Refusing a lens that no real camera has, as a slip in a number or in their order makes it."""

import math
from pathlib import Path

import numpy as np

from mcvo.errors import InputError
from mcvo.formats.rigs.partial_rig import log
from mcvo.rig import Camera, models

_MAX_RESCALING = 20
_MAX_ASPECT = 5.0
_SIDE_IN_FOCAL_LENGTHS = (math.radians(1), 20.0)
_MAX_OFF_AXIS = 3.0
"""From the principal point to the image's middle, in focal lengths."""
_WINDOW = 0.5
"""In focal lengths: an image up to this size may be a window anywhere on its sensor."""
_MAX_MAGNIFICATION = 2.0
"""Of the distortion, against a pinhole without any."""
_ALPHA = (-0.1, 1.1)
"""Its range is 0 to 1, which an estimate may leave a little."""
_AZIMUTHS = np.linspace(0, 2 * np.pi, 12, endpoint=False)


def check_lens(camera: Camera, path: Path) -> None:
    """InputError, with the camera's numbers, if they describe no real lens on its image."""
    with np.errstate(all="ignore"):
        problem = (
            _scale_problem(camera) or _intrinsics_problem(camera) or _distortion_problem(camera)
        )
    if problem:
        raise InputError(f"{path}: {camera.name}'s {problem}")
    lens = camera.lens
    is_inside = 0 <= lens.cx <= camera.width and 0 <= lens.cy <= camera.height
    if not is_inside and max(camera.width, camera.height) * camera.pixel_angle > _WINDOW:
        log.warning(
            f"{path}: {camera.name}'s principal point ({lens.cx:g}, {lens.cy:g}) is outside its "
            f"image of {camera.width} x {camera.height} pixels; unless the image is cropped, "
            "check the intrinsics and the resolution"
        )


def _scale_problem(camera: Camera) -> str | None:
    """On the axis, a model's coefficients change the focal length by a small factor at most."""
    lens = camera.lens
    if 1 / _MAX_RESCALING < camera.pixel_angle * math.sqrt(lens.fx * lens.fy) < _MAX_RESCALING:
        return None
    return _about_coefficients(camera, f"change the focal length over {_MAX_RESCALING}-fold")


def _intrinsics_problem(camera: Camera) -> str | None:
    lens = camera.lens
    side = max(camera.width, camera.height) * camera.pixel_angle
    off_axis = (
        math.hypot(lens.cx - camera.width / 2, lens.cy - camera.height / 2) * camera.pixel_angle
    )
    if max(lens.fx / lens.fy, lens.fy / lens.fx) > _MAX_ASPECT:
        finding = "have focal lengths far from each other"
    elif not _SIDE_IN_FOCAL_LENGTHS[0] <= side <= _SIDE_IN_FOCAL_LENGTHS[1]:
        finding = "have a focal length out of all proportion to the image"
    elif off_axis > _MAX_OFF_AXIS:
        finding = "put the principal point far outside the image"
    else:
        return None
    return (
        f"intrinsics fx {lens.fx:g}, fy {lens.fy:g}, cx {lens.cx:g}, cy {lens.cy:g} at "
        f"{camera.width} x {camera.height} pixels {finding}; they are in pixels, so check their "
        "order and their decimal points"
    )


def _distortion_problem(camera: Camera) -> str | None:
    """Judged near the axis, where even a circular fisheye on a large sensor has an image."""
    lens = camera.lens
    focal = 1 / camera.pixel_angle
    radius = min(camera.width / 2, camera.height / 2, focal)
    ring = radius * np.column_stack([np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)])
    centre = np.array([lens.cx, lens.cy])
    _, inner_valid = lens.unproject(centre + ring / 2)
    rays, valid = lens.unproject(centre + ring)
    least_angle = math.atan(radius / focal / _MAX_MAGNIFICATION)
    if not _ALPHA[0] <= _alpha(camera) <= _ALPHA[1]:
        finding = "have an alpha outside 0 to 1"
    elif not inner_valid.all():
        finding = f"fold the image over within {radius / 2:.0f} pixels of the principal point"
    elif valid.any() and np.median(rays[valid, 2]) > math.cos(least_angle):
        finding = f"more than double the image's size {radius:.0f} pixels from the principal point"
    else:
        return None
    return _about_coefficients(camera, finding)


def _about_coefficients(camera: Camera, finding: str) -> str:
    lens = camera.lens
    coefficients = ", ".join(f"{value:g}" for value in lens.coefficients[:14])
    return (
        f"{lens.name} coefficients [{coefficients}] {finding}, which no real lens does; "
        "check the model's name, their order and their decimal points"
    )


def _alpha(camera: Camera) -> float:
    if isinstance(camera.lens, models.DoubleSphere):
        return camera.lens.coefficients[1]
    if isinstance(camera.lens, models.ExtendedUnified):
        return camera.lens.coefficients[0]
    return 0.0
