"""The four nodes with cameras that run free, and with one camera."""

import pytest
from nav_msgs.msg import Odometry
from ros.bench import Listener, live

from mcvo.evaluation import evaluate
from mcvo.formats.rigs import write_camchain
from mcvo.geometry.trajectory import Trajectory
from mcvo.ros.player import Player, standalone_node
from mcvo.simulation import Flight, Scenario, reference_rig
from mcvo.simulation.rigs import ring_rig


@pytest.mark.parametrize(
    ("options", "bound"),
    [({"rig": reference_rig(2), "phases": (0, 0.04)}, 0.05), ({"rig": ring_rig(1)}, 0.3)],
    ids=["free-running", "one camera"],
)
def test_the_nodes_track_with_free_running_cameras_or_a_single_one(
    domain, tmp_path, options, bound
):
    flight = Flight(Scenario(duration=6, speed=2.12).but(**options))
    measurements = list(flight)
    write_camchain(tmp_path / "rig.yaml", flight.rig)
    with (
        live(tmp_path, "--rig", tmp_path / "rig.yaml") as graph,
        standalone_node("test") as node,
        standalone_node("drivers") as drivers,
    ):
        listener = Listener(node, odometry=Odometry)
        player = Player(drivers, flight.rig, rate=0)
        graph.wait_until_ready(listener)
        player.advertise(measurements)
        player.wait_for_nodes(insist=True)
        player.play(measurements)
        player.finish()
        listener.until(lambda: (listener.last_stamp("odometry") or 0) >= flight.truth.t_ns[-2])
        published = listener.trajectory("odometry")
    last = Trajectory(published.t_ns[-25:], published.poses[-25:])
    assert evaluate(flight.truth, last).rmse < bound
