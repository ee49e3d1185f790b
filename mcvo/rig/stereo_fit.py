"""How well the matches between two images fit a pair's calibration."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.matching import Matches
from mcvo.geometry.poses import angle, inverse, pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.rig.camera import Camera
from mcvo.rig.models import KannalaBrandt, Pinhole

MAX_ERROR_PX = 1.0
"""The largest median epipolar error of a good pair. Tracking rejects a match at about 1.5 px."""
MAX_BEHIND_SHARE = 0.2
"""The largest share of a good pair's matches behind the cameras; it allows for wrong matches."""
MAX_BEHIND_SHARE_AFTER_ROTATION = 0.5
"""The limit on that share after `best_rotation`, whose toe-in is too uncertain for far points."""
_MIN_PARALLAX_PX = 1.5
"""A match counts as behind the cameras only past this negative parallax, to allow for noise."""
_MIN_HALF_WIDTH = 0.8
"""Half the image's width over the focal length, from which the lens models differ clearly."""
_MIN_MATCHES = 50
"""The fewest matches whose error quantiles are reliable enough to compare two lens models."""
_ROTATION_MARGIN = np.radians(0.2)
"""How much more corrective rotation, in radians, the other lens model may need."""
_MAX_ROTATION = np.radians(2.0)
"""The most corrective rotation of the other model, in radians. More could hide a wrong model."""
_MAX_ERROR_RATIO = 0.6
"""The other lens model is preferred only if its error is under this share of the stated one's."""
_ROTATION_PRIOR_PX_PER_RAD = 20
"""The weight of a weak prior on zero rotation, for axes that the matches hardly constrain."""
_CAUCHY_SCALES_PX = 10.0, 0.5
"""The robust loss is wide at first, to converge from afar, and then narrow, to ignore outliers."""


@dataclass(frozen=True)
class EpipolarFit:
    """How well matches agree with two lenses and the transform between them."""

    error_px: float
    """The median distance from the epipolar curve."""
    behind: float
    """The share of matches whose rays clearly diverge, and so meet behind the cameras."""

    @property
    def is_good(self) -> bool:
        """Whether stereo would work."""
        return self.error_px <= MAX_ERROR_PX and self.behind <= MAX_BEHIND_SHARE

    def beats(self, other: "EpipolarFit") -> bool:
        """Return whether this has under half the other's error, with most matches in front."""
        return 2 * self.error_px < other.error_px and self.behind < MAX_BEHIND_SHARE_AFTER_ROTATION


@dataclass(frozen=True)
class MatchedRays:
    """Matches as unit rays (N, 3) in the frames of two cameras."""

    first: Floats
    second: Floats
    pixel_angle: float
    """The angle of the pixels in which errors are given, in radians."""

    @classmethod
    def of(cls, matches: Matches, first: Camera, second: Camera) -> "MatchedRays":
        """Unproject the matches, keeping those that are valid in both cameras."""
        a, a_valid = first.unproject(matches.first)
        b, b_valid = second.unproject(matches.second)
        both = a_valid & b_valid
        # No calibration is as fine as a large image's pixels, so errors are scaled to a megapixel.
        pixel_scale = max((second.width * second.height / 1e6) ** 0.5, 1)
        return cls(a[both], b[both], second.pixel_angle * pixel_scale)

    def residuals(self, T_second_first: Pose) -> tuple[Floats, Floats]:
        """Return each match's offset across its epipolar curve and its parallax, in pixels."""
        rotated = self.first @ T_second_first[:3, :3].T
        across = unit(np.cross(rotated, T_second_first[:3, 3]) + 1e-12)
        axes = np.array([across, np.cross(across, rotated)])
        epipolar_errors, parallax = np.einsum("kni,ni->kn", axes, self.second) / self.pixel_angle
        return epipolar_errors, parallax

    def fit(self, T_second_first: Pose) -> EpipolarFit:
        """Evaluate how well the rays agree with a transform."""
        if not len(self.first):
            return EpipolarFit(np.inf, 0.0)
        epipolar_errors, parallax = self.residuals(T_second_first)
        return EpipolarFit(
            error_px=float(np.median(np.abs(epipolar_errors))),
            behind=float(np.mean(parallax < -_MIN_PARALLAX_PX)),
        )

    def best_rotation(self, T_second_first: Pose) -> Pose:
        """Return the rotation that, applied to `T_second_first`, minimizes the epipolar error."""
        from scipy.optimize import least_squares  # Slow to import, and a good rig never needs it.

        def regularized_residuals(vector: Floats) -> Floats:
            epipolar_errors, _ = self.residuals(pose(rotation_exp(vector)) @ T_second_first)
            return np.append(epipolar_errors, _ROTATION_PRIOR_PX_PER_RAD * vector)

        rotation = np.zeros(3)
        for scale in _CAUCHY_SCALES_PX:
            rotation = least_squares(
                regularized_residuals, rotation, loss="cauchy", f_scale=scale, max_nfev=15
            ).x
        return pose(rotation_exp(rotation))


