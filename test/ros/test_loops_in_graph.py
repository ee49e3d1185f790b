"""Loops and saved maps in the four nodes."""

import subprocess

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros.bench import MCVO, TIMEOUT_S, Listener, live
from sensor_msgs.msg import NavSatFix
from visualization_msgs.msg import Marker

from mcvo.formats.maps import write_map
from mcvo.geometry.poses import inverse
from mcvo.measurements import Frame
from mcvo.pipeline import Pipeline
from mcvo.ros.player import Player, standalone_node


def test_the_nodes_localize_in_a_map_and_draw_a_loop(domain, flight, frames, recording, tmp_path):
    """Without GNSS, from within the mapped path, and with a moment of darkness beyond it."""
    mapping = Pipeline(flight.rig)
    for measurement in flight.replay(frames):
        if measurement.t_ns < flight.truth.t_ns[25]:
            mapping.add(measurement)
    mapped = mapping.finish()
    write_map(tmp_path / "map.npz", mapped.map)
    start, dark, last = flight.truth.t_ns[[18, 45, -1]]
    second = [
        Frame(m.t_ns, m.camera, np.zeros_like(m.image)) if m.t_ns == dark else m
        for m in frames
        if m.t_ns >= start
    ]

    options = ("--rig", recording / "camchain.yaml", "--map", tmp_path / "map.npz", "--no-imu")
    with (
        live(tmp_path, *options) as graph,
        standalone_node("test") as node,
        standalone_node("drivers") as other,
    ):
        listener = Listener(node, pose=PoseWithCovarianceStamped, fix=NavSatFix)
        markers = listener.listen("loops", Marker)
        graph.wait_until_ready(listener)
        listener.until(markers.get_publisher_count)
        player = Player(other, flight.rig, rate=0)
        player.advertise(second)
        player.wait_for_nodes(insist=True)
        player.play(second)
        player.finish()
        listener.until(lambda: listener.last_stamp("pose") == listener.last_stamp("fix") == last)
        listener.until(lambda: listener.messages["loops"] and listener.messages["loops"][-1].points)

    T_map_truth = mapped.smoothed.poses[20] @ inverse(flight.truth.poses[20])
    true = (T_map_truth @ flight.truth.poses)[:, :3, 3]
    assert np.linalg.norm(listener.trajectory("pose").positions[-1] - true[-1]) < 0.05
    marker = listener.messages["loops"][-1]
    assert (marker.type, marker.header.frame_id) == (Marker.LINE_LIST, "map")
    for point in marker.points:
        offsets = true - (point.x, point.y, point.z)
        assert np.linalg.norm(offsets, axis=1).min() < 0.2


def test_a_damaged_map_stops_the_nodes_from_starting(domain, recording, tmp_path):
    (tmp_path / "map.npz").write_bytes(b"PK and no more")
    command = [*MCVO, "live", "--rig", recording / "camchain.yaml", "--map", tmp_path / "map.npz"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, check=False)
    assert done.returncode and "map.npz is damaged" in done.stderr
    assert len(done.stderr.splitlines()) == 1
