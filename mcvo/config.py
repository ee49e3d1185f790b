"""The only list of settings, for `--set`, config files, ROS parameters and the reference page."""

import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator


def _setting(
    default: Any, description: str, low: float | None = None, high: float | None = None
) -> Any:
    return Field(default=default, description=description, ge=low, le=high)


def _parse_wgs84(text: str) -> tuple[float, float, float]:
    """Parse latitude and longitude in degrees, and the ellipsoidal height in metres."""
    advice = "give latitude and longitude in degrees and the height in metres: 50.7, 7.1, 110"
    text = text.strip("[]() ")
    if ";" in text:
        text = text.replace(",", ".").replace(";", " ")
    elif " " in text and re.search(r"(^| )[-+]?\d+,\d+,?( |$)", text):
        raise ValueError(f"use a point as the decimal mark, and {advice}")
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(advice) from None
    if len(numbers) == 2:
        raise ValueError(
            "the height is missing; add it, in metres above the WGS 84 ellipsoid, "
            f"as in {numbers[0]}, {numbers[1]}, 110"
        )
    if len(numbers) != 3:
        raise ValueError(advice)
    latitude, longitude, height = numbers
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and abs(height) < 1e5):
        raise ValueError(advice)
    return latitude, longitude, height


class _Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class CaptureConfig(_Group):
    """How images become frame sets."""

    tolerance_ms: float = _setting(
        20.0,
        "Images this close in time belong to one frame set. At most 0.4 periods are used.",
        0.0,
        500.0,
    )
    patience_ms: float = _setting(
        150.0, "How long a set waits for a late camera, in the time of the stamps.", 0.0, 5000.0
    )


class TrackingConfig(_Group):
    """How corners are detected, tracked and matched."""

    points_per_camera: int = _setting(
        200, "The number of tracks to maintain, as far as rig_budget allows.", 20, 2000
    )
    threads: int = _setting(0, "Cameras tracked at once; 0 is one per two cores.", 0, 64)
    min_gradient: float = _setting(
        1.5, "The weakest corner: its RMS grey-level slope in its weaker direction.", 0.1, 50.0
    )
    min_correlation: float = _setting(
        0.8, "The least correlation of a tracked or matched patch with its template.", 0.3, 1.0
    )
    stereo_ratio: float = _setting(
        0.7, "The best stereo candidate's patch distance over the second best's, at most.", 0.1, 1.0
    )
    epipolar_sigma_px: float = _setting(
        0.5, "The calibration error that the coplanarity test allows for.", 0.0, 10.0
    )
    min_depth_baselines: float = _setting(
        3.0, "The nearest stereo point, in baselines of its pair.", 1.0, 100.0
    )
    pixel_sigma: float = _setting(0.1, "The least standard deviation of an image point.", 0.01, 5.0)
    rig_budget: float = _setting(
        2.5,
        "The tracks of all cameras together, as a multiple of points_per_camera. Each camera "
        "keeps at least half of that, and all of it while stereo matches are scarce, "
        "outliers are many or the calibration changes.",
        1.0,
        64.0,
    )


class ResectionConfig(_Group):
    """How each frame set gets its pose, and which become keyframes."""

    min_points: int = _setting(12, "The fewest inlier rays for a pose.", 6, 500)
    huber_sigmas: float = _setting(1.5, "Residuals past this lose weight.", 0.5, 10.0)
    min_weight: float = _setting(0.25, "A track whose weight falls below this ends.", 0.01, 0.9)
    keyframe_distance_m: float = _setting(1.0, "Travel that makes a keyframe.", 0.01, 100.0)
    keyframe_angle_deg: float = _setting(30.0, "Rotation that makes a keyframe.", 1.0, 120.0)
    keyframe_parallax_deg: float = _setting(
        3.0, "Parallax of the nearer scene points that makes a keyframe sooner.", 0.2, 45.0
    )
    keyframe_overlap: float = _setting(
        0.7, "A keyframe is made when less than this share of the tracks is in the last.", 0.1, 0.99
    )
    keyframe_interval_s: float = _setting(
        0.45,
        "While the scale is well known, a keyframe this soon after the last needs 3.5 times the "
        "travel or parallax, or the square of keyframe_overlap. Without RTK, 0.6 of it applies.",
        0.0,
        10.0,
    )


