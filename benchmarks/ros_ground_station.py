"""A ground station behind a link: under 2 Mbit/s for all of RViz's topics, and no harm if it fails.

Needs root. The vehicle and the ground station each get a network namespace, joined by a veth
pair. During the flight the link is first choked, so that packets queue up, then cut, then mended.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import yaml
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data

from benchmarks.ros_bench import INPUT_HELP, Stopwatch, figures, graph, load, row
from mcvo.ros.player import standalone_node

VIEW = Path(__file__).parents[1] / "rviz/mcvo.rviz"
TYPES = {
    "Path": "nav_msgs.Path",
    "PoseWithCovariance": "geometry_msgs.PoseWithCovarianceStamped",
    "PointCloud2": "sensor_msgs.PointCloud2",
    "Marker": "visualization_msgs.Marker",
    "Image": "sensor_msgs.CompressedImage",
}
ADDRESSES = {"vehicle": "10.77.0.1", "ground": "10.77.0.2"}
PHASES = (
    ("link up", 0.0, "true"),
    ("link choked", 0.5, "tc qdisc add dev radio root tbf rate 8kbit burst 2000 limit 100000000"),
    ("link cut", 0.65, "ip link set radio down"),
    ("link mended", 0.8, "tc qdisc del dev radio root && ip link set radio up"),
)
"""Each phase's name, the share of the flight at which it begins, and the command that starts it."""
MAX_MBIT = 2.0
"""The most Mbit/s that the ground station's topics may take of the radio link."""


def shell(command):
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout


def link_bytes():
    counts = json.loads(shell("ip -s -j link show radio"))[0]["stats64"]
    return counts["rx"]["bytes"] + counts["tx"]["bytes"]


def ground():
    """Subscribe as RViz does with the shipped view, and count until interrupted."""
    displays = yaml.safe_load(VIEW.read_text())["Visualization Manager"]["Displays"]
    topics = {
        display["Topic"]["Value"]: (TYPES[display["Class"].split("/")[1]], qos_profile_sensor_data)
        for display in displays
        if "Topic" in display
    }
    topics["/diagnostics"] = "diagnostic_msgs.DiagnosticArray", 10
    if find_spec("tf2_msgs"):
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        topics |= {
            "/tf": ("tf2_msgs.TFMessage", 100),
            "/tf_static": ("tf2_msgs.TFMessage", latched),
        }
    counts = Counter(dict.fromkeys(topics, 0))
    with standalone_node("ground") as node, suppress(KeyboardInterrupt):
        for topic, (name, qos) in topics.items():
            package, kind = name.split(".")
            kind = getattr(import_module(f"{package}.msg"), kind)
            node.create_subscription(
                kind, topic, lambda _, t=topic: counts.update([t]), qos, raw=True
            )
        executor = SingleThreadedExecutor(context=node.context)
        executor.add_node(node)
        while True:
            executor.spin_once(timeout_sec=0.2)
    print("The ground station got " + ", ".join(f"{n} {topic}" for topic, n in counts.items()))
    return 0 if all(counts.values()) else 1


def vehicle(path, rate):
    """Fly, while the link goes through its phases."""
    rig, measurements = load(path)
    seconds = (measurements[-1].t_ns - measurements[0].t_ns) / 1e9 / rate
    marks = []

    def mark(command):
        marks.append((time.time_ns(), link_bytes()))
        shell(command)

    with graph(rig) as node:
        player = Stopwatch(node, rig, rate)
        player.connect(measurements)
        for _, share, command in PHASES:
            threading.Timer(share * seconds, mark, [command]).start()
        player.play(measurements)
        mark("true")
        latencies_ms = player.latencies_ms()
    times_ns, totals = np.array(marks).T
    mbits = 8e3 * np.diff(totals) / np.diff(times_ns)
    phases = np.searchsorted(times_ns[1:-1], list(player.sent_ns.values()))
    for phase, (name, *_) in enumerate(PHASES):
        print(f"{row(name, latencies_ms[phases == phase])} {mbits[phase]:6.2f} Mbit/s", flush=True)
    undisturbed = figures(latencies_ms)[0] >= 99 and figures(latencies_ms[phases > 0])[2] <= 60
    return 0 if undisturbed and mbits[0] < MAX_MBIT else 1


def run_in_namespaces(options):
    """Make the namespaces, and run this script in each."""
    print(
        f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f} before the start",
        flush=True,
    )
    spaces = {role: f"mcvo-{role}-{os.getpid()}" for role in ADDRESSES}
    with ExitStack() as stack:
        for space in spaces.values():
            shell(f"ip netns add {space} && ip -n {space} link set lo up")
            stack.callback(shell, f"ip netns del {space}")
        shell(
            "ip link add radio netns {vehicle} type veth peer name radio netns {ground}".format(
                **spaces
            )
        )
        processes = {}
        for role, space in spaces.items():
            shell(f"ip -n {space} address add {ADDRESSES[role]}/24 dev radio")
            shell(f"ip -n {space} link set radio up")
            (peer,) = set(ADDRESSES.values()) - {ADDRESSES[role]}
            discovery = {
                "ROS_AUTOMATIC_DISCOVERY_RANGE": options.discovery,
                "ROS_STATIC_PEERS": peer,
            }
            arguments = ["-m", __spec__.name, *sys.argv[1:]]
            command = ["ip", "netns", "exec", space, sys.executable, *arguments, f"--role={role}"]
            processes[role] = subprocess.Popen(command, env=os.environ | discovery)
            stack.callback(processes[role].kill)
        status = processes["vehicle"].wait()
        processes["ground"].send_signal(signal.SIGINT)
        return processes["ground"].wait() or status


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", nargs="?", help=INPUT_HELP)
    parser.add_argument("--discovery", choices=["SUBNET", "LOCALHOST"], default="SUBNET")
    parser.add_argument("--rate", type=float, default=1.0, help="a multiple of real time")
    parser.add_argument("--role", choices=ADDRESSES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.role:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        return ground() if options.role == "ground" else vehicle(options.input, options.rate)
    return run_in_namespaces(options)


if __name__ == "__main__":
    sys.exit(main())
