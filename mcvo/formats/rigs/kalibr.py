"""Kalibr's camchain and IMU files, OpenVINS's copies of them, and the keys that mcvo adds."""

import math
import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mcvo.core.arrays import Bools, Pose
from mcvo.errors import InputError
from mcvo.formats.images import read_image
from mcvo.formats.layout import is_file
from mcvo.formats.rigs import camchain_keys
from mcvo.formats.rigs.camchain_keys import POSE_KEYS, camera_keys, expand_dotted_keys, key_scopes
from mcvo.formats.rigs.deviations import read_sigmas, with_mount_sigmas
from mcvo.formats.rigs.kalibr_lenses import read_lens
from mcvo.formats.rigs.known_keys import unknown_key_warnings
from mcvo.formats.rigs.partial_rig import (
    Anchor,
    PartialRig,
    check_camera_count,
    log,
    read_imu_model,
)
from mcvo.formats.rigs.section import Section
from mcvo.geometry.poses import angle, distance, inverse
from mcvo.rig import Camera, ImuModel

FORMAT_VERSION = 1
"""The newest `mcvo_format` that is read, and the one that is written."""
NOISE_KEYS = camchain_keys.NOISE_KEYS
_MAX_IMU_SIGMA = 2.0
"""In rad/s, m/s^2 or as a fraction. No IMU that is fit for flight is worse."""

_ROUNDING = (0.002, math.radians(0.1))
"""In metres and radians. Two keys that give one pose may differ by this much, from rounding."""
_CONTRADICTION = (0.05, math.radians(3))
"""In metres and radians. T_cn_cnm1 contradicts T_cam_imu if they differ by more than this."""

_MAX_READOUT_S = 0.2
"""In seconds. A longer readout of one image means that the key has the wrong unit."""
_SECTION = re.compile(r"(cam(era)?[\W_]?\d+|imu0|gnss)(\..*)?")


def recognizes(file: Section) -> bool:
    """Return whether a file has cameras, an IMU or a GNSS unit in this layout, even misspelt."""
    has_section = any(_SECTION.fullmatch(key) for key in file.content)
    return has_section or any(key in file for key in NOISE_KEYS)


def read(file: Section, openvins: bool) -> PartialRig:
    """Read a camchain, an IMU file, or both in one.

    OpenVINS reads neither camera_model nor T_cn_cnm1, so in its files they may be stale.
    """
    if file.number("mcvo_format", FORMAT_VERSION) > FORMAT_VERSION:
        raise file.error("mcvo_format", f"this mcvo reads up to {FORMAT_VERSION}, so update it")
    file = expand_dotted_keys(file)
    check_camera_count(len(camera_keys(file)), file.path)
    camchain_keys.check_indentation(file)
    warnings = unknown_key_warnings(key_scopes(file))
    part = _read_part(file, openvins)
    for warning in warnings:
        log.warning(warning)
    return part


def _read_part(file: Section, openvins: bool) -> PartialRig:
    keys = camera_keys(file)
    sections = [file.section(key) for key in keys]
    for section in sections:
        if openvins and len(section.numbers("intrinsics")) == 4:
            section.content["camera_model"] = "pinhole"
    poses, anchor = _poses(sections)
    _check_chain(sections, poses, openvins)
    _check_numbering(keys, sections)
    if not file.flag("has_imu", True):
        anchor = Anchor.BODY
    shift_ns = sections[0].time_shift_ns("timeshift_cam_imu") if sections else 0
    cameras = [
        replace(_camera(key, section, shift_ns), T_body_cam=T, sigmas=read_sigmas(section, keys))
        for key, section, T in zip(keys, sections, poses, strict=True)
    ]
    if cameras and isinstance(file.content.get("calibration"), dict):
        cameras[0] = with_mount_sigmas(cameras[0], file.section("calibration"))
    gnss = file.optional_section("gnss")
    antenna = gnss.numbers("antenna", 3) if "antenna" in gnss else None
    T_body_ins = gnss.transform("T_body_ins") if "T_body_ins" in gnss else None
    return PartialRig(
        file.path, cameras, anchor, imu=_imu(file), antenna=antenna, T_body_ins=T_body_ins
    )


