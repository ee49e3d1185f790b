"""The resection node feeds an autopilot. It runs in this process, on simulated tracks and time."""

import logging
import subprocess
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import rclpy
from autopilot_peer import udp_peer
from flights import flight, tracks
from nav_msgs.msg import Odometry
from rclpy.parameter import Parameter
from ros.bench import MCVO, Listener
from rosgraph_msgs.msg import Clock

from mcvo.evaluation import evaluate
from mcvo.measurements import ImuSample
from mcvo.ros import NAMESPACE
from mcvo.ros.nodes.resection import ResectionNode
from mcvo.ros.player import Player, standalone_node
from mcvo.ros.transport import channels
from mcvo.ros.transport.channels import ChannelPublisher, ChannelSubscriber, Handover, Label
from mcvo.ros.transport.stamps import header

FLIGHT = flight(3.0, imu={})
STEP_NS = 5_000_000


class Bench:
    """Stands in for the sensors, the tracker and a backend that knows of no earlier pose."""

    def __init__(self, node, peer, rig_file):
        self.peer = peer
        self.listener = Listener(node, autopilot_odometry=Odometry)
        self._rig_file = rig_file
        self._player = Player(node, FLIGHT.rig, rate=1)
        self.listener.executor.add_node(node)
        self._measurements = tracks(FLIGHT, points_per_camera=40)
        self._player.advertise(self._measurements[:1])
        self._clock = node.create_publisher(Clock, "/clock", 1)
        self._tracks = ChannelPublisher(node, channels.TRACKS)
        self._resected = ChannelSubscriber(node, channels.RESECTED, lambda *_: None)
        ChannelPublisher(node, channels.HANDOVER).send(Handover(None), Label())

    @contextmanager
    def resection(self, **settings):
        values = {"rig": str(self._rig_file), "mavlink": self.peer.url, "use_sim_time": True}
        node = rclpy.create_node(
            "resection",
            namespace=NAMESPACE,
            context=self.listener.node.context,
            parameter_overrides=[Parameter(k, value=v) for k, v in (values | settings).items()],
            automatically_declare_parameters_from_overrides=True,
        )
        with ExitStack() as stack:
            stack.callback(node.destroy_node)
            stack.callback(ResectionNode(node).close)
            stack.callback(self.listener.executor.remove_node, node)
            self.listener.executor.add_node(node)
            self.listener.status.clear()
            self.listener.until(
                lambda: self._tracks.connected and self.listener.value("resection", "state")
            )
            self._node = node
            yield

    def play(self, start_s, end_s, pause_s=0.0):
        """Play a part of the flight, and return the ODOMETRY sent. Each step waits `pause_s`."""
        count = len(self.peer.odometry)
        start_ns, end_ns = (int(FLIGHT.truth.t_ns[0]) + round(1e9 * s) for s in (start_s, end_s))
        for t_ns in range(start_ns, end_ns, STEP_NS):
            self._clock.publish(Clock(clock=header(t_ns).stamp))
            self.listener.until(lambda t_ns=t_ns: self._node.get_clock().now().nanoseconds == t_ns)
            for m in self._measurements:
                if t_ns <= m.t_ns < t_ns + STEP_NS:
                    self._send(m)
            for _ in range(3):
                self.listener.executor.spin_once(timeout_sec=pause_s)
        self.peer.ask_time()
        return self.peer.odometry[count:]

    def _send(self, measurement):
        if isinstance(measurement, ImuSample):
            self._player.publish(measurement)
            return
        count = self._resected.received.total
        self._tracks.send(measurement, Label())
        self.listener.until(lambda: self._resected.received.total > count)


@pytest.fixture
def bench(domain, recording, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    monkeypatch.setattr(logging.getLogger("mcvo"), "handlers", [])  # The node adds one.
    with udp_peer() as peer, standalone_node("test") as node:
        yield Bench(node, peer, recording / "camchain.yaml")


def rate_hz(messages):
    return 1e6 * (len(messages) - 1) / (messages[-1].time_usec - messages[0].time_usec)


def test_both_routes_get_the_flight_and_a_reset_and_a_respawn_are_counted(bench):
    with bench.resection():
        flown = bench.play(0.0, 1.6)
        after_levelling = [m for m in flown if m.reset_counter == flown[-1].reset_counter]
        by_mavlink = bench.peer.trajectory(after_levelling)
        assert len(after_levelling) > 30
        assert 35 < rate_hz(after_levelling) < 41
        assert evaluate(FLIGHT.truth, by_mavlink).rmse < 0.05
        assert abs(bench.peer.ask_time() - by_mavlink.t_ns[-1]) < 5e7

        published = bench.listener.messages["autopilot_odometry"]
        bench.listener.until(
            lambda: bench.listener.last_stamp("autopilot_odometry") >= by_mavlink.t_ns[-1]
        )
        by_topic = bench.listener.trajectory("autopilot_odometry")
        same = np.searchsorted(by_topic.t_ns, by_mavlink.t_ns)
        np.testing.assert_allclose(by_mavlink.poses, by_topic.poses[same], atol=1e-5)
        assert flown[-1].pose_covariance[0] == pytest.approx(published[same[-1]].pose.covariance[0])
        assert "no heartbeat of an autopilot" in bench.listener.status["resection"].message

        assert bench.listener.call("reset").success
        after_reset = bench.play(1.6, 1.9)
        assert after_reset[0].reset_counter == (flown[-1].reset_counter + 1) % 256

    with bench.resection(**{"imu.enabled": False}):
        without_imu = bench.play(2.0, 2.7, pause_s=0.007)
        assert {m.reset_counter for m in without_imu} == {(after_reset[-1].reset_counter + 1) % 256}
        assert 30 < rate_hz(without_imu) < 42


def test_a_malformed_url_ends_live_before_any_node_starts(domain, recording):
    command = [*MCVO, "live", "--rig", recording / "camchain.yaml", "--mavlink", "flight.tlog"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode
    (line,) = ended.stderr.splitlines()
    assert "'flight.tlog' is no serial device, UDP or TCP address" in line
