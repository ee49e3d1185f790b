"""DepthAI's calibration JSON: the EEPROM of a Luxonis OAK."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, check_camera_count, log, make_lens
from mcvo.formats.rigs.section import Section
from mcvo.formats.transforms import pose_from_matrix
from mcvo.geometry.poses import inverse
from mcvo.rig import Camera, ImuModel, Lens, models

_CENTIMETRE = 0.01
"""In metres. DepthAI gives translations in centimetres."""
_NO_SOCKET = -1
"""The socket number that stands for no camera."""
_PERSPECTIVE = 0
"""The `cameraType` of a pinhole with OpenCV's distortion."""
_FISHEYE = 1
"""The `cameraType` of a Kannala-Brandt fisheye."""
_SOCKET_COUNT = 26
"""The most sockets accepted, since each is named by a letter."""


def recognizes(file: Section) -> bool:
    """Return whether a file has DepthAI's list of cameras."""
    return "cameraData" in file


def read(file: Section) -> PartialRig:
    """Read the stereo pair, then the other cameras by socket, and the IMU if it has a pose."""
    entries = _entries(file)
    names = _names(file, list(entries))
    poses = _linked_poses(entries, next(iter(names)))
    cameras = []
    for socket, name in names.items():
        entry = entries[socket]
        if not _is_calibrated(entry):
            log.warning(f"{entry.where('intrinsicMatrix')} is empty, so {name} is left out")
        elif socket not in poses:
            log.warning(f"{entry.where('extrinsics')} links {name} to no camera, so it is left out")
        else:
            size = entry.size("width", "height")
            cameras.append(Camera(name, _lens(entry), *size, T_body_cam=poses[socket]))
    imu = file.optional_section("imuExtrinsics")
    socket = int(imu.number("toCameraSocket", _NO_SOCKET))
    if socket not in poses or not _is_nonzero(imu, "rotationMatrix"):
        return PartialRig(file.path, cameras)
    T_first_imu = poses[socket] @ _relative_pose(imu)
    return PartialRig(file.path, cameras, Anchor.IMU, ImuModel(), T_anchor_imu=T_first_imu)


def _entries(file: Section) -> dict[int, Section]:
    """Return each camera's section, by socket."""
    pairs = file.items("cameraData")
    check_camera_count(len(pairs.content), file.path)
    entries = {}
    for index in pairs.content:
        pair = pairs.items(index)
        socket = pair.number("0")
        if socket not in range(_SOCKET_COUNT) or socket in entries:
            raise pair.error("0", "expected a socket's number, each only once")
        entries[int(socket)] = pair.section("1")
    if not any(_is_calibrated(entry) for entry in entries.values()):
        raise file.error("cameraData", "this device is not calibrated")
    return entries


def _names(file: Section, sockets: list[int]) -> dict[int, str]:
    """Return the cameras' names by socket, in the rig's order."""
    stereo = file.optional_section("stereoRectificationData")
    left = int(stereo.number("leftCameraSocket", _NO_SOCKET))
    right = int(stereo.number("rightCameraSocket", _NO_SOCKET))
    if left == right:
        left = 1
        right = 2
    names = {left: "left", right: "right"}
    for socket in sorted(sockets):
        names.setdefault(socket, f"cam_{chr(ord('a') + socket)}" if socket else "rgb")
    return {socket: name for socket, name in names.items() if socket in sockets}


def _linked_poses(entries: dict[int, Section], first: int) -> dict[int, Pose]:
    """Return, in the first camera's frame, the poses that a chain of extrinsics links to it."""
    links = []
    for socket, entry in entries.items():
        extrinsics = entry.optional_section("extrinsics")
        target = int(extrinsics.number("toCameraSocket", _NO_SOCKET))
        if target != _NO_SOCKET and _is_nonzero(extrinsics, "rotationMatrix"):
            links.append((socket, target, _relative_pose(extrinsics)))
    poses: dict[int, Pose] = {first: np.eye(4)}
    for _ in links:
        for source, target, T_target_source in links:
            if source in poses and target not in poses:
                poses[target] = poses[source] @ inverse(T_target_source)
            elif target in poses and source not in poses:
                poses[source] = poses[target] @ T_target_source
    return poses


def _relative_pose(extrinsics: Section) -> Pose:
    """Return `T_target_source`, with the board's nominal translation if none was calibrated."""
    translation = _point(extrinsics, "translation")
    if not translation.any():
        translation = _point(extrinsics, "specTranslation")
    R = extrinsics.numbers("rotationMatrix", 9).reshape(3, 3)
    T = pose_from_matrix(np.column_stack([R, translation * _CENTIMETRE]))
    if T is None:
        raise extrinsics.error("rotationMatrix", "expected a rotation matrix")
    return T


def _point(section: Section, key: str) -> Floats:
    if key not in section:
        return np.zeros(3)
    return np.array([section.section(key).number(axis) for axis in "xyz"])


def _is_nonzero(section: Section, key: str) -> bool:
    return key in section and bool(section.numbers(key).any())


def _is_calibrated(camera: Section) -> bool:
    return _is_nonzero(camera, "intrinsicMatrix")


def _lens(camera: Section) -> Lens:
    """Read a lens. A fisheye's four coefficients are at the start of the same list of 14."""
    intrinsics = camera.numbers("intrinsicMatrix", 9)[[0, 4, 2, 5]]
    distortion = camera.numbers("distortionCoeff", 0, 4, 5, 8, 12, 14)
    where = camera.where("intrinsicMatrix")
    kind = camera.number("cameraType", _PERSPECTIVE)
    if kind == _FISHEYE:
        return make_lens(
            models.KannalaBrandt, [*intrinsics, *np.append(distortion, [0] * 4)[:4]], where
        )
    if kind != _PERSPECTIVE:
        raise camera.error("cameraType", "expected 0 (perspective) or 1 (fisheye)")
    if not distortion[8:].any():
        distortion = distortion[:8]
    return make_lens(models.Pinhole, [*intrinsics, *distortion], where)