def _camera(key: str, section: Section, first_shift_ns: int) -> Camera:
    """Read a camera. One with no time shift takes the first camera's, as in OpenVINS."""
    width, height = section.size("resolution")
    degrees = section.number("field_of_view_deg", 360.0)
    if not 10 <= degrees <= 360:
        raise section.error("field_of_view_deg", "expected the full angle, 10 to 360 degrees")
    shifted = "timeshift_cam_imu" in section
    return Camera(
        section.text("name") or key,
        read_lens(section),
        width,
        height,
        topic=section.text("rostopic"),
        time_shift_ns=section.time_shift_ns("timeshift_cam_imu") if shifted else first_shift_ns,
        field_of_view=math.radians(degrees) if "field_of_view_deg" in section else None,
        mask=read_mask(section, "mask", width, height),
        readout=read_readout(section, "line_delay", height),
        crop=_crop(section) if "crop" in section else None,
    )


def _crop(section: Section) -> tuple[int, int, int, int]:
    numbers = section.numbers("crop", 4)
    x, y, width, height = map(int, numbers)
    if (numbers % 1).any() or min(x, y) < 0 or min(width, height) < 1:
        raise section.error("crop", "expected [x, y, width, height] in whole pixels")
    return x, y, width, height


def read_readout(section: Section, key: str, rows: int = 1) -> float:
    """Read a rolling shutter's readout time in seconds, as the key's value times `rows`."""
    readout = section.number(key, 0.0) * rows
    if not abs(readout) <= _MAX_READOUT_S:
        per = "per row" if rows > 1 else "per image"
        raise section.error(key, f"it makes a readout of {readout:.3g} s; expected seconds {per}")
    return readout


def read_mask(section: Section, key: str, width: int, height: int) -> Bools | None:
    """Read the image that a key names as a (height, width) mask of the usable pixels.

    As in OpenVINS, white marks the pixels to ignore.
    """
    name = section.text(key)
    if name is None:
        return None
    path = section.path.parent / name
    if not is_file(path):
        log.warning(f"{section.where(key)} names {path}, which is missing; using no mask")
        return None
    image = read_image(path)
    if image.shape != (height, width):
        size = f"{image.shape[1]} x {image.shape[0]}"
        raise section.error(key, f"that image is {size}, but the camera's {width} x {height}")
    usable = image <= image.max() // 2
    if not usable.any():
        raise section.error(key, "it hides the whole image; paint white only what to ignore")
    return np.asarray(usable)


def _imu(file: Section) -> ImuModel | None:
    """Read the IMU under imu0 or at the top level, if there is one."""
    imu = file.section("imu0") if "imu0" in file else file
    if imu is file and not any(key in file for key in NOISE_KEYS):
        return None
    if imu.number("time_offset", 0.0):
        log.warning(f"{imu.where('time_offset')} is ignored; subtract it from timeshift_cam_imu")
    if "T_i_b" in imu and not np.allclose(imu.transform("T_i_b"), np.eye(4), atol=1e-6):
        log.warning(f"{imu.where('T_i_b')} is ignored; T_cam_imu must refer to this IMU")
    sigmas: dict[str, Any] = {}
    for key, name in camchain_keys.IMU_SIGMA_KEYS.items():
        if key in imu:
            sigmas[name] = imu.number(key)
            if not 0 < sigmas[name] <= _MAX_IMU_SIGMA:
                raise imu.error(key, f"must be above 0 and at most {_MAX_IMU_SIGMA:g}")
    return replace(read_imu_model(imu, NOISE_KEYS, "update_rate"), **sigmas)


