"""The poses of a mapping camera's pictures, and OpenDroneMap's image geolocation file."""

from dataclasses import dataclass

import numpy as np
import pymap3d
from scipy.spatial.transform import Rotation

from mcvo.core.arrays import Floats, Pose
from mcvo.formats.frame_table import FrameTable
from mcvo.geometry.poses import covariance_to_ros, transform_covariance
from mcvo.result import State

_COLUMNS = "image x y z yaw pitch roll horizontal_sigma vertical_sigma attitude_sigma"
_MAX_GAP_NS = 1_500_000_000
"""The longest time between two frame sets, in nanoseconds, to interpolate a pose across."""
_NED_FROM_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
_OPTICAL_FROM_FRD = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
"""OpenDroneMap's angles are those of an aircraft that flies towards the top of the picture."""

Origin = tuple[float, float, float]


@dataclass(frozen=True)
class Geotag:
    """A picture's `T_map_camera`, and its covariance in ROS's order."""

    name: str
    T: Pose
    covariance: Floats


def geotag_at(frames: FrameTable, name: str, t_ns: int, T_body_cam: Pose) -> Geotag | None:
    """Return the camera's smoothed pose at an exposure, or None if the run had no pose then."""
    times = frames.smoothed.t_ns
    T_map_body = frames.smoothed.at(t_ns)
    if T_map_body is None:
        return None
    neighbours = [np.searchsorted(times, t_ns, "right") - 1, np.searchsorted(times, t_ns)]
    untracked = {frames.states[i] for i in neighbours} & {State.LOST, State.STARTING}
    if untracked or np.ptp(times[neighbours]) > _MAX_GAP_NS:
        return None
    T = T_map_body @ T_body_cam
    covariance = max(frames.smoothed_covariances[neighbours], key=lambda P: np.trace(P[3:, 3:]))
    return Geotag(name, T, covariance_to_ros(transform_covariance(covariance, T_body_cam), T))


def geotags_text(tags: list[Geotag], frame: Origin | str) -> str:
    """Return geo.txt, tab-separated, as OpenDroneMap splits rows at white space and not commas.

    `frame` is the origin of an ENU map frame, or the name of the projection that it is.
    """
    lines = [frame if isinstance(frame, str) else "EPSG:4326", "# " + _COLUMNS.replace(" ", "\t")]
    for tag in tags:
        R = tag.T[:3, :3]
        position = [f"{value:.4f}" for value in tag.T[:3, 3]]
        if not isinstance(frame, str):
            latitude, longitude, height = pymap3d.enu2geodetic(*tag.T[:3, 3], *frame)
            position = [f"{longitude:.10f}", f"{latitude:.10f}", f"{height:.4f}"]
            in_ecef = pymap3d.enu2uvw(*R, *frame[:2])
            R = np.array(pymap3d.uvw2enu(*in_ecef, latitude, longitude))
        attitude = Rotation.from_matrix(_NED_FROM_ENU @ R @ _OPTICAL_FROM_FRD)
        yaw, pitch, roll = attitude.as_euler("ZYX", degrees=True)
        variances = tag.covariance.diagonal()
        sigmas = np.sqrt([variances[:2].max(), variances[2], variances[3:].max()])
        values = yaw % 360, pitch, roll, *sigmas[:2], np.degrees(sigmas[2])
        lines.append("\t".join([tag.name, *position, *(f"{value:.4f}" for value in values)]))
    return "\n".join(lines) + "\n"
