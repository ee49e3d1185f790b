"""Connections that fail and recover, on a clock that the test sets."""

import select
import socket
from contextlib import closing

import numpy as np
import pytest
from autopilot_peer import mavlink, serial_peer, socket_peer, terminal, udp_peer, until

from mcvo.autopilot.address import NetworkAddress, SerialAddress, parse_address
from mcvo.autopilot.clock import SimulatedClock
from mcvo.autopilot.mount import BaseOdometry
from mcvo.autopilot.packets import Decoder, Heartbeat, TimeRequest
from mcvo.autopilot.reset_counter import ResetCounter
from mcvo.autopilot.session import MavlinkSession, QueuedOdometry

AT_REST = BaseOdometry(np.eye(4), np.eye(6), np.zeros(6), np.eye(6))


class Stepper:
    """Runs a session as the connection's thread does."""

    def __init__(self, address, folder):
        self.now = 0.0
        clock = SimulatedClock(lambda: round(1e9 * self.now))
        resets = ResetCounter(folder / "resets")
        self.session = MavlinkSession(
            address, system_id=1, clock=clock, resets=resets, monotonic=lambda: self.now
        )

    def step(self, seconds=0.025, with_pose=True, age=0.0):
        self.now += seconds
        port = self.session.port
        is_readable = bool(port and select.select([port], [], [], 0)[0])
        pose = QueuedOdometry(
            AT_REST, t_ns=round(1e9 * self.now), jumps=0, quality=100, made_s=self.now - age
        )
        self.session.step(pose if with_pose else None, is_readable)

    def until(self, condition, **step_options):
        """Step until a condition holds, and return its value."""

        def step_and_test():
            self.step(**step_options)
            return condition()

        return until(step_and_test)

    def close(self):
        self.session.close()


def stepping(address, folder):
    return closing(Stepper(address, folder))


def test_the_heartbeat_continues_without_poses_and_reports_the_state(tmp_path):
    with udp_peer() as peer, stepping(parse_address(peer.url), tmp_path) as stepper:
        for with_pose in (False, True, False, False):
            stepper.step(1.0, with_pose)
            stepper.step(0.0, with_pose=False)
        peer.until(lambda: len(peer.heartbeats) == 4)
    states = [mavlink.enums["MAV_STATE"][m.system_status].name[10:] for m in peer.heartbeats]
    assert states == ["STANDBY", "ACTIVE", "CRITICAL", "CRITICAL"]
    assert len(peer.odometry) == 1
    assert [m.get_seq() for m in peer.messages] == list(range(5))


def test_a_pose_that_has_waited_is_dropped(tmp_path):
    with udp_peer() as peer, stepping(parse_address(peer.url), tmp_path) as stepper:
        stepper.step(1.0, age=0.2)
        stepper.step(1.0)
        assert [m.time_usec for m in peer.until(lambda: peer.odometry)] == [2 * 10**6]
        assert stepper.session.dropped == 1


def test_a_device_is_opened_whenever_it_is_plugged_in(tmp_path):
    path = tmp_path / "tty"
    with stepping(SerialAddress(str(path), 921600), tmp_path) as stepper:
        stepper.step()
        assert "No such file" in stepper.session.fault
        for _ in range(2):
            with serial_peer(path) as peer:
                stepper.step(1.0)
                assert peer.until(lambda: peer.odometry)[0].time_usec == round(1e6 * stepper.now)
            stepper.step()
            assert stepper.session.port is None


def test_a_full_line_drops_whole_packets(tmp_path):
    with (
        terminal(tmp_path / "tty") as peer,
        stepping(parse_address(peer.url), tmp_path) as stepper,
    ):
        stepper.until(lambda: stepper.session.dropped > 3)
        with peer:
            sent = stepper.session.sent
            stepper.until(lambda: len(peer.odometry) == sent, seconds=0.0, with_pose=False)
            stepper.step()
            peer.until(lambda: len(peer.odometry) == sent + 1)
    assert not peer.of_type("BAD_DATA")


def test_a_line_that_stays_full_is_reopened(tmp_path):
    with (
        terminal(tmp_path / "tty") as peer,
        stepping(parse_address(peer.url), tmp_path) as stepper,
    ):
        stepper.until(lambda: stepper.session.port is None)
        assert stepper.session.fault == "it takes no more data"
        sent = stepper.session.sent
        stepper.step(1.0)
        assert stepper.session.sent == sent + 1


def test_tcp_connects_once_the_other_side_listens_and_again_after_it_hangs_up(tmp_path):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        address = parse_address(f"tcp:127.0.0.1:{server.getsockname()[1]}")
        with stepping(address, tmp_path) as stepper:
            stepper.step()
            assert stepper.session.fault == "Connection refused"
            server.listen()
            for _ in range(2):
                stepper.step(1.0)
                with server.accept()[0] as connection, socket_peer(connection) as peer:
                    assert peer.until(lambda: peer.odometry)
                stepper.until(lambda: stepper.session.port is None)


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_listening_port_sends_to_the_autopilot_that_calls(kind, tmp_path):
    address = NetworkAddress(
        is_tcp=kind == socket.SOCK_STREAM, listens=True, host="127.0.0.1", port=0
    )
    with stepping(address, tmp_path) as stepper, socket.socket(type=kind) as caller:
        stepper.step()
        with socket.fromfd(stepper.session.port.fileno(), socket.AF_INET, kind) as listening:
            caller.connect(listening.getsockname())
        with socket_peer(caller) as peer:
            peer.send_heartbeat()
            assert stepper.until(lambda: peer.odometry and stepper.session.has_heartbeat)


@pytest.mark.parametrize("chunk", [1, 7, 10000])
def test_requests_are_found_among_telemetry_and_noise(chunk):
    codec = mavlink.MAVLink(None, 3, 1)
    request = codec.timesync_encode(0, 11).pack(codec)
    packets = [
        np.random.default_rng(0).bytes(3000),
        codec.attitude_encode(0, 1, 2, 3, 4, 5, 6).pack(codec),
        request[:-1] + bytes([request[-1] ^ 1]),
        request[:12],
        request,
        codec.timesync_encode(5, 12).pack(codec),
        codec.timesync_encode(0, 13).pack(codec, force_mavlink1=True),
        codec.heartbeat_encode(6, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0).pack(codec),
        codec.heartbeat_encode(2, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, 0, 0, 0).pack(codec),
    ]
    codec.signing.secret_key = bytes(32)
    codec.signing.sign_outgoing = True
    data = b"".join([*packets, codec.timesync_encode(0, 14).pack(codec)])
    decoder = Decoder()
    found = [m for i in range(0, len(data), chunk) for m in decoder.read(data[i : i + chunk])]
    assert found == [TimeRequest(11), TimeRequest(13), Heartbeat(3), TimeRequest(14)]
