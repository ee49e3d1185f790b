"""A flight over DDS with MAVLink output, which ends in a power cut."""

import os
import signal
import subprocess

from autopilot_peer import udp_peer
from ros.bench import MCVO, Listener, Live, running

from mcvo.evaluation import evaluate
from mcvo.formats.run_folder import FILES, read_run
from mcvo.formats.trajectories import read_trajectory
from mcvo.ros import NODES
from mcvo.ros.player import Player, standalone_node

_MAY_BE_LOST_NS = 2 * 10**9
"""Nanoseconds at the end of the flight that a power cut may cost."""


def test_the_autopilot_is_fed_and_the_killed_flight_is_recovered(
    domain, flight, frames, recording, tmp_path
):
    measurements = list(flight.replay(frames))
    out = tmp_path / "out"
    log = tmp_path / "live.log"
    with udp_peer() as autopilot, log.open("w") as file, standalone_node("drivers") as drivers:
        options = "--rig", recording / "camchain.yaml", "--out", out, "--sim-time"
        options += "--mavlink", autopilot.url, "--set", "gnss.origin=50.7, 7.1, 110"
        with (
            running(*MCVO, "live", *options, stderr=file) as process,
            standalone_node("test") as node,
        ):
            listener = Listener(node)
            player = Player(drivers, flight.rig, rate=0)
            player.advertise(measurements)
            player.wait_for_nodes(insist=True)
            player.play(measurements)
            player.wait_until_done()
            pids = [Live(process, log).pid(name) for name in NODES]
            # Stopped first, so that the supervisor respawns nothing and no node can save.
            for number in (signal.SIGSTOP, signal.SIGKILL):
                for pid in (process.pid, *pids):
                    os.kill(pid, number)
            listener.until(lambda: process.poll() is not None)
        last_reset = autopilot.odometry[-1].reset_counter
        sent = autopilot.trajectory(
            [m for m in autopilot.odometry if m.reset_counter == last_reset]
        )

    assert autopilot.heartbeats
    assert len(sent) >= flight.frame_count
    assert evaluate(flight.truth, sent).rmse < 0.05
    assert not (out / "summary.json").exists()

    subprocess.run([*MCVO, "recover", out], check=True)
    assert all((out / name).is_file() for name in FILES)
    assert not read_run(out).summary.complete
    recovered = read_trajectory(out / "trajectory.tum")
    assert recovered.t_ns[0] - flight.truth.t_ns[0] < 10**7
    assert flight.truth.t_ns[-1] - recovered.t_ns[-1] <= _MAY_BE_LOST_NS
    assert evaluate(flight.truth, recovered, align=False).rmse < 0.05
