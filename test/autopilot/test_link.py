"""What an autopilot receives, over UDP on this machine and over a pseudo-terminal."""

import time
from contextlib import closing

import numpy as np
import pytest
from autopilot.estimates import MS, estimate
from autopilot_peer import mavlink, serial_peer, terminal, udp_peer

from mcvo.autopilot.clock import MonotonicClock, SimulatedClock
from mcvo.autopilot.connection import MavlinkConnection
from mcvo.autopilot.feed import OdometryFeed
from mcvo.autopilot.mount import BaseMount
from mcvo.config import RosConfig
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.result import State
from mcvo.rig import ImuModel, Rig
from mcvo.simulation.rigs import reference_rig

RIG = Rig(reference_rig().cameras, ImuModel())
QUARTER_LEFT = rotation_exp([0, 0, np.pi / 2])


@pytest.fixture(params=["udp", "serial"])
def peer(request, tmp_path):
    with udp_peer() if request.param == "udp" else serial_peer(tmp_path / "tty") as opened:
        yield opened


def connect_to(peer, folder, clock=None, **settings):
    config = RosConfig(mavlink=peer.url, **settings)
    clock = clock or SimulatedClock(lambda: 5000 * MS)
    return closing(MavlinkConnection(config, BaseMount(RIG, config), clock, folder / "resets"))


def received(peer, connection, sent):
    count = len(peer.odometry)
    connection.send(sent)
    return peer.until(lambda: peer.odometry[count:])[0]


def test_ahead_left_up_and_a_left_turn_have_the_signs_of_frd(peer, tmp_path):
    with connect_to(peer, tmp_path) as connection:
        for t_ms, (flu, frd) in enumerate(zip(np.eye(3), np.diag([1, -1, -1]), strict=True)):
            twist = np.concatenate([2 * flu, 3 * flu])
            m = received(peer, connection, estimate(t_ms, T_odom_body=pose(None, flu), twist=twist))
            assert [m.x, m.y, m.z] == pytest.approx(frd)
            assert [m.rollspeed, m.pitchspeed, m.yawspeed] == pytest.approx(2 * frd)
            assert [m.vx, m.vy, m.vz] == pytest.approx(3 * frd)
            assert m.q == pytest.approx([1, 0, 0, 0])
        ahead = np.array([0, 0, 0, 1.0, 0, 0])
        m = received(peer, connection, estimate(7, T_odom_body=pose(QUARTER_LEFT), twist=ahead))
    assert m.q == pytest.approx([0.5**0.5, 0, 0, -(0.5**0.5)])
    assert [m.vx, m.vy, m.vz] == pytest.approx([1, 0, 0])
    assert m.time_usec == 7000
    assert m.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V2
    assert m.frame_id == mavlink.MAV_FRAME_LOCAL_FRD
    assert m.child_frame_id == mavlink.MAV_FRAME_BODY_FRD
    assert m.estimator_type == mavlink.MAV_ESTIMATOR_TYPE_VIO
    assert m.quality == 100
    assert (m.get_srcSystem(), m.get_srcComponent()) == (1, 197)
    assert not peer.of_type("BAD_DATA")


def test_covariances_are_upper_triangles_with_the_linear_part_first(peer, tmp_path):
    covariance = np.diag([4.0, 5, 6, 1, 2, 3])
    covariance[3, 4] = covariance[4, 3] = 0.25  # Ahead with left.
    covariance[3, 2] = covariance[2, 3] = 0.5  # Ahead with a left turn.
    rotated = estimate(
        T_odom_body=pose(QUARTER_LEFT), odom_covariance=covariance, twist_covariance=covariance
    )
    with connect_to(peer, tmp_path) as connection:
        m = received(peer, connection, rotated)
    in_body = {0: 1, 6: 2, 11: 3, 15: 4, 18: 5, 20: 6, 1: -0.25, 5: -0.5}
    in_odom = {0: 2, 6: 1, 11: 3, 15: 5, 18: 4, 20: 6, 1: 0.25, 10: 0.5}
    assert m.velocity_covariance == pytest.approx([in_body.get(i, 0) for i in range(21)], abs=1e-6)
    assert m.pose_covariance == pytest.approx([in_odom.get(i, 0) for i in range(21)], abs=1e-6)


