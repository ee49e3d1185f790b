"""Build bags as real drivers write them, with their topics, message types and quirks."""

from fractions import Fraction

import av
import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mcvo.formats.transforms import quaternion

TYPES = {
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "std_msgs/Header header\nint32 width\n"
    "int32 height\nstring encoding\nuint64 pts\nuint8 flags\nbool is_bigendian\nuint8[] data",
    "foxglove_msgs/msg/CompressedVideo": "builtin_interfaces/Time timestamp\nstring frame_id\n"
    "uint8[] data\nstring format",
    "px4_msgs/msg/SensorCombined": "uint64 timestamp\nfloat32[3] gyro_rad\n"
    "uint32 gyro_integral_dt\nint32 accelerometer_timestamp_relative\n"
    "float32[3] accelerometer_m_s2\nuint32 accelerometer_integral_dt\nuint8 accelerometer_clipping",
}
STORE = get_typestore(Stores.ROS2_JAZZY)
for _kind, _fields in TYPES.items():
    STORE.register(get_types_from_msg(_fields, _kind))


def new(kind, *fields):
    """Build a message of a type such as std_msgs/Header from its fields, in order."""
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def time(t_ns):
    return new("builtin_interfaces/Time", *divmod(int(t_ns), 10**9))


def header(t_ns, frame=""):
    return new("std_msgs/Header", time(t_ns), frame)


def as_array(data):
    return np.frombuffer(bytes(data), np.uint8)


def encoded(frames, encoder, **options):
    """Encode frames as video. Return each packet's stamp and bytes, in the encoder's order."""
    context = av.CodecContext.create(encoder, "w")
    context.height, context.width = frames[0].image.shape
    context.pix_fmt = "yuv420p"
    context.time_base = Fraction(1, 10)
    context.options = {"crf": "18", "preset": "ultrafast", **options}
    packets = []
    for number, frame in enumerate(frames):
        picture = av.VideoFrame.from_ndarray(frame.image, "gray").reformat(format="yuv420p")
        picture.pts = number
        packets += context.encode(picture)
    return [(frames[packet.pts].t_ns, bytes(packet)) for packet in packets + context.encode(None)]


class Drivers:
    """Collects messages, each with its topic and its time of arrival."""

    def __init__(self):
        self.rows = []

    def put(self, topic, arrival_ns, message):
        self.rows.append((arrival_ns, topic, message))

    def images(self, topic, frames, frame_id="", encoding="mono8"):
        for frame in frames:
            height, width = frame.image.shape
            pixels = height, width, encoding, 0, frame.image[0].nbytes, as_array(frame.image)
            image = new("sensor_msgs/Image", header(frame.t_ns, frame_id), *pixels)
            self.put(topic, frame.t_ns, image)

    def compressed(self, topic, t_ns, stated_format, data):
        fields = header(t_ns), stated_format, as_array(data)
        self.put(topic, t_ns, new("sensor_msgs/CompressedImage", *fields))

    def info(self, topic, frame_id, camera, tx=0.0, R=None, binning=0):
        """Add a CameraInfo with the model plumb_bob. `tx` is P[0, 3] over the focal length."""
        lens = camera.lens
        K = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])
        D = np.array([*lens.coefficients, 0.0, 0, 0, 0, 0][:5])
        P = np.column_stack([K, (lens.fx * tx, 0, 0)])
        matrices = D, K.ravel(), (np.eye(3) if R is None else R).ravel(), P.ravel()
        binning_and_roi = binning, binning, new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        fields = (
            header(1, frame_id),
            camera.height,
            camera.width,
            "plumb_bob",
            *matrices,
            *binning_and_roi,
        )
        self.put(topic, 1, new("sensor_msgs/CameraInfo", *fields))

    def tf(self, links, topic="/tf_static", t_ns=1):
        """Add a TFMessage. `links` maps each frame's name to its pose in base_link."""
        transforms = []
        for child, T in links.items():
            translation = new("geometry_msgs/Vector3", *T[:3, 3])
            rotation = new("geometry_msgs/Quaternion", *quaternion(T))
            fields = (
                header(t_ns, "base_link"),
                child,
                new("geometry_msgs/Transform", translation, rotation),
            )
            transforms.append(new("geometry_msgs/TransformStamped", *fields))
        self.put(topic, t_ns, new("tf2_msgs/TFMessage", transforms))

    def imu(self, topic, samples, frame_id="imu", gyro=True, accel=True):
        """Add Imu messages. A sensor that is switched off reads zero."""
        for sample in samples:
            fields = [new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)]
            for values in (gyro * sample.gyro, accel * sample.accel):
                fields += [new("geometry_msgs/Vector3", *values), np.zeros(9)]
            message = new("sensor_msgs/Imu", header(sample.t_ns, frame_id), *fields)
            self.put(topic, sample.t_ns, message)

    def fix(self, topic, t_ns, status=0):
        fix_status = new("sensor_msgs/NavSatStatus", status, 1)
        fields = header(t_ns), fix_status, 50.7, 7.1, 110.0, np.zeros(9), 0
        self.put(topic, t_ns, new("sensor_msgs/NavSatFix", *fields))

    def pose(self, topic, t_ns, frame_id="map"):
        parts = new("geometry_msgs/Point", 1, 2, 3), new("geometry_msgs/Quaternion", 0, 0, 1, 0)
        pose = new("geometry_msgs/Pose", *parts)
        fields = header(t_ns, frame_id), new("geometry_msgs/PoseWithCovariance", pose, np.zeros(36))
        self.put(topic, t_ns, new("geometry_msgs/PoseWithCovarianceStamped", *fields))

    def serialized(self):
        """Yield the arrival time, topic, type and bytes of each message, in order of arrival."""
        for t_ns, topic, message in sorted(self.rows, key=lambda row: row[0]):
            kind = message.__msgtype__
            yield t_ns, topic, kind, bytes(STORE.serialize_cdr(message, kind))

    def write(self, folder):
        connections = {}
        with Writer(folder / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
            for t_ns, topic, kind, data in self.serialized():
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
                writer.write(connections[topic], t_ns, data)
        return folder / "bag"
