"""Writing measurements as a ROS 2 bag or a EuRoC folder, one at a time."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from rosbags.interfaces import Connection
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from mcvo.errors import InputError
from mcvo.formats.bags.names import without_transport
from mcvo.formats.images import encode_image
from mcvo.formats.recordings.tables import to_row
from mcvo.formats.rigs import write_camchain
from mcvo.formats.sensors.image_layout import join_frames
from mcvo.formats.transforms import quaternion
from mcvo.geometry.poses import covariance_to_ros
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample, Measurement
from mcvo.rig import Rig


def write_bag(
    folder: Path, rig: Rig, measurements: Iterable[Measurement], compressed: bool = False
) -> None:
    """Write folder/bag (MCAP; JPEG images if `compressed`) and folder/camchain.yaml."""
    _refuse_to_overwrite(folder / "bag")
    cameras = [
        replace(camera, topic=camera.topic or f"/cam{index}/image_raw")
        for index, camera in enumerate(rig.cameras)
    ]
    rig = replace(rig, cameras=tuple(cameras))
    write_camchain(folder / "camchain.yaml", rig)
    messages = Messages(rig, compressed=compressed)
    connections = dict[str, Connection]()
    log_ns = 0
    with Writer(folder / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for measurement in join_frames(measurements, rig.cameras):
            topic, message = messages.of(measurement)
            kind = message.__msgtype__
            store = messages.store
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            # Readers sort by log time, so equal times would leave the order to them.
            log_ns = max(log_ns + 1, measurement.t_ns)
            writer.write(connections[topic], log_ns, store.serialize_cdr(message, kind))


def write_euroc(folder: Path, rig: Rig, measurements: Iterable[Measurement]) -> None:
    """Write folder/mav0 with PNG images, and folder/camchain.yaml."""
    root = folder / "mav0"
    _refuse_to_overwrite(root)
    uncropped = tuple(replace(camera, crop=None) for camera in rig.cameras)
    write_camchain(folder / "camchain.yaml", replace(rig, cameras=uncropped))
    files: dict[str, TextIO] = {}
    with ExitStack() as stack:
        for measurement in measurements:
            if isinstance(measurement, Frame):
                sensor = f"cam{measurement.camera}"
                header = "#timestamp [ns],filename"
                image = root / sensor / "data" / f"{measurement.t_ns}.png"
                image.parent.mkdir(parents=True, exist_ok=True)
                image.write_bytes(encode_image(measurement.image, ".png"))
                row = f"{measurement.t_ns},{image.name}"
            else:
                table, row = to_row(measurement)
                sensor = table.folder
                header = table.header
            if sensor not in files:
                (root / sensor).mkdir(parents=True, exist_ok=True)
                files[sensor] = stack.enter_context((root / sensor / "data.csv").open("w"))
                print(header, file=files[sensor])
            print(row, file=files[sensor])


def _refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; remove it or choose another folder")


class Messages:
    """Converts measurements to rosbags' messages."""

    def __init__(self, rig: Rig, compressed: bool) -> None:
        self.store = get_typestore(Stores.ROS2_JAZZY)
        self._rig = rig
        self._compressed = compressed

    def of(self, measurement: Measurement) -> tuple[str, Any]:
        """Return the topic and the message of a measurement."""
        match measurement:
            case Frame():
                return self._image(measurement)
            case ImuSample():
                topic = self._rig.imu.topic if self._rig.imu else None
                return topic or "/imu/data", self._imu(measurement)
            case GnssPose():
                return "/gnss/pose", self._pose(measurement)
            case GnssFix():
                return "/gnss/fix", self._fix(measurement)

    def _new(self, kind: str, *fields: Any) -> Any:
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def _stamped(self, kind: str, t_ns: int, frame: str, *fields: Any) -> Any:
        stamp = self._new("builtin_interfaces/Time", *divmod(int(t_ns), 10**9))
        return self._new(kind, self._new("std_msgs/Header", stamp, frame), *fields)

    def _image(self, frame: Frame) -> tuple[str, Any]:
        camera = self._rig.cameras[frame.camera]
        height, width = frame.image.shape
        topic = "/" + without_transport(str(camera.topic))
        if self._compressed:
            data = np.frombuffer(encode_image(frame.image, ".jpg"), np.uint8)
            fields = (frame.t_ns, camera.name, "mono8; jpeg compressed mono8", data)
            return f"{topic}/compressed", self._stamped("sensor_msgs/CompressedImage", *fields)
        pixels = (height, width, "mono8", 0, width, frame.image.ravel())
        return topic, self._stamped("sensor_msgs/Image", frame.t_ns, camera.name, *pixels)

    def _imu(self, sample: ImuSample) -> Any:
        # Each pair is a value and its covariance, whose first element is -1 if there is no value.
        no_attitude = self._new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.r_[-1.0, np.zeros(8)]
        gyro = self._new("geometry_msgs/Vector3", *sample.gyro), np.zeros(9)
        accel = self._new("geometry_msgs/Vector3", *sample.accel), np.zeros(9)
        return self._stamped("sensor_msgs/Imu", sample.t_ns, "imu", *no_attitude, *gyro, *accel)

    def _pose(self, pose: GnssPose) -> Any:
        T = pose.T_map_ins
        position = self._new("geometry_msgs/Point", *T[:3, 3])
        attitude = self._new("geometry_msgs/Quaternion", *quaternion(T))
        with_covariance = self._new(
            "geometry_msgs/PoseWithCovariance",
            self._new("geometry_msgs/Pose", position, attitude),
            covariance_to_ros(pose.covariance, T).ravel(),
        )
        return self._stamped(
            "geometry_msgs/PoseWithCovarianceStamped", pose.t_ns, "map", with_covariance
        )

    def _fix(self, fix: GnssFix) -> Any:
        status = self._new("sensor_msgs/NavSatStatus", fix.status, 1)  # The service is GPS.
        # The covariance and its type: 0 is unknown, 3 is known.
        covariance = (np.zeros(9), 0) if fix.covariance is None else (fix.covariance.ravel(), 3)
        position = fix.latitude, fix.longitude, fix.height
        fields = (status, *position, *covariance)
        return self._stamped("sensor_msgs/NavSatFix", fix.t_ns, "antenna", *fields)