def _poses(cameras: list[Section]) -> tuple[list[Pose], Anchor]:
    """Return each camera's pose, from its own key or else along the chain, and their frame."""
    stated = [_stated_pose(camera) for camera in cameras]
    first = next((i for i, T in enumerate(stated) if T is not None), None)
    poses: list[Pose] = []
    for camera, T in zip(cameras, stated, strict=True):
        if not poses:
            poses.append(np.eye(4) if T is None else T)
        elif T is None or len(poses) == first:
            poses.append(poses[-1] @ inverse(_chain_transform(camera)))
            if T is not None:  # The first stated pose also fixes the cameras before it.
                poses = [T @ inverse(poses[-1]) @ earlier for earlier in poses]
        else:
            poses.append(T)
    on_imu = first is not None and "T_bundle_camera" not in cameras[first]
    return poses, Anchor.IMU if on_imu else Anchor.OWN


def _pose_key(camera: Section) -> str:
    return camera.first_present_key(*POSE_KEYS)


def _stated_pose(camera: Section) -> Pose | None:
    """Return the `T_body_cam` that a camera's own key gives, if it has one."""
    key = _pose_key(camera)
    if key not in camera:
        return None
    if key != "T_cam_imu":
        return camera.transform(key)
    T = inverse(camera.transform(key))
    if "T_imu_cam" in camera and _exceeds(inverse(T) @ camera.transform("T_imu_cam"), _ROUNDING):
        raise InputError(f"{camera.where('T_imu_cam')} is not the inverse of {key}; remove one")
    return T


def _chain_transform(camera: Section) -> Pose:
    """Read T_cn_cnm1, which maps the previous camera's frame to this camera's."""
    if "T_cn_cnm1" not in camera:
        remedy = "to place the camera, add it, or T_cam_imu to every camera"
        raise camera.missing("T_cn_cnm1", remedy)
    return camera.transform("T_cn_cnm1")


def _check_numbering(keys: list[str], cameras: list[Section]) -> None:
    """Warn of a gap in the cameras' numbers, where T_cn_cnm1 may refer to a deleted camera."""
    for (before, key), camera in zip(pairwise(keys), cameras[1:], strict=True):
        expected = int(key.removeprefix("cam")) - 1
        if int(before.removeprefix("cam")) < expected and _pose_key(camera) not in camera:
            log.warning(
                f"{camera.where('T_cn_cnm1')} is taken to refer to {before}, as there is no "
                f"cam{expected}; if that is right, number the cameras without a gap"
            )


def _exceeds(T: Pose, limits: tuple[float, float]) -> bool:
    """Return whether a transform is beyond a distance or an angle, in metres and radians."""
    return distance(T) > limits[0] or angle(T) > limits[1]


def _check_chain(cameras: list[Section], poses: list[Pose], may_be_stale: bool) -> None:
    """Compare each T_cn_cnm1 with the poses of the two cameras that it links."""
    for (before, T_before), (camera, T) in pairwise(zip(cameras, poses, strict=True)):
        if "T_cn_cnm1" not in camera:
            continue
        link = camera.transform("T_cn_cnm1")
        key = _pose_key(camera)
        error = link @ inverse(T_before) @ T
        if not _exceeds(error, _ROUNDING):
            continue
        message = (
            f"{camera.where('T_cn_cnm1')} is {distance(error):.3f} m and "
            f"{math.degrees(angle(error)):.1f} degrees from what {before.prefix}{key} and "
            f"{camera.prefix}{key} imply"
        )
        contradicts = _exceeds(error, _CONTRADICTION)
        if contradicts and not _exceeds(link @ T_before @ inverse(T), _CONTRADICTION):
            other = "T_imu_cam" if key == "T_cam_imu" else "T_cam_imu"
            raise InputError(
                f"{message}, but fits their inverses; if {key} is inverted, rename it to {other} "
                "in every camera and remove T_cn_cnm1"
            )
        if contradicts and not may_be_stale:
            raise InputError(f"{message}; remove the key that is wrong")
        log.warning(f"{message}; using {key}")