class BackendConfig(_Group):
    """How keyframes are adjusted."""

    window: int = _setting(24, "Keyframes kept in full detail, at most.", 8, 200)
    batch_keyframes: int = _setting(5, "The first keyframes, adjusted in a batch.", 1, 7)
    blacklist_sigmas: float = _setting(6.0, "A residual past this blacklists its point.", 2.0, 50.0)
    graph_window: int = _setting(
        500, "Keyframes that GNSS and loops can move in flight, at most.", 50, 100000
    )


class CalibrationConfig(_Group):
    """How the rig is calibrated in flight. The deviations say how stale a rig file may be."""

    enabled: bool = _setting(
        True, "Estimate mounts, lenses and time offsets. If false, the rig file's are held."
    )
    narrow_lenses: bool = _setting(
        False, "Estimate the centres and common focal length of narrow lenses from noisy rays too."
    )
    rotation_sigma_deg: float = _setting(
        0.5, "Standard deviation of each camera's rotation, per axis.", 0.001, 3.0
    )
    position_sigma_m: float = _setting(
        0.0005, "Standard deviation of each camera's position, per axis.", 1e-5, 0.1
    )
    lens_sigma: float = _setting(
        0.005,
        "Standard deviation of fx, fy, cx and cy, as a share of the focal length.",
        1e-5,
        0.05,
    )
    time_offset_sigma_s: float = _setting(
        0.02, "Standard deviation of the cameras' time offset to the IMU.", 1e-5, 0.1
    )
    readout_sigma_s: float = _setting(
        0.015, "Standard deviation of a rolling shutter's readout time.", 1e-6, 0.1
    )
    boom_length_m: float = _setting(
        0.15, "The lever by which a boom that bends also shifts its cameras.", 0.01, 5.0
    )


class ImuConfig(_Group):
    """How the IMU is used. Its noise densities belong to the rig file."""

    enabled: bool = _setting(True, "Use the IMU if there is one.")
    max_coast_s: float = _setting(
        3.0, "How long the IMU alone carries a pose as degraded, and not as lost.", 0.0, 60.0
    )
    gravity: float = _setting(9.81, "The magnitude of gravity in m/s^2.", 1.0, 30.0)


class GnssConfig(_Group):
    """How poses and fixes of a GNSS unit are used."""

    enabled: bool = _setting(True, "Use GNSS poses or fixes if there are any.")
    origin: str = _setting(
        "",
        "The map frame's 'latitude, longitude, ellipsoidal height'; if empty, the first good fix.",
    )
    correlation_s: float = _setting(
        0.1, "RTK measurements this close in time share one error, and so their weight.", 0.0, 600.0
    )
    time_shift_s: float = _setting(
        0.0, "Added to the unit's stamps, to bring them near the IMU's clock.", -4e9, 4e9
    )
    patience_s: float = _setting(
        15.0, "How long a steady offset from the odometry is taken for a false fix.", 0.0, 600.0
    )
    fix_sigma_m: float = _setting(
        3.0,
        "Horizontal standard deviation of a plain fix without a covariance. SBAS halves it.",
        0.01,
        100.0,
    )
    rtk_sigma_m: float = _setting(
        0.1, "Standard deviation of an RTK fix or a pose without a covariance.", 0.001, 100.0
    )
    attitude_sigma_deg: float = _setting(
        1.0, "Standard deviation of the attitude of a pose without a covariance.", 0.001, 30.0
    )

    @property
    def origin_wgs84(self) -> tuple[float, float, float] | None:
        """Latitude and longitude in degrees and the height in metres, if an origin is set."""
        return _parse_wgs84(self.origin) if self.origin else None

    @field_validator("origin", mode="before")
    @classmethod
    def _normalize_origin(cls, value: object) -> str:
        text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value or "")
        if not text:
            return ""
        return ", ".join(map(repr, _parse_wgs84(text)))


