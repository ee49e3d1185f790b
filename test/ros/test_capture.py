"""The capture node in this process, with the test as its camera drivers."""

import shutil
import sys
from array import array
from contextlib import ExitStack, closing

import cv2
import numpy as np
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from ros.bench import Listener
from sensor_msgs.msg import CompressedImage, Image, Imu

from mcvo.config import Config, RosConfig
from mcvo.errors import InputError
from mcvo.formats.config_file import SETTINGS
from mcvo.formats.images import encode_image
from mcvo.formats.rigs import write_camchain
from mcvo.geometry.poses import pose
from mcvo.measurements import Frame, FrameSet
from mcvo.rig import Camera, Rig
from mcvo.rig.models import Pinhole
from mcvo.ros.inputs.sync import Synchronizer
from mcvo.ros.nodes.capture import CaptureNode
from mcvo.ros.player import standalone_node
from mcvo.ros.transport import channels
from mcvo.ros.transport.stamps import header

LENS = Pinhole(50.0, 50.0, 33.0, 24.0)
MS = 10**6
RIG = Rig(tuple(Camera(f"cam{c}", LENS, 66, 48, pose(None, (0.1 * c, 0, 0))) for c in (0, 1)))
GREY = np.full((48, 66), 90, np.uint8)


@pytest.fixture
def listener(domain):
    with standalone_node("test") as node:
        listener = Listener(node)
        listener.sets = []
        channels.ChannelSubscriber(
            node, channels.FRAMES, lambda frame_set, _: listener.sets.append(frame_set)
        )
        yield listener


@pytest.fixture
def capture(listener, tmp_path):
    """A function that starts the node with some parameters."""
    write_camchain(tmp_path / "rig.yaml", RIG)

    def start(**values):
        values = {"rig": str(tmp_path / "rig.yaml")} | values
        node = rclpy.create_node(
            "capture",
            namespace="/mcvo",
            context=listener.node.context,
            parameter_overrides=[Parameter(key, value=value) for key, value in values.items()],
            automatically_declare_parameters_from_overrides=True,
        )
        stack.callback(node.destroy_node)
        listener.executor.add_node(node)
        return stack.enter_context(closing(CaptureNode(node)))

    with ExitStack() as stack:
        yield start


def raw(t_ns, pixels=GREY, encoding="mono8"):
    size = {"height": len(pixels), "width": pixels.shape[1], "step": pixels[0].nbytes}
    return Image(header=header(t_ns), encoding=encoding, data=array("B", pixels.tobytes()), **size)


def drive(listener, *cameras):
    """Publish ten times a second. A camera is its topic, QoS and a function that makes messages."""
    publishers = [
        (listener.node.create_publisher(type(make(0)), topic, qos), make)
        for topic, qos, make in cameras
    ]
    stamps = iter(range(10**10, 10**13, 100 * MS))

    def expose():
        t_ns = next(stamps)
        for publisher, make in publishers:
            publisher.publish(make(t_ns))

    listener.node.create_timer(0.1, expose)


def complete(listener):
    return [s for s in listener.sets if all(image is not None for image in s.images)]


def test_reliable_colour_and_best_effort_compressed_cameras_make_sets(listener, capture):
    def png(t_ns):
        return CompressedImage(header=header(t_ns), data=array("B", encode_image(GREY, ".png")))

    capture()
    drive(
        listener,
        ("/cam0/image_raw", 5, lambda t_ns: raw(t_ns, np.dstack([GREY] * 3), "bgr8")),
        ("/cam1/image_raw/compressed", qos_profile_sensor_data, png),
    )
    np.testing.assert_array_equal(
        listener.until(lambda: complete(listener))[0].images, [GREY, GREY]
    )


def test_a_wrong_topic_name_or_type_is_reported_with_the_available_topics(listener, capture):
    capture()
    drive(listener, ("/camera0/image_raw", 5, raw), ("/cam1/image_raw", 5, lambda _: Imu()))
    wrong_name = "/cam0/image_raw: no publisher (but there is /camera0/image_raw)"
    status = listener.wait_for_status(
        "capture", "no frame set forms", wrong_name, "one of sensor_msgs/msg/Imu"
    )
    assert status.level == DiagnosticStatus.ERROR


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda t: Image(header=header(t), width=66, height=48, encoding="mono8"), "0 bytes"),
        (lambda t: raw(t, GREY[:40]), "66 x 40 images but is calibrated for 66 x 48"),
    ],
)
def test_malformed_images_are_named_and_the_other_camera_goes_on(listener, capture, make, cause):
    capture()
    drive(listener, ("/cam0/image_raw", 5, raw), ("/cam1/image_raw", 5, make))
    listener.wait_for_status("capture", "/cam1/image_raw", "malformed", cause)
    assert listener.until(lambda: listener.sets)[0].images[1] is None


def test_images_without_stamps_get_the_time_of_their_arrival(listener, capture):
    capture()
    drive(listener, ("/cam0/image_raw", 5, lambda _: raw(0)))
    listener.wait_for_status("capture", "stamps are zero")
    assert listener.until(lambda: listener.sets)[0].t_ns > 10**18


def test_stamps_that_never_pair_are_named(listener, capture):
    pytest.importorskip(
        "message_filters", reason="message_filters comes with ROS 2, not its wheels"
    )
    capture(**{"ros.sync": "exact"})
    drive(listener, ("/cam0/image_raw", 5, raw), ("/cam1/image_raw", 5, lambda t: raw(t + 2 * MS)))
    listener.wait_for_status(
        "capture", "no frame set forms", "cam1 are +2.000 ms", "ros.sync is exact"
    )
    assert not listener.sets


