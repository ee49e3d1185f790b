"""The four nodes as four processes. Playing waits for them, so no test depends on their speed."""

import json
import os
import resource
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from mistakes import swapped
from nav_msgs import msg as nav_msgs
from ros.bench import MCVO, Listener, live
from sensor_msgs.msg import CompressedImage, NavSatFix, PointCloud2
from std_msgs.msg import UInt8MultiArray

from mcvo.evaluation import evaluate
from mcvo.formats.flight_log import FILE_NAME, FlightLog
from mcvo.formats.ros_messages import decode_image, stamp_ns
from mcvo.formats.run_folder import FILES
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import distance, inverse
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import Frame, GnssPose
from mcvo.pipeline import Pipeline
from mcvo.ros import NODES
from mcvo.ros.player import Player, standalone_node
from mcvo.simulation import Flight
from mcvo.simulation.scenario import Gnss

TOPICS = {"odometry": nav_msgs.Odometry, "pose": PoseWithCovarianceStamped, "fix": NavSatFix}


@pytest.fixture(scope="module")
def graph(domain, recording, tmp_path_factory):
    """One graph for all tests. Each plays from the start, which is a jump back in time."""
    with live(tmp_path_factory.mktemp("live"), "--rig", recording / "camchain.yaml") as running:
        yield running


@pytest.fixture
def listener(graph):
    with standalone_node("test") as node:
        listener = Listener(node, **TOPICS)
        graph.wait_until_ready(listener)
        yield listener


@pytest.fixture
def fly(listener, flight, frames):
    """A function that plays a part of the flight, and returns once its last pose has arrived."""
    with standalone_node("drivers") as node:
        player = Player(node, flight.rig, rate=0)

        def play(start=0, stop=50, keep=lambda _: True, source=flight):
            first, last = flight.truth.t_ns[[start, stop - 1]]
            part = [m for m in source.replay(frames) if first <= m.t_ns <= last and keep(m)]
            if not start:
                player.advertise(part)
                player.wait_for_nodes(insist=True)
            player.play(part)
            player.finish()
            listener.until(
                lambda: listener.last_stamp("odometry") == listener.last_stamp("pose") == last
            )

        yield play


def rmse(flight, trajectory):
    return evaluate(flight.truth, trajectory).rmse


def latest_run(listener):
    answer = listener.call("save")
    assert answer.success, answer.message
    return Path(answer.message)


def test_a_rendered_flight_is_as_good_as_offline(graph, listener, flight, frames, recording):
    assert listener.run(*MCVO, "play", recording, "--rate", 0) == 0
    listener.until(
        lambda: (
            listener.last_stamp("fix") == listener.last_stamp("odometry") == flight.truth.t_ns[-1]
        )
    )
    pipeline = Pipeline(flight.rig)
    offline = [estimate for m in flight.replay(frames) for estimate in pipeline.add(m)]
    offline_odometry = Trajectory.of(flight.truth.t_ns, [e.T_odom_body for e in offline])

    assert len({graph.pid(node) for node in NODES}) == 4
    assert len(listener.messages["odometry"]) == flight.frame_count
    assert rmse(flight, listener.trajectory("odometry")) < 2 * rmse(flight, offline_odometry)
    last = listener.messages["odometry"][-1]
    truth = flight.truth
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    step = (inverse(truth.poses[-2]) @ truth.poses[-1])[:3, 3]
    assert last.twist.twist.linear.x == pytest.approx(step[0] / 0.1, abs=0.2)

    fix = listener.messages["fix"][-1]
    position = pymap3d.geodetic2enu(fix.latitude, fix.longitude, fix.altitude, *flight.origin)
    assert np.linalg.norm(position - truth.positions[-1]) < 0.1
    assert 0 < fix.position_covariance[0] < 0.1**2
    folder = latest_run(listener)
    summary = json.loads((folder / "summary.json").read_text())
    assert all((folder / name).is_file() for name in FILES)
    assert summary["tracked"] == flight.frame_count
    assert set(summary["cpu_ms_by_stage"]) >= {"tracking", "resection", "backend"}


