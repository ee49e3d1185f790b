"""The uncertainty of the scale that the stereo pairs give."""

import numpy as np

from mcvo.core.arrays import Floats, Ints, as_kernel_array, quantile
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.observations import Observations
from mcvo.resection.local_map import second_rays
from mcvo.rig import Rig
from mcvo.rig.calibration import LENS, POSITION
from mcvo.self_calibration import CalibratedRig, CameraRays

_DISPARITY_BIAS_PX = 0.03
"""The bias of all disparities, from lens and matching, in pixels. It does not average out."""
_BASELINE_ERROR = 0.0005
"""The relative error of a baseline, which limits the scale however near the scene is."""
_MIN_MATCHES = 5
"""The fewest stereo matches from which a sigma of scale is computed."""
WEAK = 0.015
"""The relative sigma of scale above which the estimate counts as degraded."""
UNKNOWN = 0.03
"""The relative sigma of a scale that is only propagated from old points to new ones."""
GUESSED = 1.0
"""The relative sigma of a scale that has not been measured at all."""


def scale_sigma(rig: Rig, observations: Observations) -> float:
    """Return the relative sigma of distances, by the disparity of the nearest tenth of matches."""
    disparities = _disparities(
        as_kernel_array(observations.ids, np.int64), as_kernel_array(observations.rays)
    )
    if len(disparities) < _MIN_MATCHES:
        return UNKNOWN
    disparity = quantile(disparities, 0.9)
    bias = _DISPARITY_BIAS_PX * rig.cameras[rig.pairs[0].first if rig.pairs else 0].pixel_angle
    return float(min(_BASELINE_ERROR + bias / max(disparity, 1e-9), UNKNOWN))


def calibration_sigma(
    rig: CalibratedRig, rays: CameraRays, observations: Observations
) -> tuple[float, tuple[int, ...]] | None:
    """Return the relative sigma of distances due to calibration, and the least certain cameras.

    The scale is that which fits the disparities d of the matches best. So it changes by sum(d *
    change of d) / sum(d^2), and with the baselines. Return None with too few matches.
    """
    second = second_rays(observations.ids)
    if len(second) < _MIN_MATCHES:
        return None
    model = rig.model
    covariance = rig.calibration.covariance
    disparities = observations.rays[second] - observations.rays[second - 1]
    rows = np.concatenate([second, second - 1])
    along = np.concatenate([disparities, -disparities])
    cameras = rays.cameras[rows]
    of_camera = (cameras == np.arange(model.count)[:, None]).astype(float)
    by_rotation = of_camera @ np.cross(observations.rays[rows], along)
    J = np.einsum("ci,cijk->cjk", by_rotation, rig.attitudes_by_values)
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
    """Return |a - b| for each two successive rays a and b of one point."""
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
