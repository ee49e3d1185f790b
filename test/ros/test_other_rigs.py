"""The four nodes with cameras that run free, and with one camera."""

import pytest
from nav_msgs.msg import Odometry
from ros.bench import Listener, live

from mcvo.evaluation import evaluate
from mcvo.formats.rigs import write_camchain
from mcvo.geometry.trajectory import Trajectory
from mcvo.ros.player import Player, own_node
from mcvo.simulation import Flight, Scenario, reference_rig
from mcvo.simulation.rigs import ring_rig


@pytest.mark.parametrize(
    ("options", "bound"),
    [({"rig": reference_rig(2), "phases": (0, 0.04)}, 0.05), ({"rig": ring_rig(1)}, 0.3)],
    ids=["free-running", "one camera"],
)
def test_the_nodes_fly_it(domain, tmp_path, options, bound):
    flight = Flight(Scenario(duration=6, speed=2.12).but(**options))
    measurements = list(flight)
    write_camchain(tmp_path / "rig.yaml", flight.rig)
    with (
        live(tmp_path, "--rig", tmp_path / "rig.yaml") as graph,
        own_node("test") as node,
        own_node("drivers") as drivers,
    ):
        ear = Listener(node, odometry=Odometry)
        player = Player(drivers, flight.rig, rate=0)
        graph.wait_until_ready(ear)
        player.advertise(measurements)
        player.wait_for_nodes(insist=True)
        player.play(measurements)
        player.finish()
        ear.until(lambda: (ear.last_stamp("odometry") or 0) >= flight.truth.t_ns[-2])
        heard = ear.trajectory("odometry")
    last = Trajectory(heard.t_ns[-25:], heard.poses[-25:])
    assert evaluate(flight.truth, last).rmse < bound