def with_other_model(camera: Camera) -> Camera | None:
    """Return the camera with a wide pinhole's four coefficients read as a fisheye's, or vice versa.

    None for a narrow lens, another model, or more coefficients.
    """
    lens = camera.lens
    if camera.width / 2 < _MIN_HALF_WIDTH * lens.fx or any(lens.coefficients[4:]):
        return None
    if not isinstance(lens, Pinhole | KannalaBrandt):
        return None
    model = KannalaBrandt if isinstance(lens, Pinhole) else Pinhole
    coefficients = (*lens.coefficients, 0.0, 0.0, 0.0, 0.0)[:4]
    return replace(camera, lens=model(lens.fx, lens.fy, lens.cx, lens.cy, coefficients))


def better_lenses(matches: Matches, first: Camera, second: Camera) -> tuple[Camera, Camera] | None:
    """Return both cameras `with_other_model` if that fits clearly better, or else None.

    The comparison allows for an error in the pair's rotation.
    """
    a = with_other_model(first)
    b = with_other_model(second)
    if a is None or b is None or len(matches) < _MIN_MATCHES:
        return None
    T = inverse(second.T_body_cam) @ first.T_body_cam
    stated = MatchedRays.of(matches, first, second)
    other = MatchedRays.of(matches, a, b)
    if len(other.first) < _MIN_MATCHES:
        return None
    if len(stated.first) < _MIN_MATCHES:
        return (a, b) if other.fit(T).is_good else None
    stated_px, stated_angle = _error_px(stated, second, T)
    other_px, other_angle = _error_px(other, b, T)
    # A large rotation can make up for errors of the intrinsics, and so hide a wrong model.
    is_plausible = other_angle < min(stated_angle + _ROTATION_MARGIN, _MAX_ROTATION)
    is_better = other_px < min(_MAX_ERROR_RATIO * stated_px, MAX_ERROR_PX)
    is_in_front = other.fit(T).behind < MAX_BEHIND_SHARE_AFTER_ROTATION
    return (a, b) if is_plausible and is_better and is_in_front else None


def _error_px(rays: MatchedRays, second: Camera, T: Pose) -> tuple[float, float]:
    """Return the 75th percentile of the epipolar error after the best rotation, and its angle.

    The error is in image pixels, as a pinhole's span ever smaller angles towards its edge.
    """
    rotation = rays.best_rotation(T)
    T = rotation @ T
    across = unit(np.cross(rays.first @ T[:3, :3].T, T[:3, 3]) + 1e-12)
    on_curve = unit(rays.second - across * (across * rays.second).sum(axis=1, keepdims=True))
    offsets_px = second.lens.pixels_of(on_curve) - second.lens.pixels_of(rays.second)
    return float(np.nanquantile(np.linalg.norm(offsets_px, axis=1), 0.75)), angle(rotation)