def test_the_ground_station_and_the_controller_get_their_topics(listener, fly, flight):
    kinds = {"path": nav_msgs.Path, "map": PointCloud2, "overlay/compressed": CompressedImage}
    kinds["imu_odometry"] = nav_msgs.Odometry
    subscriptions = [listener.listen(topic, kind) for topic, kind in kinds.items()]
    listener.until(lambda: all(one.get_publisher_count() for one in subscriptions))
    fly(stop=30)
    listener.until(
        lambda: listener.last_stamp("imu_odometry") and listener.messages["overlay/compressed"]
    )
    listener.until(
        lambda: listener.messages["path"] and 2 < len(listener.messages["path"][-1].poses) < 30
    )
    listener.until(lambda: listener.messages["map"] and listener.messages["map"][-1].width > 100)

    assert decode_image(listener.messages["overlay/compressed"][-1]).shape == (408, 640)
    at_imu_rate = listener.trajectory("imu_odometry")
    assert (
        not set(at_imu_rate.t_ns) <= set(flight.truth.t_ns)
        and (np.diff(at_imu_rate.t_ns) > 0).all()
    )
    T_odom_map = listener.trajectory("odometry").poses[0] @ inverse(flight.truth.poses[0])
    for t_ns, T in zip(at_imu_rate.t_ns, at_imu_rate.poses, strict=True):
        assert distance(inverse(T) @ T_odom_map @ flight.pose_at(t_ns)) < 0.15


def test_the_tracker_names_swapped_cameras(listener, flight, frames):
    with standalone_node("drivers") as node:
        player = Player(node, flight.rig, rate=0)
        part = swapped(frames[: 4 * 32], 2, 3)
        player.advertise(part)
        player.wait_for_nodes(insist=True)
        player.play(part)
        player.finish()
    assert (
        listener.wait_for_status("tracker", "cam2+cam3", "swapped").level == DiagnosticStatus.WARN
    )


def test_a_camera_that_stops_is_named_and_flown_without(listener, fly, flight):
    def alive(m):
        return not (isinstance(m, Frame) and m.camera == 3 and m.t_ns > flight.truth.t_ns[10])

    fly(stop=30, keep=alive)
    assert len(listener.messages["odometry"]) == 30
    assert rmse(flight, listener.trajectory("odometry")) < 0.05
    listener.wait_for_status("capture", "/cam3/image_raw: stopped after")
    listener.until(lambda: int(listener.value("capture", "cam3 missing")) >= 19)


def test_odometry_continues_while_a_killed_backend_respawns_and_resumes_the_run(
    graph, listener, fly, flight
):
    fly(stop=25)
    folder = latest_run(listener)
    origin = json.loads((folder / "summary.json").read_text())["origin"]
    os.kill(graph.process.pid, signal.SIGSTOP)  # Holds back the respawn.
    try:
        pid = graph.pid("backend")
        os.kill(pid, signal.SIGKILL)
        fly(25, 30)
    finally:
        os.kill(graph.process.pid, signal.SIGCONT)
    listener.until(lambda: graph.pid("backend") != pid)
    graph.wait_until_ready(listener)
    fly(30, 50)

    assert len(listener.messages["odometry"]) == 50
    assert rmse(flight, listener.trajectory("odometry")) < 0.05
    assert latest_run(listener) == folder
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["frame_sets"] == 50
    assert rmse(flight, read_trajectory(folder / "trajectory.tum")) < 0.05
    assert summary["origin"] == origin
    shift = pymap3d.geodetic2enu(*origin, *flight.origin)
    errors = listener.trajectory("pose").positions + shift - flight.truth.positions
    assert np.linalg.norm(errors[24:], axis=1).max() < 0.15
    fix = listener.messages["fix"][-1]
    position = pymap3d.geodetic2enu(fix.latitude, fix.longitude, fix.altitude, *flight.origin)
    assert np.linalg.norm(position - flight.truth.positions[49]) < 0.15