class LoopsConfig(_Group):
    """How places are recognized."""

    enabled: bool = _setting(True, "Close loops and relocalize.")
    map: str = _setting("", "The map.npz of an earlier run, or its folder, to localize in.")
    refine: bool = _setting(
        False, "End with a bundle adjustment of the whole flight, and keep all rays for it."
    )
    min_points: int = _setting(20, "The fewest inlier scene points for a loop closure.", 10, 400)
    min_gap: int = _setting(30, "The fewest keyframes that a loop spans.", 5, 10000)
    every: int = _setting(4, "Keyframes from one verification of a place to the next.", 1, 1000)
    max_places: int = _setting(2000, "Places kept for recognition, at most.", 10, 50000)


class RosConfig(_Group):
    """How the ROS nodes connect to the rest of the vehicle. `mcvo run` ignores these."""

    sync: Literal["tolerant", "exact", "approximate"] = _setting(
        "tolerant", "How images are grouped. Only tolerant goes on when a camera stops."
    )
    devices: str = _setting(
        "", "In place of topics: a device, GStreamer pipeline or video per camera, joined by ' + '."
    )
    imu_topic: str = _setting("", "If empty, the one in the rig file, or else /imu/data.")
    pose_topic: str = _setting("/gnss/pose", "Georeferenced poses, which are preferred to fixes.")
    gnss_topic: str = _setting("/gnss/fix", "NavSatFix messages.")
    map_frame: str = _setting("map", "The name of the frame that GNSS and loops correct.")
    odom_frame: str = _setting("odom", "The name of the frame in which the pose never jumps.")
    base_frame: str = _setting("base_link", "The name of the vehicle's frame.")
    publish_tf: bool = _setting(True, "Publish map -> odom -> base_link on /tf.")
    mount_x_m: float = _setting(0.0, "The IMU, or else cam0, ahead of base_link.", -100.0, 100.0)
    mount_y_m: float = _setting(0.0, "The same, to the left.", -100.0, 100.0)
    mount_z_m: float = _setting(0.0, "The same, above.", -100.0, 100.0)
    mount_roll_deg: float = _setting(0.0, "Its roll in base_link, as in URDF.", -360.0, 360.0)
    mount_pitch_deg: float = _setting(0.0, "Its pitch; positive looks down.", -360.0, 360.0)
    mount_yaw_deg: float = _setting(0.0, "Its yaw; positive looks left.", -360.0, 360.0)
    imu_odometry_hz: float = _setting(
        1000.0, "The highest rate of the IMU-propagated odometry.", 1.0, 1000.0
    )
    display_hz: float = _setting(1.0, "The rate of the path, the map and the overlay.", 0.05, 4.0)
    path_poses: int = _setting(300, "The path is thinned to this many poses.", 2, 100000)
    map_points: int = _setting(5000, "The map is thinned to this many points.", 1, 1000000)
    overlay_width: int = _setting(640, "The width of the overlay of all cameras.", 128, 4096)
    frame_prefix: str = _setting("", "Goes before the name of every frame, such as uav1/.")
    mavlink: str = _setting(
        "", "Send odometry to an autopilot at this pymavlink URL, such as udpout:127.0.0.1:14550."
    )
    mavlink_system: int = _setting(1, "The vehicle's MAVLink system id.", 1, 254)
    autopilot_hz: float = _setting(
        40.0, "The rate of the odometry for an autopilot, by MAVLink or MAVROS.", 10.0, 50.0
    )

    def frame(self, name: str) -> str:
        """Return a frame's name with the prefix."""
        return self.frame_prefix + name


class Config(_Group):
    """All settings, by stage."""

    capture: CaptureConfig = CaptureConfig()
    tracking: TrackingConfig = TrackingConfig()
    resection: ResectionConfig = ResectionConfig()
    backend: BackendConfig = BackendConfig()
    imu: ImuConfig = ImuConfig()
    gnss: GnssConfig = GnssConfig()
    loops: LoopsConfig = LoopsConfig()
    ros: RosConfig = RosConfig()
    calibration: CalibrationConfig = CalibrationConfig()
