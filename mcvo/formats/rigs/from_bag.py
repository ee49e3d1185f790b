"""The calibration inside a bag: camera_info topics, posed by their R and P and by tf."""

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
from mcvo.formats.rigs.ros_fisheye import correct_right_baseline
from mcvo.formats.sensors.gnss import fix_topics
from mcvo.formats.sensors.imus import imu_units
from mcvo.geometry.matching import ImageFeatures, match
from mcvo.geometry.poses import angle, inverse
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.stereo_fit import better_lenses, with_other_model

_MAX_NOMINAL_ROTATION = np.radians(10)
"""In radians. A pair's URDF is no farther than this from its calibration."""
_UNIT_MISMATCH_RATIO = 5.0
"""Baselines that differ by this factor are in different units."""
_SAME_EXPOSURE_NS = 3_000_000
"""Two images at most this far apart, in nanoseconds, count as one stereo exposure."""


def read(bag: Bag) -> PartialRig:
    """Read the cameras that have images and a camera_info, and the IMU and antenna from tf."""
    described = described_cameras(bag)
    if not described:
        raise NoCalibration(
            f"{bag.path}: found no calibration beside the bag, and no camera_info with images in "
            "it; name a calibration file with --rig"
        )
    check_camera_count(len(described), bag.path)
    frames = StaticFrames(bag)
    origin = described[0].frame
    cameras = _with_verified_lens_models(_posed_cameras(described, frames, bag), described)
    imu = _linked_sensor(bag, [unit[0] for unit in imu_units(bag)], frames, origin)
    T_body_origin = inverse(imu[1] if imu else cameras[0].T_body_cam)
    receiver = _linked_sensor(bag, fix_topics(bag), frames, origin)
    return PartialRig(
        bag.path,
        cameras=[
            replace(camera, T_body_cam=T_body_origin @ camera.T_body_cam) for camera in cameras
        ],
        anchor=Anchor.IMU if imu else Anchor.OWN,
        imu=ImuModel(topic=imu[0].name) if imu else None,
        antenna=(T_body_origin @ receiver[1])[:3, 3] if receiver else None,
    )


def _posed_cameras(
    described: list[DescribedCamera], frames: StaticFrames, bag: Bag
) -> list[Camera]:
    """Return the cameras, posed in the first one's optical frame.

    Within a pair, R and P come from a calibration, whereas tf may have only nominal values.
    They also pose a camera that names the frame of an earlier one, or a frame that tf lacks.
    """
    cameras: list[Camera] = []
    described = list(described)
    is_paired = False
    for index, current in enumerate(described):
        has_own_frame = all(current.frame != other.frame for other in described[:index])
        T = frames.pose(described[0].frame, current.frame) if index else np.eye(4)
        previous = described[index - 1]
        T_nominal = frames.pose(previous.frame, current.frame) if has_own_frame else None
        is_paired = index > 0 and not is_paired and _is_pair(previous, current, T_nominal)
        if is_paired:
            current = _with_fisheye_baseline(current, previous)
            current = _with_corrected_baseline(current, previous, T_nominal)
            described[index] = current
        elif T is not None and has_own_frame:
            T_origin_rectified = T @ inverse(current.T_rectified_frame)
        elif np.allclose(current.offset, previous.offset):
            raise InputError(
                f"{bag.path}: neither /tf_static nor camera_info says where {current.camera.topic} "
                f"(frame {current.frame!r}) sits relative to {described[0].frame!r}; "
                "name a calibration file with --rig"
            )
        T_origin_cam = T_origin_rectified @ current.camera.T_body_cam
        cameras.append(replace(current.camera, name=f"cam{index}", T_body_cam=T_origin_cam))
    return cameras