def test_the_pose_is_that_of_base_link(tmp_path):
    z_down = pose(rotation_exp([np.pi, 0, 0]))
    turning_left = np.array([0, 0, -1.0, 0, 0, 0])
    with (
        udp_peer() as peer,
        connect_to(peer, tmp_path, mount_roll_deg=180, mount_x_m=0.5) as connection,
    ):
        m = received(peer, connection, estimate(T_odom_body=z_down, twist=turning_left))
    assert m.q == pytest.approx([1, 0, 0, 0], abs=1e-6)
    assert [m.x, m.yawspeed, m.vy] == pytest.approx([-0.5, -1, 0.5])


def test_samples_at_200_hz_arrive_at_40_hz_and_a_reset_is_counted_once(peer, tmp_path):
    with connect_to(peer, tmp_path) as connection:
        feed = OdometryFeed(connection.rate_hz)
        for t_ms in range(0, 1000, 5):
            passed = feed.add(estimate(t_ms, jumps=int(t_ms >= 500)))
            if passed:
                received(peer, connection, passed)
    assert [m.time_usec for m in peer.odometry] == list(range(0, 10**6, 25000))
    first = peer.odometry[0].reset_counter
    assert [m.reset_counter for m in peer.odometry] == 20 * [first] + 20 * [(first + 1) % 256]
    assert peer.odometry[0].pose_covariance[0] == pytest.approx(0.01**2, rel=0.02)


def test_each_new_process_counts_a_reset(tmp_path):
    (tmp_path / "resets").write_bytes(bytes([253]))
    with udp_peer() as peer:
        for _ in range(3):
            with connect_to(peer, tmp_path) as connection:
                received(peer, connection, estimate(jumps=1))
    assert [m.reset_counter for m in peer.odometry] == [254, 255, 0]


def test_a_counter_that_cannot_be_stored_is_reported_and_poses_go_on(tmp_path):
    with udp_peer() as peer, connect_to(peer, tmp_path / "missing") as connection:
        assert received(peer, connection, estimate(state=State.DEGRADED)).quality == 1
        assert "a respawn may not change reset_counter: cannot write" in connection.warnings[-1]


def test_timesync_and_the_stamps_share_the_simulated_clock(peer, tmp_path):
    with connect_to(peer, tmp_path) as connection:
        assert received(peer, connection, estimate(4970)).time_usec == 4_970_000
        assert peer.ask_time() == 5000 * MS


def test_timesync_and_the_stamps_share_the_system_clock(tmp_path):
    clock = MonotonicClock(lambda: 70_000 * MS, lambda: 9_000_000 * MS)
    with udp_peer() as peer, connect_to(peer, tmp_path, clock) as connection:
        m = received(peer, connection, estimate(9_000_000 - 30))
        assert m.time_usec == 1000 * (9_000_000 - 30)
        assert peer.ask_time() == 9_000_000 * MS
        assert not connection.errors
        connection.send(estimate(9_000_000 - 600))
        assert "over 0.5 s old" in connection.errors[0]


def test_the_report_shows_whether_the_autopilots_heartbeat_arrives(peer, tmp_path):
    with connect_to(peer, tmp_path, mavlink_system=2) as connection:
        assert peer.until(lambda: peer.heartbeats)[0].get_srcSystem() == 2
        assert connection.warnings == [f"MAVLink {peer.url}: no heartbeat of an autopilot comes"]
        peer.send_heartbeat()
        peer.until(lambda: connection.diagnostic_values["mavlink"] == "connected")
        assert connection.warnings == [
            f"MAVLink {peer.url}: the autopilot is system 1; set ros.mavlink_system"
        ]


def test_a_slow_serial_line_lowers_the_rate(tmp_path):
    with terminal(tmp_path / "tty") as peer:
        peer.url = str(tmp_path / "tty")
        with connect_to(peer, tmp_path) as connection:
            assert 30 < connection.rate_hz < 115200 / 2450
        peer.url += ",57600"
        with connect_to(peer, tmp_path) as connection:
            assert "the baud rate allows only 20 Hz" in connection.warnings[-1]


def test_an_unread_serial_line_does_not_block_the_caller(tmp_path):
    with terminal(tmp_path / "tty") as peer, connect_to(peer, tmp_path) as connection:
        t_ms = 0
        while not connection.diagnostic_values["mavlink_dropped"]:
            t_ms += 1
            assert t_ms < 20000
            connection.send(estimate(t_ms))
            time.sleep(0.0005)
        for later_ms in range(t_ms + 1, t_ms + 500):
            connection.send(estimate(later_ms))
        assert "poses dropped so far" in connection.warnings[0]
