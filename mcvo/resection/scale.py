"""How well the stereo pairs fix the scale."""

import numpy as np

from mcvo.core.arrays import Floats, Ints, as_kernel_array, quantile
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.observations import Observations
from mcvo.resection.local_map import second_rays
from mcvo.rig import Rig
from mcvo.rig.calibration import LENS, POSITION
from mcvo.self_calibration import CalibratedRig, CameraRays

_DISPARITY_BIAS_PX = 0.03
"""The error that all disparities share, from lens and matching. It does not average out."""
_BASELINE_ERROR = 0.0005
_MIN_MATCHES = 5
WEAK = 0.015
"""A relative error of scale from which the estimate counts as degraded."""
UNKNOWN = 0.03
"""The relative error of a scale that is only handed on from point to point."""
GUESSED = 1.0
"""That of a scale which nothing has shown yet."""


def scale_sigma(rig: Rig, seen: Observations) -> float:
    """The relative error of distances, by the disparity of the nearest tenth of the matches."""
    disparities = _disparities(as_kernel_array(seen.ids, np.int64), as_kernel_array(seen.rays))
    if len(disparities) < _MIN_MATCHES:
        return UNKNOWN
    disparity = quantile(disparities, 0.9)
    bias = _DISPARITY_BIAS_PX * rig.cameras[rig.pairs[0].first if rig.pairs else 0].pixel_angle
    return float(min(_BASELINE_ERROR + bias / max(disparity, 1e-9), UNKNOWN))


def calibration_sigma(
    rig: CalibratedRig, rays: CameraRays, seen: Observations
) -> tuple[float, tuple[int, ...]] | None:
    """The relative error of distances that the calibration allows, and the least certain cameras.

    The scale is that which fits the disparities d of the matches best. So it changes by
    sum(d * change of d) / sum(d^2), and with the baselines. None with too few matches.
    """
    second = second_rays(seen.ids)
    if len(second) < _MIN_MATCHES:
        return None
    model = rig.model
    covariance = rig.calibration.covariance
    disparities = seen.rays[second] - seen.rays[second - 1]
    rows = np.concatenate([second, second - 1])
    along = np.concatenate([disparities, -disparities])
    cameras = rays.cameras[rows]
    of_camera = (cameras == np.arange(model.count)[:, None]).astype(float)
    by_turn = of_camera @ np.cross(seen.rays[rows], along)
    J = np.einsum("ci,cijk->cjk", by_turn, rig.attitudes_by_values)
    by_lens = along[:, None] @ rig.mounts[cameras, :3, :3] @ rays.by_lens[rows]
    J[range(model.count), range(model.count), LENS] = of_camera @ by_lens[:, 0]
    squares = of_camera @ (along**2).sum(axis=1) / 2
    for camera, baseline in zip(model.partners, model.baselines, strict=True):
        J[camera, camera, POSITION] -= 2 * squares[camera] * baseline / (baseline @ baseline)
    J = model.in_group @ J.reshape(model.count, -1) / (squares.sum() + 1e-30)
    by_groups = J @ covariance @ J.T
    worst = int(by_groups.diagonal().argmax())
    return float(np.sqrt(max(by_groups.sum(), 0))), model.rig.groups[worst]


@kernel
def _disparities(ids: Ints, rays: Floats) -> Floats:
    """|a - b| for each two successive rays of one point."""
    disparities = np.empty(len(ids))
    count = 0
    for i in range(1, len(ids)):
        if ids[i] == ids[i - 1]:
            a = rays[i - 1]
            b = rays[i]
            square = (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2
            disparities[count] = np.sqrt(square)
            count = count + 1
    return disparities[:count]