def _is_pair(first: DescribedCamera, second: DescribedCamera, T_nominal: Pose | None) -> bool:
    """Return whether two cameras were rectified together."""
    names = first.images.name, second.images.name
    if np.allclose(first.offset, second.offset):
        return False
    if all(map(side, names)) and device_key(names[0]) != device_key(names[1]):
        return False
    T = inverse(first.T_rectified_frame) @ second.T_rectified_frame
    if T_nominal is not None and angle(inverse(T) @ T_nominal) > _MAX_NOMINAL_ROTATION:
        return False
    are_rotated = all(angle(stream.T_rectified_frame) > 1e-6 for stream in (first, second))
    return are_rotated or np.allclose(first.projection[1, 1:3], second.projection[1, 1:3])


def _with_fisheye_baseline(right: DescribedCamera, left: DescribedCamera) -> DescribedCamera:
    """Recover the right camera's baseline, if ROS's fisheye calibrator has overwritten P."""
    if not (left.raw_fisheye and right.raw_fisheye) or left.offset.any():
        return right
    placed = correct_right_baseline(left.raw_fisheye, right.raw_fisheye, right.info.name)
    return right.with_offset(placed.T_body_cam[:3, 3])


def _with_corrected_baseline(
    second: DescribedCamera, first: DescribedCamera, T_nominal: Pose | None
) -> DescribedCamera:
    """Correct the sign and the unit of the baseline in P, by tf or by the topics' names."""
    baseline = second.offset - first.offset
    length = float(np.linalg.norm(baseline))
    sides = side(first.images.name), side(second.images.name)
    factor = 1.0
    if T_nominal is not None and T_nominal[:3, 3].any():
        nominal = first.T_rectified_frame[:3, :3] @ T_nominal[:3, 3]
        ratio = float(np.linalg.norm(nominal)) / length
        factor = ratio if max(ratio, 1 / ratio) > _UNIT_MISMATCH_RATIO else 1.0
        factor *= -1 if baseline @ nominal < -0.5 * ratio * length**2 else 1
        source = "tf"
    elif set(sides) == {"left", "right"} and abs(baseline[0]) > abs(baseline[1]):
        factor = 1.0 if (baseline[0] > 0) == (sides[1] == "right") else -1.0
        source = "the topics' names"
    if factor != 1:
        log.warning(
            f"P of {first.info.name} and {second.info.name} puts the second camera at "
            f"{np.round(baseline, 4).tolist()} m; by {source}, {factor:.3g} times that is taken"
        )
    return second.with_offset(first.offset + factor * baseline)


def _with_verified_lens_models(
    cameras: list[Camera], described: list[DescribedCamera]
) -> list[Camera]:
    """Check each pair's lens model against its first images, and replace a wrong one.

    Some drivers label a fisheye's coefficients as plumb_bob.
    """
    is_ambiguous = [
        not is_rectified(stream.images.name) and with_other_model(stream.camera)
        for stream in described
    ]
    if not any(is_ambiguous):
        return cameras
    for pair in Rig(tuple(cameras)).pairs:
        frame_a = described[pair.first].first
        frame_b = described[pair.second].first
        if not (is_ambiguous[pair.first] and is_ambiguous[pair.second] and frame_a and frame_b):
            continue
        if abs(frame_a.t_ns - frame_b.t_ns) > _SAME_EXPOSURE_NS:
            continue
        matches = match(ImageFeatures.of(frame_a.image), ImageFeatures.of(frame_b.image))
        better = better_lenses(matches, cameras[pair.first], cameras[pair.second])
        if better:
            cameras[pair.first], cameras[pair.second] = better
            log.warning(
                f"the images of {better[0].topic} and {better[1].topic} contradict the lens model "
                f"of their camera_info; taking its coefficients as {better[0].lens.name}"
            )
    return cameras


def _linked_sensor(
    bag: Bag, topics: list[Topic], frames: StaticFrames, origin: str
) -> tuple[Topic, Pose] | None:
    """Return the first sensor whose frame tf links to `origin`, and its pose in that frame.

    An autopilot's messages name no frame, and are taken to be in base_link.
    """
    for topic in topics:
        message = next(bag.messages(topic), None)
        if message is None:
            continue
        frame = message.header.frame_id if hasattr(message, "header") else "base_link"
        T = frames.pose(origin, frame)
        if T is not None:
            return topic, T
    return None
