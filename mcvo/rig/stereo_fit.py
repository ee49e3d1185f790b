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
"""Of the median epipolar error. Tracking refuses a match at about 1.5 pixels."""
MAX_BEHIND = 0.2
MAX_BEHIND_TURNED = 0.5
"""After the best turn, which knows the toe-in too poorly to bring the far points ahead."""
_CLEAR_PARALLAX_PX = 1.5
_WIDE = 0.8
"""Half the image's width over the focal length, from which the lens models differ clearly."""
_MIN_MATCHES = 50
_FREE_TURN = np.radians(0.2)
_MAX_TURN = np.radians(2.0)
_CLEARLY_LESS = 0.6
"""A model wins with this share of the other's error."""


@dataclass(frozen=True)
class EpipolarFit:
    """How well matches agree with two lenses and the transform between them."""

    error_px: float
    """The median distance from the epipolar curve."""
    behind: float
    """The share of matches whose rays clearly part, and so meet behind the cameras."""

    @property
    def is_good(self) -> bool:
        """Whether stereo would work."""
        return self.error_px <= MAX_ERROR_PX and self.behind <= MAX_BEHIND

    def beats(self, other: "EpipolarFit") -> bool:
        """Whether it is twice as close to the curves, with most matches ahead of the cameras."""
        return 2 * self.error_px < other.error_px and self.behind < MAX_BEHIND_TURNED


@dataclass(frozen=True)
class MatchedRays:
    """Matches, as two cameras would see them."""

    first: Floats
    second: Floats
    pixel_angle: float

    @classmethod
    def of(cls, matches: Matches, first: Camera, second: Camera) -> "MatchedRays":
        """Those that both cameras have rays for."""
        (a, a_valid) = first.unproject(matches.first)
        (b, b_valid) = second.unproject(matches.second)
        both = a_valid & b_valid
        # No calibration is as fine as the pixels of a large image, so those of a megapixel count.
        coarser = max((second.width * second.height / 1e6) ** 0.5, 1)
        return cls(a[both], b[both], second.pixel_angle * coarser)

    def residuals(self, T_second_first: Pose) -> tuple[Floats, Floats]:
        """In pixels, each match's offset across its epipolar curve and its parallax along it."""
        turned = self.first @ T_second_first[:3, :3].T
        across = unit(np.cross(turned, T_second_first[:3, 3]) + 1e-12)
        axes = np.array([across, np.cross(across, turned)])
        miss, parallax = np.einsum("kni,ni->kn", axes, self.second) / self.pixel_angle
        return miss, parallax

    def fit(self, T_second_first: Pose) -> EpipolarFit:
        """How well the rays agree with a transform."""
        if not len(self.first):
            return EpipolarFit(np.inf, 0.0)
        miss, parallax = self.residuals(T_second_first)
        return EpipolarFit(
            float(np.median(np.abs(miss))), float(np.mean(parallax < -_CLEAR_PARALLAX_PX))
        )

    def best_rotation(self, T_second_first: Pose) -> Pose:
        """The turn of the second camera that leaves the least epipolar error."""
        from scipy.optimize import least_squares  # Slow to import, and a sound rig never needs it.

        turn = np.zeros(3)
        for scale in (10.0, 0.5):
            turn = least_squares(
                lambda v: np.append(
                    self.residuals(pose(rotation_exp(v)) @ T_second_first)[0], 20 * v
                ),
                turn,
                loss="cauchy",
                f_scale=scale,
                max_nfev=15,
            ).x
        return pose(rotation_exp(turn))


def with_other_model(camera: Camera) -> Camera | None:
    """A wide pinhole's four coefficients read as a fisheye's, or the reverse."""
    lens = camera.lens
    if camera.width / 2 < _WIDE * lens.fx or any(lens.coefficients[4:]):
        return None
    if not isinstance(lens, Pinhole | KannalaBrandt):
        return None
    model = KannalaBrandt if isinstance(lens, Pinhole) else Pinhole
    coefficients = (*lens.coefficients, 0.0, 0.0, 0.0, 0.0)[:4]
    return replace(camera, lens=model(lens.fx, lens.fy, lens.cx, lens.cy, coefficients))


def better_lenses(matches: Matches, first: Camera, second: Camera) -> tuple[Camera, Camera] | None:
    """Both cameras `with_other_model`, if that fits clearly better, however the pair is turned."""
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
    stated_px, stated_turn = _error_px(stated, second, T)
    other_px, other_turn = _error_px(other, b, T)
    # A large turn can make up for errors of the intrinsics, and so hide a wrong model.
    is_plausible = other_turn < min(stated_turn + _FREE_TURN, _MAX_TURN)
    is_better = other_px < min(_CLEARLY_LESS * stated_px, MAX_ERROR_PX)
    is_ahead = other.fit(T).behind < MAX_BEHIND_TURNED
    return (a, b) if is_plausible and is_better and is_ahead else None


def _error_px(rays: MatchedRays, second: Camera, T: Pose) -> tuple[float, float]:
    """The epipolar error that three quarters of the matches keep after the best turn, and that.

    It is measured in the image, as a pinhole's pixels span ever smaller angles towards its edge.
    """
    turn = rays.best_rotation(T)
    T = turn @ T
    across = unit(np.cross(rays.first @ T[:3, :3].T, T[:3, 3]) + 1e-12)
    on_curve = unit(rays.second - across * (across * rays.second).sum(axis=1, keepdims=True))
    misses = second.lens.pixels_of(on_curve) - second.lens.pixels_of(rays.second)
    return float(np.nanquantile(np.linalg.norm(misses, axis=1), 0.75)), angle(turn)
