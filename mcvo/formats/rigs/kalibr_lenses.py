"""Reading and writing lens models under Kalibr's names, which EuRoC and ROS use too."""

from typing import Any

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.formats.rigs.partial_rig import make_lens
from mcvo.formats.rigs.section import Section
from mcvo.rig import Lens, models

_PROJECTIONS: dict[str, tuple[type[Lens], int]] = {
    "pinhole": (models.Pinhole, 0),
    "omni": (models.Unified, 1),
    "ds": (models.DoubleSphere, 2),
    "eucm": (models.ExtendedUnified, 2),
}
"""By `camera_model`: the lens, and how many of its coefficients lead the `intrinsics`."""

_OPENCV_COUNTS = (4, 5, 8, 12, 14)
"""The numbers of distortion coefficients that OpenCV accepts."""
_DISTORTIONS: dict[str, tuple[type[Lens], tuple[int, ...]]] = {
    "radtan": (models.Pinhole, _OPENCV_COUNTS),
    "rational_polynomial": (models.Pinhole, _OPENCV_COUNTS),
    "none": (models.Pinhole, (0,)),
    "equidistant": (models.KannalaBrandt, (4,)),
    "fov": (models.FieldOfView, (1,)),
    "chebyshev": (models.Chebyshev, tuple((n + 1) * (n + 2) - 6 for n in range(1, 11))),
    "scaramuzza": (models.Scaramuzza, tuple(range(3, 17))),
}
"""By `distortion_model` of a pinhole camera: the lens, and its numbers of coefficients."""

_SYNONYMS = {
    **dict.fromkeys(("radial-tangential", "radial_tangential", "plumb_bob"), "radtan"),
    **dict.fromkeys(("equi", "fisheye", "kannala_brandt", "kb4"), "equidistant"),
    "rational": "rational_polynomial",
}


def read_lens(camera: Section) -> Lens:
    """Read a lens from `camera_model`, `intrinsics`, `distortion_model` and the coefficients."""
    name = camera.choice("camera_model", _PROJECTIONS) if "camera_model" in camera else "pinhole"
    model, leading = _PROJECTIONS[name]
    intrinsics = camera.numbers("intrinsics", leading + 4)
    key = camera.first_present_key("distortion_coeffs", "distortion_coefficients")
    distortion_model, distortion = read_distortion(camera, key)
    if model is models.Pinhole:
        model = distortion_model
    elif model is not models.Unified and not distortion.any():
        distortion = np.zeros(0)
    elif model is not models.Unified or distortion_model is not models.Pinhole:
        raise camera.error("distortion_model", f"that does not go with camera_model {name}")
    parameters = [*intrinsics[leading:], *intrinsics[:leading], *distortion]
    return make_lens(model, parameters, camera.where("intrinsics"))


def read_distortion(
    camera: Section, key: str, name: str | None = None
) -> tuple[type[Lens], Floats]:
    """Return the lens for a pinhole camera's `distortion_model`, and the coefficients at `key`.

    `name` replaces `distortion_model` in formats that lack that key.
    """
    given = key in camera and camera.coefficients(key).any()
    if name is None and "distortion_model" not in camera and not given:
        return models.Pinhole, np.zeros(0)
    name = name or camera.choice("distortion_model", [*_DISTORTIONS, *_SYNONYMS])
    model, counts = _DISTORTIONS[_SYNONYMS.get(name, name)]
    if name == "none" and not given:
        return model, np.zeros(0)
    values = camera.numbers(key)
    if len(values) > max(counts) and not values[max(counts) :].any():
        return model, values[: max(counts)]  # Drivers pad the list to five.
    return model, camera.numbers(key, *counts)


def lens_keys(lens: Lens) -> dict[str, Any]:
    """Return the keys from which `read_lens` reads the same lens."""
    projection = next(
        (name for name, (model, _) in _PROJECTIONS.items() if isinstance(lens, model)), "pinhole"
    )
    leading = _PROJECTIONS[projection][1]
    coefficients = [float(value) for value in lens.coefficients]
    rest = coefficients[leading:]
    if projection == "pinhole":
        distortion = next(
            name for name, (model, _) in _DISTORTIONS.items() if isinstance(lens, model)
        )
    else:
        distortion = "radtan" if rest else "none"
    if distortion == "radtan" and len(rest) > 5:
        distortion = "rational_polynomial"
    count = next((n for n in _DISTORTIONS[distortion][1] if n >= len(rest)), len(rest))
    return {
        "camera_model": projection,
        "intrinsics": [*coefficients[:leading], *lens.parameters[:4].tolist()],
        "distortion_model": distortion,
        "distortion_coeffs": rest + [0.0] * (count - len(rest)),
    }
