"""Convert ROS messages to measurements. Only fields are read, so rosbags and rclpy both work."""

import re
import struct
import zlib
from types import SimpleNamespace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from mcvo.core.arrays import Floats, Image, Pose
from mcvo.errors import InputError
from mcvo.formats.bags.compression import ZSTD_MAGIC, decompress
from mcvo.formats.images import BitDepth, decode_file_bytes
from mcvo.formats.limits import check_image_size
from mcvo.formats.transforms import pose_from_quaternion
from mcvo.geometry.poses import covariance_from_ros
from mcvo.measurements import GnssFix, GnssPose, ImuSample

# By the encoding's name less its bit count: the channels, and OpenCV's conversion to grey.
# OpenCV names a Bayer pattern by its second row and column, ROS by its first.
_LAYOUTS: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
}
_SYNONYMS = {
    **{
        f"{bits}uc{n}": f"{name}{bits}"
        for bits in (8, 16)
        for n, name in ((1, "mono"), (3, "bgr"), (4, "bgra"))
    },
    **dict.fromkeys(("yuv422", "uyvy"), "uyvy8"),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), "yuyv8"),
    **dict.fromkeys(("nv12", "nv21", "nv24"), "mono8"),  # The brightness plane comes first.
}
_ZSTD_HEADER = struct.Struct("<IIBII")
_MAX_PIXEL_BYTES = 9
"""The most bytes per pixel to decompress: four channels of 16 bits, and some padding."""


def stamp_ns(header: Any) -> int:
    """Return the stamp of a std_msgs/Header in nanoseconds."""
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def message_stamp_ns(message: Any) -> int:
    """Return a message's stamp in nanoseconds: a header's, Foxglove's or PX4's (microseconds)."""
    if hasattr(message, "header"):
        return stamp_ns(message.header)
    stamp = message.timestamp
    if not hasattr(stamp, "sec"):
        return 1000 * int(stamp)
    return int(stamp.sec) * 10**9 + int(stamp.nanosec)


def decode_image(message: Any, depth: BitDepth | None = None) -> Image:
    """Decode an Image or a CompressedImage to 8-bit grey.

    Pass the same `depth` with each image of a camera, so that 16-bit images keep one scale.
    """
    depth = depth or BitDepth()
    if hasattr(message, "step"):
        return depth.to_8_bits(_raw_grey(message))
    stated_format = message.format if hasattr(message, "format") else message.encoding
    if stated_format == "zstd":
        return depth.to_8_bits(_raw_grey(_unpacked(bytes(message.data))))
    image = decode_file_bytes(bytes(message.data), f"format {stated_format!r}", depth)
    # As in "bayer_rggb8; jpeg compressed mono8", the encoder names what it converted the image to.
    mosaic = re.match(r"(bayer_[rgb]{4})(?!.*compressed +(mono|bgr|rgb))", stated_format)
    if mosaic and mosaic[1] in _LAYOUTS:
        return _to_grey(image, mosaic[1])
    return image


def imu_sample(message: Any) -> ImuSample:
    """Convert a sensor_msgs/Imu."""
    gyro = _xyz(message.angular_velocity)
    accel = _xyz(message.linear_acceleration)
    return ImuSample(stamp_ns(message.header), gyro, accel)


def gnss_fix(message: Any) -> GnssFix:
    """Convert a sensor_msgs/NavSatFix."""
    has_covariance = message.position_covariance_type != 0
    covariance = (
        np.array(message.position_covariance, float).reshape(3, 3) if has_covariance else None
    )
    return GnssFix(
        t_ns=stamp_ns(message.header),
        latitude=float(message.latitude),
        longitude=float(message.longitude),
        height=float(message.altitude),
        covariance=covariance,
        status=int(message.status.status),
    )


