"""The calibration inside a bag: camera_info topics, placed by their R and P and by tf."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.bags.names import device_key, is_rectified, side
from mcvo.formats.bags.static_frames import StaticFrames
from mcvo.formats.rigs.bag_cameras import DescribedCamera, described_cameras
from mcvo.formats.rigs.finding import NoCalibration
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, check_camera_count, log
from mcvo.formats.rigs.ros_fisheye import placed_right
from mcvo.formats.sensors.gnss import fix_topics
from mcvo.formats.sensors.imus import imu_units
from mcvo.geometry.matching import ImageFeatures, match
from mcvo.geometry.poses import angle, inverse
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.stereo_fit import better_lenses, with_other_model

_NOMINAL_TURN = np.radians(10)
"""A URDF is not farther than this from the calibration of the same pair."""
_OTHER_UNIT = 5.0
"""Baselines that differ by this factor are in different units."""
_SAME_EXPOSURE_NS = 3_000_000


def read(bag: Bag) -> PartialRig:
    """The cameras that have images and a camera_info, and the IMU and antenna if tf has them."""
    described = described_cameras(bag)
    if not described:
        raise NoCalibration(
            f"{bag.path}: found no calibration beside the bag, and no camera_info with images in "
            "it; name a calibration file with --rig"
        )
    check_camera_count(len(described), bag.path)
    frames = StaticFrames(bag)
    origin = described[0].frame
    cameras = _with_true_lens_models(_placed(described, frames, bag), described)
    imu = _linked_sensor(bag, [unit[0] for unit in imu_units(bag)], frames, origin)
    T_body_origin = inverse(imu[1] if imu else cameras[0].T_body_cam)
    receiver = _linked_sensor(bag, fix_topics(bag), frames, origin)
    return PartialRig(
        bag.path,
        [replace(camera, T_body_cam=T_body_origin @ camera.T_body_cam) for camera in cameras],
        Anchor.IMU if imu else Anchor.OWN,
        ImuModel(topic=imu[0].name) if imu else None,
        antenna=(T_body_origin @ receiver[1])[:3, 3] if receiver else None,
    )


def _placed(described: list[DescribedCamera], frames: StaticFrames, bag: Bag) -> list[Camera]:
    """The cameras in the first one's optical frame.

    Within a pair, R and P come from a calibration, where tf may have only the drawing's numbers.
    They also place a camera that names the frame of one before it, or a frame that tf lacks.
    """
    cameras: list[Camera] = []
    described = list(described)
    is_paired = False
    for index, this in enumerate(described):
        has_own_frame = all(this.frame != other.frame for other in described[:index])
        T = frames.pose(described[0].frame, this.frame) if index else np.eye(4)
        before = described[index - 1]
        T_nominal = frames.pose(before.frame, this.frame) if has_own_frame else None
        is_paired = index > 0 and not is_paired and _is_pair(before, this, T_nominal)
        if is_paired:
            this = _with_fisheye_baseline(this, before)
            described[index] = this = _on_its_side(this, before, T_nominal)
        elif T is not None and has_own_frame:
            T_origin_rectified = T @ inverse(this.T_rectified_frame)
        elif np.allclose(this.offset, before.offset):
            raise InputError(
                f"{bag.path}: neither /tf_static nor camera_info says where {this.camera.topic} "
                f"(frame {this.frame!r}) sits relative to {described[0].frame!r}; "
                "name a calibration file with --rig"
            )
        T_origin_cam = T_origin_rectified @ this.camera.T_body_cam
        cameras.append(replace(this.camera, name=f"cam{index}", T_body_cam=T_origin_cam))
    return cameras


def _is_pair(first: DescribedCamera, second: DescribedCamera, T_nominal: Pose | None) -> bool:
    """Whether two cameras were rectified together."""
    names = first.images.name, second.images.name
    if np.allclose(first.offset, second.offset):
        return False
    if all(map(side, names)) and device_key(names[0]) != device_key(names[1]):
        return False
    T = inverse(first.T_rectified_frame) @ second.T_rectified_frame
    if T_nominal is not None and angle(inverse(T) @ T_nominal) > _NOMINAL_TURN:
        return False
    are_turned = all(angle(one.T_rectified_frame) > 1e-6 for one in (first, second))
    return are_turned or np.allclose(first.projection[1, 1:3], second.projection[1, 1:3])


def _with_fisheye_baseline(right: DescribedCamera, left: DescribedCamera) -> DescribedCamera:
    if not (left.raw_fisheye and right.raw_fisheye) or left.offset.any():
        return right
    placed = placed_right(left.raw_fisheye, right.raw_fisheye, right.info.name)
    return right.with_offset(placed.T_body_cam[:3, 3])


def _on_its_side(
    second: DescribedCamera, first: DescribedCamera, T_nominal: Pose | None
) -> DescribedCamera:
    """With the sign and the unit of P's baseline put right, by tf or by the topics' names."""
    baseline = second.offset - first.offset
    length = float(np.linalg.norm(baseline))
    sides = side(first.images.name), side(second.images.name)
    factor = 1.0
    if T_nominal is not None and T_nominal[:3, 3].any():
        nominal = first.T_rectified_frame[:3, :3] @ T_nominal[:3, 3]
        ratio = float(np.linalg.norm(nominal)) / length
        factor = ratio if max(ratio, 1 / ratio) > _OTHER_UNIT else 1.0
        factor *= -1 if baseline @ nominal < -0.5 * ratio * length**2 else 1
        witness = "tf"
    elif set(sides) == {"left", "right"} and abs(baseline[0]) > abs(baseline[1]):
        factor = 1.0 if (baseline[0] > 0) == (sides[1] == "right") else -1.0
        witness = "the topics' names"
    if factor != 1:
        log.warning(
            f"P of {first.info.name} and {second.info.name} puts the second camera at "
            f"{np.round(baseline, 4).tolist()} m; by {witness}, {factor:.3g} times that is taken"
        )
    return second.with_offset(first.offset + factor * baseline)


def _with_true_lens_models(cameras: list[Camera], described: list[DescribedCamera]) -> list[Camera]:
    """Drivers call a fisheye's coefficients plumb_bob. A pair's first images tell."""
    doubtful = [
        not is_rectified(one.images.name) and with_other_model(one.camera) for one in described
    ]
    for pair in Rig(tuple(cameras)).pairs if any(doubtful) else ():
        a = described[pair.first].first
        b = described[pair.second].first
        if not (doubtful[pair.first] and doubtful[pair.second] and a and b):
            continue
        if abs(a.t_ns - b.t_ns) > _SAME_EXPOSURE_NS:
            continue
        matches = match(ImageFeatures.of(a.image), ImageFeatures.of(b.image))
        if better := better_lenses(matches, cameras[pair.first], cameras[pair.second]):
            cameras[pair.first], cameras[pair.second] = better
            log.warning(
                f"the images of {better[0].topic} and {better[1].topic} contradict the lens model "
                f"of their camera_info; taking its coefficients as {better[0].lens.name}"
            )
    return cameras


def _linked_sensor(
    bag: Bag, topics: list[Topic], frames: StaticFrames, origin: str
) -> tuple[Topic, Pose] | None:
    """The first sensor whose frame tf links to `origin`, and its pose there.

    An autopilot's messages name no frame, and are of the vehicle's.
    """
    for topic in topics:
        message = next(bag.messages(topic), None)
        if message is None:
            continue
        frame = message.header.frame_id if hasattr(message, "header") else "base_link"
        if (T := frames.pose(origin, frame)) is not None:
            return topic, T
    return None
