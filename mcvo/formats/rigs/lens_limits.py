"""Plausibility checks of a lens, which catch a mistyped number or numbers in the wrong order."""

import math
from pathlib import Path

import numpy as np

from mcvo.errors import InputError
from mcvo.formats.rigs.partial_rig import log
from mcvo.rig import Camera, models

_MAX_RESCALING = 20
"""The largest factor by which a model's coefficients may change the focal length on the axis."""
_MAX_ASPECT = 5.0
"""The largest ratio between fx and fy; real pixels are nearly square."""
_SIDE_IN_FOCAL_LENGTHS = (math.radians(1), 20.0)
"""The range of the image's longer side, in focal lengths: from a 1 degree view to very wide."""
_MAX_OFF_AXIS = 3.0
"""The largest distance from the principal point to the image's centre, in focal lengths."""
_MAX_WINDOW_SIDE = 0.5
"""In focal lengths: an image up to this size may be a window anywhere on its sensor."""
_MAX_MAGNIFICATION = 2.0
"""The largest magnification by the distortion, relative to a pinhole without any."""
_ALPHA_RANGE = (-0.1, 1.1)
"""The accepted range of alpha. It is 0 to 1 in theory, which an estimate may exceed a little."""
_AZIMUTHS = np.linspace(0, 2 * np.pi, 12, endpoint=False)
"""In radians: the directions from the principal point in which the distortion is tested."""


def check_lens(camera: Camera, path: Path) -> None:
    """Raise InputError, with the camera's numbers, if they describe no real lens on its image."""
    with np.errstate(all="ignore"):
        problem = (
            _scale_problem(camera) or _intrinsics_problem(camera) or _distortion_problem(camera)
        )
    if problem:
        raise InputError(f"{path}: {camera.name}'s {problem}")
    lens = camera.lens
    is_inside = 0 <= lens.cx <= camera.width and 0 <= lens.cy <= camera.height
    if not is_inside and max(camera.width, camera.height) * camera.pixel_angle > _MAX_WINDOW_SIDE:
        log.warning(
            f"{path}: {camera.name}'s principal point ({lens.cx:g}, {lens.cy:g}) is outside its "
            f"image of {camera.width} x {camera.height} pixels; unless the image is cropped, "
            "check the intrinsics and the resolution"
        )


def _scale_problem(camera: Camera) -> str | None:
    """Describe coefficients that change the focal length on the axis too much, or return None."""
    lens = camera.lens
    if 1 / _MAX_RESCALING < camera.pixel_angle * math.sqrt(lens.fx * lens.fy) < _MAX_RESCALING:
        return None
    return _coefficients_message(camera, f"change the focal length over {_MAX_RESCALING}-fold")


def _intrinsics_problem(camera: Camera) -> str | None:
    """Describe implausible focal lengths or an implausible principal point, or return None."""
    lens = camera.lens
    side = max(camera.width, camera.height) * camera.pixel_angle
    off_axis = (
        math.hypot(lens.cx - camera.width / 2, lens.cy - camera.height / 2) * camera.pixel_angle
    )
    if max(lens.fx / lens.fy, lens.fy / lens.fx) > _MAX_ASPECT:
        problem = "have focal lengths far from each other"
    elif not _SIDE_IN_FOCAL_LENGTHS[0] <= side <= _SIDE_IN_FOCAL_LENGTHS[1]:
        problem = "have a focal length out of all proportion to the image"
    elif off_axis > _MAX_OFF_AXIS:
        problem = "put the principal point far outside the image"
    else:
        return None
    return (
        f"intrinsics fx {lens.fx:g}, fy {lens.fy:g}, cx {lens.cx:g}, cy {lens.cy:g} at "
        f"{camera.width} x {camera.height} pixels {problem}; they are in pixels, so check their "
        "order and their decimal points"
    )


def _distortion_problem(camera: Camera) -> str | None:
    """Describe an implausible distortion, or return None.

    It is tested near the axis, where even a circular fisheye on a large sensor has an image.
    """
    lens = camera.lens
    focal = 1 / camera.pixel_angle
    radius = min(camera.width / 2, camera.height / 2, focal)
    ring = radius * np.column_stack([np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)])
    centre = np.array([lens.cx, lens.cy])
    _, inner_valid = lens.unproject(centre + ring / 2)
    rays, valid = lens.unproject(centre + ring)
    min_angle = math.atan(radius / focal / _MAX_MAGNIFICATION)
    if not _ALPHA_RANGE[0] <= _alpha(camera) <= _ALPHA_RANGE[1]:
        problem = "have an alpha outside 0 to 1"
    elif not inner_valid.all():
        problem = f"fold the image over within {radius / 2:.0f} pixels of the principal point"
    elif valid.any() and np.median(rays[valid, 2]) > math.cos(min_angle):
        problem = f"more than double the image's size {radius:.0f} pixels from the principal point"
    else:
        return None
    return _coefficients_message(camera, problem)


def _coefficients_message(camera: Camera, problem: str) -> str:
    lens = camera.lens
    coefficients = ", ".join(f"{value:g}" for value in lens.coefficients[:14])
    return (
        f"{lens.name} coefficients [{coefficients}] {problem}, which no real lens does; "
        "check the model's name, their order and their decimal points"
    )


def _alpha(camera: Camera) -> float:
    if isinstance(camera.lens, models.DoubleSphere):
        return camera.lens.coefficients[1]
    if isinstance(camera.lens, models.ExtendedUnified):
        return camera.lens.coefficients[0]
    return 0.0