def gnss_pose(message: Any) -> GnssPose:
    """Convert a PoseWithCovarianceStamped or an Odometry. Raise InputError for an invalid pose."""
    T = rigid_motion(message.pose.pose.position, message.pose.pose.orientation)
    with np.errstate(all="ignore"):
        covariance = covariance_from_ros(np.reshape(message.pose.covariance, (6, 6)), T)
    return GnssPose(stamp_ns(message.header), T, covariance)


def rigid_motion(position: Any, orientation: Any) -> Pose:
    """Return the pose (4, 4) of a Point or Vector3 and a Quaternion, or raise InputError."""
    xyz = _xyz(position)
    xyzw = [*_xyz(orientation).tolist(), float(orientation.w)]
    T = pose_from_quaternion(xyz, xyzw)
    if T is None or not np.isfinite(xyz).all():
        raise InputError(f"position {xyz.tolist()} with quaternion {xyzw} is not a pose")
    return T


def _xyz(vector: Any) -> Floats:
    return np.array([vector.x, vector.y, vector.z], float)


def _unpacked(data: bytes) -> SimpleNamespace:
    """Unpack image_transport's "zstd": an Image's fields, then its pixels by gzip or Zstandard."""
    try:
        height, width, is_bigendian, step, length = _ZSTD_HEADER.unpack_from(data)
        check_image_size(width, height, "format 'zstd'")
        encoding = data[_ZSTD_HEADER.size :][:length].decode()
        packed = data[_ZSTD_HEADER.size + length :]
        if packed.startswith(ZSTD_MAGIC):
            pixels = decompress(packed, b"zstd")
        else:
            size = height * max(min(step, _MAX_PIXEL_BYTES * width), 1)
            pixels = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(packed, size)
    except (struct.error, UnicodeDecodeError, zlib.error) as error:
        raise InputError("format 'zstd': the image is damaged") from error
    return SimpleNamespace(
        height=height,
        width=width,
        encoding=encoding,
        is_bigendian=is_bigendian,
        step=step,
        data=pixels,
    )


def _raw_grey(message: Any) -> NDArray[Any]:
    """Convert the pixels of an Image to grey (H, W), keeping their 8 or 16 bits."""
    encoding = message.encoding.strip().lower()
    parts = re.fullmatch(r"([a-z_]+)(8|10|12|14|16)", _SYNONYMS.get(encoding, encoding))
    if not parts or parts[1] not in _LAYOUTS:
        raise InputError(
            f"the image encoding {message.encoding!r} is not supported; "
            "use mono, rgb, bgr or bayer of 8 or 16 bits, or yuv422"
        )
    width = int(message.width)
    height = int(message.height)
    channels = _LAYOUTS[parts[1]][0]
    check_image_size(width, height, f"encoding {encoding}")
    if parts[2] == "8":
        type_code = "u1"
    elif message.is_bigendian:
        type_code = ">u2"
    else:
        type_code = "<u2"
    dtype = np.dtype(type_code)
    data = np.frombuffer(message.data, np.uint8)
    row_bytes = width * channels * dtype.itemsize
    # Drivers get `step` wrong, so it is used only if the rows have padding.
    step = row_bytes if len(data) == row_bytes * height else int(message.step)
    if step < row_bytes or len(data) < step * height:
        raise InputError(
            f"{len(data)} bytes with step {message.step} are not a {width} x {height} "
            f"{encoding} image; check the camera driver"
        )
    rows = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row_bytes])
    pixels = rows.view(dtype).astype(dtype.newbyteorder("="))
    return _to_grey(pixels.reshape(height, width, channels), parts[1])


def _to_grey(pixels: NDArray[Any], layout: str) -> NDArray[Any]:
    conversion = _LAYOUTS[layout][1]
    try:
        grey = pixels if conversion is None else cv2.cvtColor(pixels, conversion)
    except cv2.error as error:
        raise InputError(f"pixels of shape {pixels.shape} are not a {layout} image") from error
    return grey.reshape(pixels.shape[:2])
