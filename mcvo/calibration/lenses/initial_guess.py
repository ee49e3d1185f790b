"""First values for a lens and for a target's poses, from the corners alone."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from mcvo.calibration.targets.patterns import Corners
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, nearest_rotation, pose
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.rig import Lens, models
from mcvo.rig.lens import equidistant_rays

MODELS: dict[str, Lens] = {
    "kannala-brandt": models.KannalaBrandt(1, 1, 0, 0, (0.0,) * 4),
    "chebyshev": models.Chebyshev(1, 1, 0, 0, (0.0,) * 36),
    "double-sphere": models.DoubleSphere(1, 1, 0, 0, (-0.2, 0.6)),
    "eucm": models.ExtendedUnified(1, 1, 0, 0, (0.6, 1.0)),
    "unified": models.Unified(1, 1, 0, 0, (1.5, 0.0, 0.0, 0.0, 0.0)),
    "fov": models.FieldOfView(1, 1, 0, 0, (0.9,)),
    "pinhole": models.Pinhole(1, 1, 0, 0, (0.0,) * 4),
}
"""The lens models by name, with coefficients from which a fit to an ordinary lens converges."""
_HALF_ANGLES = np.radians(np.geomspace(4, 200, 40))
"""Radians. The half fields of view that are tried, from a long lens to past any fisheye."""
_MAX_SEARCH_VIEWS = 12
"""The most views used in the search for the focal length, which bounds its time."""


def equidistant_guess(views: Sequence[Corners], marks: Floats, size: tuple[int, int]) -> Lens:
    """Return the centred lens r = f theta that best fits a flat, rigid target to the views."""
    centre = (np.array(size) - 1) / 2
    views = views[:: len(views) // _MAX_SEARCH_VIEWS + 1]

    def error_px(focal: float) -> float:
        """Return the mean error of the best three quarters of the views."""
        errors = []
        for view in views:
            rays = equidistant_rays((view.pixels - centre) / focal)
            T_cam_target = inverse(target_pose(rays, marks[view.marks]))
            predicted = unit(marks[view.marks] @ T_cam_target[:3, :3].T + T_cam_target[:3, 3])
            errors.append(np.median(np.linalg.norm(predicted - rays, axis=1)))
        return focal * float(np.mean(np.sort(errors)[: 1 + 3 * len(errors) // 4]))

    farthest = max(np.linalg.norm(view.pixels - centre, axis=1).max() for view in views)
    candidates = (f for f in centre.max() / _HALF_ANGLES if farthest < 2.8 * f)
    focal = min(candidates, key=error_px)
    return MODELS["kannala-brandt"].with_parameters(np.array([focal, focal, *centre, 0, 0, 0, 0]))


def target_pose(rays: Floats, marks: Floats) -> Pose:
    """Return `T_target_cam` by the homography from a plane to rays, which may point backwards."""
    middle = marks.mean(axis=0)
    extent = marks.std()
    plane = np.column_stack([(marks - middle)[:, :2] / extent, np.ones(len(marks))])
    A = (tangent_basis(rays)[..., None] * plane[:, None, None]).reshape(-1, 9)
    H = np.linalg.eigh(A.T @ A)[1][:, 0].reshape(3, 3)
    H *= np.sign(np.sum(rays * (plane @ H.T))) / np.linalg.norm(H[:, :2], axis=0).mean()
    R = nearest_rotation(np.column_stack([H[:, 0], H[:, 1], np.cross(H[:, 0], H[:, 1])]))
    return inverse(pose(R, extent * H[:, 2] - R @ middle))


def converted(lens: Lens, model: Lens, rays: Floats) -> Lens:
    """Return the lens of type `model` that projects `rays` (N, 3) most nearly as `lens` does."""
    rays = rays[:: len(rays) // 500 + 1]
    pixels = lens.pixels_of(rays)
    axis = np.array([[0.0, 0.0, 1.0]])
    focal = lens.parameters[:2] / model.jacobian(axis)[0, 0, 0]
    initial = np.array([*focal, lens.cx, lens.cy, *model.coefficients])

    def residuals(values: Floats) -> Floats:
        offsets = np.nan_to_num(model.with_parameters(values).pixels_of(rays) - pixels, nan=1e3)
        return np.concatenate([offsets.ravel(), (values - initial)[4:]])

    return model.with_parameters(least_squares(residuals, initial, x_scale="jac", max_nfev=50).x)