def test_a_backend_that_is_behind_saves_every_pose_that_was_published(graph, listener, fly):
    fly(stop=2)
    listener.until(listener.listen("handover", UInt8MultiArray).get_publisher_count)
    pid = graph.pid("backend")
    os.kill(pid, signal.SIGSTOP)
    try:
        fly(2, 20)
    finally:
        os.kill(pid, signal.SIGCONT)
    # Nothing is delivered to a stopped process, so its queue fills only now.
    listener.until(lambda: len(listener.messages["handover"]) > 1)
    assert len(read_trajectory(latest_run(listener) / "online.tum")) == 20


def test_a_full_disk_is_reported_and_no_data_is_lost_once_there_is_room(
    graph, listener, fly, flight
):
    fly(stop=3)
    folder = latest_run(listener)
    pid = graph.pid("backend")
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        fly(3, 15)
        assert not listener.call("save").success
        status = listener.wait_for_status(
            "backend", "log is not being written: File too large", "not saved"
        )
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    assert status.level != DiagnosticStatus.OK
    assert len(read_trajectory(folder / "online.tum")) == 3
    listener.until(lambda: FlightLog(folder / FILE_NAME).last_ns() == flight.truth.t_ns[14])
    assert len(read_trajectory(latest_run(listener) / "online.tum")) == 15


def test_a_killed_resection_and_tracker_resume_from_the_last_pose(graph, listener, fly, flight):
    fly(stop=15)
    graph.kill("resection", listener)
    graph.kill("tracker", listener)
    listener.until(lambda: "going on from the last pose" in graph.log.read_text())
    graph.wait_until_ready(listener)
    fly(15, 30)

    poses = listener.trajectory("odometry").poses
    assert len(poses) == 30
    assert distance(inverse(poses[14]) @ poses[15]) < 1e-6
    true_step = inverse(flight.truth.poses[15]) @ flight.truth.poses[29]
    assert distance(inverse(true_step) @ inverse(poses[15]) @ poses[29]) < 0.1
    assert len(read_trajectory(latest_run(listener) / "trajectory.tum")) == 30


def test_a_reset_and_a_jump_back_in_time_each_begin_a_new_run(listener, fly):
    fly(stop=15)
    first = latest_run(listener)
    listener.status.clear()
    resets = int(listener.until(lambda: listener.value("resection", "resets")))
    assert listener.call("reset").success
    fly(15, 20)
    fly(stop=15)

    positions = listener.trajectory("odometry").positions
    assert len(positions) == 35
    np.testing.assert_allclose(positions[[0, 15, 20]], 0, atol=1e-9)
    np.testing.assert_allclose(positions[20:], positions[:15], atol=0.1)
    listener.until(lambda: listener.value("resection", "resets") == str(resets + 2))
    assert latest_run(listener) != first and len(read_trajectory(first / "online.tum")) == 15
    assert not (first / FILE_NAME).exists()
    assert (
        listener.wait_for_status("resection", "no input", "/mcvo/tracks").level
        == DiagnosticStatus.ERROR
    )


def test_gnss_poses_set_the_map_frame(listener, fly, flight):
    with_poses = Flight(flight.scenario.model_copy(update={"gnss": Gnss(kind="pose")}))
    T_site_map = np.array([[0, -1, 0, 300], [1, 0, 0, -40], [0, 0, 1, 7], [0, 0, 0, 1]], float)

    class InSiteFrame:
        def replay(self, frames):
            for m in with_poses.replay(frames):
                is_pose = isinstance(m, GnssPose)
                yield replace(m, T_map_ins=T_site_map @ m.T_map_ins) if is_pose else m

    fly(stop=20, source=InSiteFrame())
    error = inverse(listener.trajectory("pose").poses[-1]) @ T_site_map @ flight.truth.poses[19]
    assert distance(error) < 0.1
    assert (
        np.linalg.norm(np.diff(listener.trajectory("odometry").positions, axis=0), axis=1).max()
        < 0.6
    )
    assert stamp_ns(listener.messages["pose"][-1].header) == flight.truth.t_ns[19]
    assert not listener.messages["fix"]
