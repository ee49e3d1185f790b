"""Vehicles that share a network, and nodes that never start."""

import pytest
from nav_msgs.msg import Odometry
from ros.bench import Listener, live
from sensor_msgs.msg import Image, NavSatFix

from mcvo.config import RosConfig
from mcvo.errors import InputError
from mcvo.evaluation import evaluate
from mcvo.formats.rigs import write_camchain
from mcvo.rig import Rig
from mcvo.ros.inputs.sensors import camera_sensor, gnss_sensors
from mcvo.ros.outputs.vehicle import Vehicle
from mcvo.ros.player import Player, standalone_node
from mcvo.simulation import Flight, Scenario, reference_rig

SETTINGS = "--set", "calibration.position_sigma_m=1e-5", "--gnss-topic", "/rtk/fix"


def test_a_namespace_reaches_nodes_inputs_frames_and_the_player(domain, tmp_path):
    flight = Flight(Scenario(duration=1.5, rig=reference_rig(2)))
    measurements = list(flight)
    write_camchain(tmp_path / "rig.yaml", flight.rig)
    with (
        live(tmp_path, "--rig", tmp_path / "rig.yaml", "--namespace", "/uav1/mcvo", *SETTINGS),
        standalone_node("test", "/uav1/mcvo") as node,
        standalone_node("drivers", "/uav1/mcvo") as drivers,
        standalone_node("drivers") as others,
    ):
        listener = Listener(node, odometry=Odometry)
        other_player = Player(others, flight.rig, rate=1)
        other_player.advertise(measurements)
        player = Player(drivers, flight.rig, rate=0)
        player.advertise(measurements)
        player.wait_for_nodes(insist=True)
        player.play(measurements)
        player.finish()
        listener.until(lambda: len(listener.messages["odometry"]) >= 14)
        assert node.count_subscribers("/uav1/cam0/image_raw") == 1
        assert node.count_subscribers("/uav1/imu/data") == 3
        assert not node.count_subscribers("/cam0/image_raw") + node.count_subscribers("/imu/data")
    last = listener.messages["odometry"][-1]
    assert (last.header.frame_id, last.child_frame_id) == ("uav1/odom", "uav1/base_link")
    assert evaluate(flight.truth, listener.trajectory("odometry")).rmse < 0.02


def test_the_prefix_reaches_the_cameras_frames():
    transform = Vehicle(reference_rig(2), RosConfig(frame_prefix="uav1/")).camera_transforms()[1]
    assert (transform.header.frame_id, transform.child_frame_id) == (
        "uav1/base_link",
        "uav1/cam1_optical",
    )


@pytest.mark.parametrize(("prefix", "falls_back"), [("", True), ("uav1/", False)])
def test_only_a_lone_vehicle_reads_topics_outside_its_namespace(domain, prefix, falls_back):
    with standalone_node("capture", "/uav1") as node, standalone_node("drivers") as drivers:
        node.declare_parameter("ros.frame_prefix", prefix)
        drivers.create_publisher(Image, "/cam0/image_raw", 1)
        Listener(node).until(lambda: node.count_publishers("/cam0/image_raw"))
        sensor = camera_sensor(node, Rig(reference_rig().cameras[:1]), 0, print)
        sensor.update_subscriptions()
        assert sensor.published == falls_back


def test_another_vehicles_receiver_is_not_taken(domain):
    with standalone_node("backend") as node, standalone_node("backend", "/uav2/mcvo") as other:
        other.create_publisher(NavSatFix, "/uav2/gnss/fix", 1)
        Listener(node).until(
            lambda: (
                node.count_publishers("/uav2/gnss/fix")
                and ("backend", "/uav2/mcvo") in node.get_node_names_and_namespaces()
            )
        )
        fixes = gnss_sensors(node, RosConfig())[1]
        fixes.update_subscriptions()
        assert not fixes.published


def test_the_player_names_a_node_that_never_starts(domain):
    with standalone_node("play", "/uav3/mcvo") as node:
        player = Player(node, reference_rig(2), rate=0)
        with pytest.raises(InputError, match="the node /uav3/mcvo/tracker has not been heard from"):
            player.wait_for_nodes(insist=True, seconds=0.2)
