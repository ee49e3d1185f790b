"""The launch files and /tf, which need more of ROS 2 than its wheels have."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from ros.bench import Listener, running

from mcvo.evaluation import evaluate
from mcvo.formats.config_file import load_config
from mcvo.formats.ros_messages import rigid_motion
from mcvo.formats.run_folder import FILES
from mcvo.formats.trajectories import read_trajectory
from mcvo.ros.player import standalone_node

ROOT = Path(__file__).parents[2]
LAUNCH = """
import signal, sys, launch
signal.signal(signal.SIGINT, lambda *_: None)  # A background job inherits it as ignored.
file, *pairs = sys.argv[1:]
arguments = [tuple(pair.split(":=")) for pair in pairs]
service = launch.LaunchService(noninteractive=True)
include = launch.actions.IncludeLaunchDescription(file, launch_arguments=arguments)
service.include_launch_description(launch.LaunchDescription([include]))
sys.exit(service.run())
"""


@pytest.fixture
def prefix(domain, tmp_path, monkeypatch):
    """An install space that points at the checkout."""
    pytest.importorskip("launch_ros", reason="launch_ros comes with ROS 2, not with its wheels")
    index = tmp_path / "share/ament_index/resource_index/packages"
    index.mkdir(parents=True)
    (index / "mcvo").touch()
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/mcvo").symlink_to(ROOT / "scripts")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    return tmp_path


def launch(name, **arguments):
    pairs = (f"{key}:={value}" for key, value in arguments.items())
    return sys.executable, "-c", LAUNCH, ROOT / "launch" / f"{name}.launch.py", *pairs


def test_a_replay_publishes_tf_and_writes_the_files_of_a_run(prefix, recording, flight):
    tf2_msgs = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs comes with ROS 2")
    with standalone_node("test") as node:
        listener = Listener(node, odometry=Odometry, **{"/tf": tf2_msgs.TFMessage})
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        listener.listen("/tf_static", tf2_msgs.TFMessage, latched)
        assert listener.run(*launch("replay", bag=recording, out=prefix / "out", rate=0)) == 0

    assert all((prefix / "out" / name).is_file() for name in FILES)
    online = read_trajectory(prefix / "out/online.tum")
    assert len(online) == len(listener.messages["/tf"]) == flight.frame_count
    assert evaluate(flight.truth, listener.trajectory("odometry")).rmse < 0.05
    chain = [
        *listener.messages["/tf"][-1].transforms,
        listener.messages["/tf_static"][0].transforms[2],
    ]
    assert [link.child_frame_id for link in chain] == ["odom", "base_link", "cam2_optical"]
    motions = [rigid_motion(link.transform.translation, link.transform.rotation) for link in chain]
    T_map_cam = online.poses[-1] @ flight.rig.T_body_cams[2]
    np.testing.assert_allclose(np.linalg.multi_dot(motions), T_map_cam, atol=1e-4)


def test_the_vehicle_launch_takes_a_namespace_and_feeds_mavros(prefix, recording):
    options = {"namespace": "/uav1/mcvo", "odometry": "/mavros/odometry/out", "out": prefix / "out"}
    command = launch("mav", rig=recording / "camchain.yaml", **options)
    with standalone_node("test") as node, running(*command) as process:
        listener = Listener(node)
        listener.until(lambda: listener.value("resection", "ready") == "True")
        (publisher,) = listener.until(
            lambda: node.get_publishers_info_by_topic(options["odometry"])
        )
    assert (publisher.node_namespace, publisher.node_name) == ("/uav1/mcvo", "resection")
    assert process.returncode == 0


def test_the_ground_station_hands_rviz_its_view(prefix):
    """A script that notes its arguments stands in for rviz2, which needs a screen."""
    (prefix / "share/ament_index/resource_index/packages/rviz2").touch()
    (prefix / "lib/rviz2").mkdir()
    (prefix / "lib/rviz2/rviz2").write_text(f'#!/bin/sh\necho "$@" > {prefix}/arguments\n')
    (prefix / "lib/rviz2/rviz2").chmod(0o755)
    with running(*launch("ground_station")) as process:
        assert process.wait() == 0
    assert (prefix / "arguments").read_text().startswith(f"-d {ROOT}/rviz/mcvo.rviz")


def test_the_shipped_settings_and_view_load():
    assert load_config(ROOT / "config/mav.yaml").tracking.threads == 2
    view = yaml.safe_load((ROOT / "rviz/mcvo.rviz").read_text())["Visualization Manager"]
    topics = {display["Topic"]["Value"] for display in view["Displays"] if "Topic" in display}
    names = ("path", "pose", "map", "loops", "overlay/compressed")
    assert topics == {f"/mcvo/{name}" for name in names}