def test_a_camera_that_is_not_triggered_with_the_others_is_named(listener, capture):
    capture()
    drive(listener, ("/cam0/image_raw", 5, raw), ("/cam1/image_raw", 5, lambda t: raw(t + 35 * MS)))
    status = listener.wait_for_status("capture", "missing from", "cam1 are +35.000 ms from cam0's")
    assert status.level == DiagnosticStatus.WARN


def test_images_that_overflow_the_queue_are_counted(listener, capture):
    capture()
    publisher = listener.node.create_publisher(Image, "/cam0/image_raw", 100)
    listener.until(publisher.get_subscription_count)
    publisher.publish(raw(MS))
    listener.until(lambda: listener.sets)
    for exposure in range(1, 21):
        publisher.publish(raw(100 * MS * exposure))
    listener.until(lambda: listener.value("capture", "cam0 dropped") == "16")


def test_video_files_stand_in_for_cameras(listener, capture, tmp_path):
    for name in "ab":
        video = cv2.VideoWriter(
            str(tmp_path / f"{name}.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (66, 48)
        )
        for level in (40, 80, 120):
            video.write(np.full((48, 66, 3), level, np.uint8))
        video.release()
    capture(**{"ros.devices": f"{tmp_path}/a.avi + {tmp_path}/b.avi"})
    *_, before, last = listener.until(
        lambda: (
            complete(listener)[1:]
            and complete(listener)[-1].images[0][0, 0] > 100
            and listener.sets
        )
    )
    assert last.t_ns - before.t_ns == 100 * MS
    np.testing.assert_allclose(last.images, 120, atol=4)


def test_a_gstreamer_pipeline_delivers_and_a_missing_device_is_named(listener, capture):
    if not shutil.which("gst-launch-1.0"):
        pytest.skip("GStreamer is not installed")
    pipeline = "videotestsrc is-live=true pattern=white ! video/x-raw,framerate=10/1 ! appsink"
    capture(**{"ros.devices": f"{pipeline} + /dev/video-none"})
    listener.wait_for_status("capture", "/dev/video-none: cannot be opened")
    assert listener.until(lambda: listener.sets)[0].images[0].min() > 200


def test_every_setting_is_a_described_parameter(capture, tmp_path):
    (tmp_path / "settings.yaml").write_text("tracking: {threads: 3, points_per_camera: 99}")
    overrides = {"config": str(tmp_path / "settings.yaml"), "capture.patience_ms": 80}
    node = capture(**overrides, **{"tracking.threads": 1}).node
    assert all(node.describe_parameter(key).description for key in SETTINGS)
    keys = ["capture.patience_ms", "tracking.threads", "tracking.points_per_camera"]
    assert [parameter.value for parameter in node.get_parameters(keys)] == [80.0, 1, 99]
    assert node.describe_parameter("tracking.threads").integer_range[0].to_value == 64
    assert not node.set_parameters([Parameter("tracking.threads", value=2)])[0].successful


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"tracking.threads": 900}, "from 0 to 64"),
        ({"tracking.treads": 1}, "did you mean tracking.threads"),
        ({"ros.sync": "fuzzy"}, "tolerant or exact or approximate"),
        ({"ros.devices": "/dev/video0"}, "1 sources for 2 cameras"),
        ({"rig": ""}, "rig is not set"),
    ],
)
def test_a_wrong_parameter_is_refused_by_name(capture, values, cause):
    with pytest.raises(InputError, match=cause):
        capture(**values)


def test_a_slow_node_gets_the_newest_sets_and_counts_the_others(listener):
    publisher = channels.ChannelPublisher(listener.node, channels.FRAMES)
    subscriber = channels.ChannelSubscriber(listener.node, channels.FRAMES)
    listener.until(lambda: subscriber.connected)
    publisher.send(FrameSet(0, (GREY,)), channels.Label())
    listener.until(lambda: list(subscriber.take()))
    for t_ns in range(1, 11):
        publisher.send(FrameSet(t_ns, (GREY,)), channels.Label())
    assert [frame_set.t_ns for frame_set, _ in listener.until(lambda: list(subscriber.take()))] == [
        9,
        10,
    ]
    assert subscriber.dropped.total == 8


def synchronized(policy, stamps_ms):
    """Return the sets' stamps and the restarts, given both cameras' stamps for each exposure."""
    if policy != "tolerant":
        pytest.importorskip(
            "message_filters", reason="message_filters comes with ROS 2, not its wheels"
        )
    sync = Synchronizer(RIG, Config(ros=RosConfig(sync=policy)))
    frames = (Frame(t * MS, camera, GREY) for both in stamps_ms for camera, t in enumerate(both))
    return [ready.t_ns // MS for frame in frames for ready in sync.add(frame)], sync.restarts


@pytest.mark.parametrize("policy", ["tolerant", "exact", "approximate"])
def test_each_policy_restarts_when_time_jumps_back(policy):
    looped = [*range(0, 2000, 100)] * 2
    assert synchronized(policy, [(t, t) for t in looped]) == (looped, 1)


@pytest.mark.parametrize(("policy", "sets"), [("tolerant", 9), ("exact", 0), ("approximate", 9)])
def test_only_the_exact_policy_rejects_stamps_a_few_milliseconds_apart(policy, sets):
    assert len(synchronized(policy, [(t, t + 3) for t in range(0, 900, 100)])[0]) == sets


def test_one_camera_with_a_late_clock_is_no_jump_of_time():
    stamps, restarts = synchronized("tolerant", [(t + 9000, t) for t in range(0, 3000, 100)])
    assert restarts == 0 and stamps[-1] == 11900


def test_a_policy_of_message_filters_is_refused_without_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "message_filters", None)
    with pytest.raises(InputError, match="needs the package message_filters"):
        Synchronizer(RIG, Config(ros=RosConfig(sync="exact")))
