"""The four nodes on a flight whose rig file is stale."""

from pathlib import Path

import numpy as np
from nav_msgs.msg import Odometry
from ros.bench import Listener, live

from benchmarks.calibration_flight import relative_errors
from mcvo.evaluation import evaluate
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.ros import NODES
from mcvo.ros.player import Player, standalone_node
from mcvo.simulation import Flight, StaleFile


def test_the_nodes_calibrate_and_keep_the_estimate_through_a_reset_and_respawns(
    domain, flight, frames, tmp_path
):
    stale = Flight(flight.scenario.but(stale=StaleFile(rotation_deg=1.0), gnss=None))
    write_camchain(tmp_path / "rig.yaml", stale.rig)
    original = (tmp_path / "rig.yaml").read_bytes()
    t_ns = flight.truth.t_ns
    with (
        live(tmp_path, "--rig", tmp_path / "rig.yaml") as graph,
        standalone_node("test") as node,
        standalone_node("drivers") as drivers,
    ):
        listener = Listener(node, odometry=Odometry)
        player = Player(drivers, stale.rig, rate=0)
        graph.wait_until_ready(listener)
        player.advertise(list(stale.replay(frames[:8])))
        player.wait_for_nodes(insist=True)

        def fly(start, stop):
            """Play a part of the flight. Return its position error, and the rig as it is saved."""
            listener.messages.clear()
            player.play([m for m in stale.replay(frames) if t_ns[start] <= m.t_ns <= t_ns[stop]])
            player.finish()
            listener.until(lambda: listener.last_stamp("odometry") == t_ns[stop])
            rig = load_rig(Path(listener.call("save").message) / "refined-rig.yaml")
            return evaluate(flight.truth, listener.trajectory("odometry")).rmse, rig

        error_m, rig = fly(0, 34)
        assert error_m < 0.06
        assert relative_errors(rig, flight.rig)[0] < 0.2 < relative_errors(stale.rig, flight.rig)[0]
        listener.wait_for_status("backend", "is turned by", "degrees from the rig file")
        assert listener.value("backend", "cam3").startswith("turned ")

        # Three frame sets could not tell how the rear pair is turned against the front one.
        assert listener.call("reset").success
        results = [fly(35, 37)]
        for start, name in zip((38, 41, 44), NODES[1:], strict=True):
            graph.kill(name, listener)
            graph.wait_until_ready(listener)
            results.append(fly(start, start + 2))
        for error_m, rig in results:
            assert error_m < 0.02
            assert relative_errors(rig, flight.rig)[0] < 0.2
            assert np.degrees(rig.cameras[2].sigmas.link[:3]).max() < 0.15
    assert (tmp_path / "rig.yaml").read_bytes() == original
