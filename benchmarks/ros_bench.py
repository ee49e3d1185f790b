"""What the ROS benchmarks share: a running graph, and a player that times each frame set."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nav_msgs.msg import Odometry

from mcvo.formats.recordings import open_recording
from mcvo.formats.rigs import write_camchain
from mcvo.formats.ros_messages import stamp_ns
from mcvo.measurements import Frame
from mcvo.ros import environment
from mcvo.ros.player import Player, standalone_node
from mcvo.ros.transport.polling import GatedCallbackGroup, take_queued
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Gnss

INPUT_HELP = "a recording; by default the rendered 125 m lap with an IMU and GNSS poses"


def load(path):
    """Load the rig and all measurements, so that reading takes no time from the nodes."""
    source = open_recording(Path(path)) if path else Flight(Scenario(gnss=Gnss()))
    return source.rig, list(source)


@contextmanager
def graph(rig, *options):
    """Run `mcvo live`, which logs to stderr, and yield a node for the player."""
    environment.prepare()
    with TemporaryDirectory() as folder, standalone_node("benchmark") as node:
        write_camchain(Path(folder, "rig.yaml"), rig)
        command = ["mcvo", "live", "--rig", f"{folder}/rig.yaml", "--out", f"{folder}/out"]
        live = subprocess.Popen([sys.executable, "-m", *command, *options])
        try:
            yield node
        finally:
            live.send_signal(signal.SIGINT)
            live.wait()


class Stopwatch(Player):
    """Times each frame set from publishing its first image to the arrival of its odometry."""

    def __init__(self, node, rig, rate):
        super().__init__(node, rig, rate, best_effort=True)
        self.sent_ns = {}
        self._odometry = node.create_subscription(
            Odometry, "odometry", print, 5000, callback_group=GatedCallbackGroup(on=False)
        )

    def publish(self, measurement):
        if isinstance(measurement, Frame):
            self.sent_ns.setdefault(self._exposed_ns, time.time_ns())
        publisher, data = self._serialized[id(measurement)]
        publisher.publish(data)

    def connect(self, measurements):
        """Serialize all messages in advance, to spare CPU for the nodes, and wait for the nodes."""
        self._serialized = {id(m): self.serialized(m) for m in measurements}
        self.advertise(measurements)
        self.wait_for_nodes(insist=True)

    def latencies_ms(self):
        """Return each frame set's latency; infinite where no pose came."""
        self.finish()
        messages = take_queued(self._odometry)
        received_ns = {stamp_ns(m.header): info["received_timestamp"] for m, info in messages}
        return (
            np.array([received_ns.get(t, np.inf) - sent for t, sent in self.sent_ns.items()]) / 1e6
        )


def figures(latencies_ms):
    """Return the percentage of sets with a pose, and their median, 95 % and worst latency."""
    posed = latencies_ms[np.isfinite(latencies_ms)]
    spread = np.percentile(posed, (50, 95, 100)) if len(posed) else [np.inf] * 3
    return 100 * len(posed) / len(latencies_ms), *spread


def row(label, latencies_ms):
    return "{:<16}{:6.1f} % posed {:7.1f} ms median {:7.1f} ms at 95 % {:7.1f} ms at worst".format(
        label, *figures(latencies_ms)
    )
